"""Read baselines and their history."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from duckdb import DuckDBPyConnection

from data_contracts.fleet import Microgrid
from data_contracts.fleet.schedule import schedule_of
from data_contracts.names import unknown_name
from flows.warehouse.archive.catalog import stored_fleet
from flows.warehouse.drift.history import EARLIEST_NS, LATEST_NS
from pcsindy_core.devices import device_for
from pcsindy_core.errors import UsageError
from pcsindy_core.signals import Der

Row = dict[str, Any]
# From when, and the parameters.
ReferencePeriod = tuple[int, dict[str, float]]


def fetch_rows(connection: DuckDBPyConnection, sql: str, values: Any = None) -> list[Row]:
    cursor = connection.execute(sql, values)
    names = [column[0] for column in cursor.description]
    return [dict(zip(names, row, strict=True)) for row in cursor.fetchall()]


def check_names(connection: DuckDBPyConnection, microgrid: str | None, der: str | None) -> None:
    """Refuse a microgrid or DER that the last run's fleet did not have."""
    ders = {
        one.name: [spec.name for spec in one.ders] for one in stored_fleet(connection).microgrids
    }
    if microgrid is not None and microgrid not in ders:
        raise UsageError(unknown_name(microgrid, ders, "microgrid"))
    if microgrid is not None and der is not None and der not in ders[microgrid]:
        raise UsageError(unknown_name(der, ders[microgrid], "DER"))


def reference_periods_by_der(
    connection: DuckDBPyConnection, microgrid: Microgrid
) -> dict[str, list[ReferencePeriod]]:
    """What ρ and the norm ratio compare with, and from when.

    That is the nameplate, and the baseline for any parameter that the nameplate leaves out.
    """
    rows = connection.execute(
        "SELECT der, valid_from_ns, parameter, value FROM drift_baselines "
        "WHERE microgrid = ? ORDER BY valid_from_ns, parameter",
        [microgrid.name],
    ).fetchall()
    found: dict[str, list[ReferencePeriod]] = {}
    for der in microgrid.ders:
        own = [row[1:] for row in rows if row[0] == der.name]
        declared = schedule_of(microgrid, der).periods
        edges_ns = [EARLIEST_NS, *(period.start_ns for period in declared[1:]), LATEST_NS]
        found[der.name] = [
            reference
            for period, span_ns in zip(declared, pairwise(edges_ns), strict=True)
            for reference in _periods(period.der, own, *span_ns)
        ]
    return found


def _periods(
    der: Der, rows: Sequence[tuple[int, str, float]], from_ns: int, until_ns: int
) -> list[ReferencePeriod]:
    # The other settings have no part in Ξ, and a change in a reference scores all windows again.
    names = {parameter.name for parameter in device_for(der).parameters} - der.nameplate.keys()
    earlier = {name: value for t, name, value in rows if name in names and t < from_ns}
    rows = [row for row in rows if row[1] in names and from_ns <= row[0] < until_ns]
    # A parameter's first baseline also serves for the windows before it.
    reference = earlier | {name: value for _, name, value in reversed(rows)} | dict(der.nameplate)
    periods = {from_ns: reference} if reference else {}
    for valid_from_ns, name, value in rows:
        if reference[name] != value:
            reference = periods[valid_from_ns] = reference | {name: value}
    return list(periods.items())


def baselines(
    connection: DuckDBPyConnection, microgrid: str | None, der: str | None, *, history: bool = False
) -> list[Row]:
    """The baselines in force, or all there have been, each with the note that set it."""
    in_force = (
        "QUALIFY valid_from_ns = max(valid_from_ns) OVER (PARTITION BY microgrid, der, parameter)"
    )
    return fetch_rows(
        connection,
        f"""
        SELECT microgrid, der, parameter, value, std_error, windows,
            make_timestamp(period_start_ns // 1000) AS period_start,
            make_timestamp(period_end_ns // 1000) AS period_end,
            make_timestamp(valid_from_ns // 1000) AS valid_from, origin,
            (SELECT arg_max(note, sequence) FROM baseline_decisions d
             WHERE (d.microgrid, d.der, d.effective_ns) = (b.microgrid, b.der, b.valid_from_ns)
                AND coalesce(d.parameter, b.parameter) = b.parameter
                AND starts_with(b.origin, d.action)) AS note
        FROM drift_baselines b
        WHERE microgrid = coalesce($1, microgrid) AND der = coalesce($2, der)
        {"" if history else in_force}
        ORDER BY microgrid, der, parameter, valid_from_ns
        """,
        [microgrid, der],
    )


def decisions(connection: DuckDBPyConnection, microgrid: str | None, der: str | None) -> list[Row]:
    return fetch_rows(
        connection,
        """
        SELECT date_trunc('second', decided_at_utc) AS decided_at,
            microgrid, der, action, parameter,
            make_timestamp(period_start_ns // 1000) AS period_start,
            make_timestamp(effective_ns // 1000) AS last_window, note
        FROM baseline_decisions
        WHERE microgrid = coalesce($1, microgrid) AND der = coalesce($2, der) ORDER BY sequence
        """,
        [microgrid, der],
    )
