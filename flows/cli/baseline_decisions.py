"""Carry out a person's decision on a workspace: record it, judge again, and tell MLflow."""

from collections.abc import Callable
from dataclasses import dataclass

from duckdb import DuckDBPyConnection

from data_contracts.fleet import Fleet, Microgrid
from flows.common.errors import describe_error
from flows.common.period import Period
from flows.warehouse.archive.catalog import stored_fleet
from flows.warehouse.database.connection import WarehouseError
from flows.warehouse.database.workspace import Workspace
from flows.warehouse.drift import decisions
from flows.warehouse.drift.baselines import Row, baselines, check_names
from flows.warehouse.drift.findings import open_alert_messages
from flows.warehouse.drift.history import last_window_ns
from flows.warehouse.output.publishing import publish_results
from flows.warehouse.results.review import review_microgrid
from pcsindy_core.signals import NS_PER_S, Der


@dataclass(frozen=True)
class Outcome:
    """The DER's baselines and open alerts afterwards, and why MLflow is behind, if it is."""

    baselines: list[Row]
    open_alerts: list[str]
    warnings: list[str]


def accept(
    workspace: Workspace, microgrid: str, der_name: str, parameter: str | None, note: str
) -> Outcome:
    def record(connection: DuckDBPyConnection, der: Der, _: Fleet) -> None:
        decisions.accept(connection, microgrid, der, parameter, note)

    return _decide(workspace, microgrid, der_name, record)


def pin(
    workspace: Workspace,
    microgrid: str,
    der_name: str,
    parameter: str | None,
    period: Period,
    note: str,
) -> Outcome:
    """Only windows that lie wholly within the period count."""

    def record(connection: DuckDBPyConnection, der: Der, fleet: Fleet) -> None:
        last_start_ns = period.end_ns - round(fleet.window_s * NS_PER_S)
        decisions.pin(connection, microgrid, der, parameter, period.start_ns, last_start_ns, note)

    return _decide(workspace, microgrid, der_name, record)


def _decide(
    workspace: Workspace,
    microgrid_name: str,
    der_name: str,
    record: Callable[[DuckDBPyConnection, Der, Fleet], None],
) -> Outcome:
    with workspace.locked():
        with workspace.warehouse.write() as connection:
            check_names(connection, microgrid_name, der_name)
            fleet = stored_fleet(connection)
            [microgrid] = (one for one in fleet.microgrids if one.name == microgrid_name)
            last_ns = last_window_ns(connection, microgrid_name, der_name) or 0
            [der] = (one for one in microgrid.at(last_ns).core_ders() if one.name == der_name)
            # An interrupted run may have left windows that the detectors have not seen.
            review_microgrid(connection, fleet, microgrid)
            record(connection, der, fleet)
            review_microgrid(connection, fleet, microgrid)
            in_force = baselines(connection, microgrid_name, der_name)
            open_alerts = open_alert_messages(connection, microgrid_name, der_name)
        publish_results(workspace.warehouse, workspace.results_dir)
        return Outcome(in_force, open_alerts, _publish(workspace, microgrid))


def _publish(workspace: Workspace, microgrid: Microgrid) -> list[str]:
    # MLflow takes seconds to import, which a mistaken command should not wait for.
    from flows.tracking.catching_up import catch_up
    from flows.tracking.mlflow_store import open_tracking

    try:
        return catch_up(open_tracking(workspace), [microgrid])
    except WarehouseError:
        raise
    except Exception as error:  # MLflow's stores and clients share no narrower base
        return [f"MLflow is behind, and the next run will catch it up: {describe_error(error)}"]
