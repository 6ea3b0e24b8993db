"""Bring MLflow up to date with the warehouse. It can be interrupted and repeated at any point.

A call to MLflow's database costs more than identifying a minute of data. So new data reach every
`pcsindy` run, drift run and baseline at once, and the microgrids take turns for all the rest.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from mlflow.entities import Run
from mlflow.exceptions import MlflowException

from data_contracts.fleet import Microgrid
from flows.common.errors import FatalError, describe_error
from flows.tracking import der_runs, registry, runs, views
from flows.tracking.drift_run import DRIFT
from flows.tracking.mlflow_store import Tracking
from flows.tracking.planning import Backlog, Plan, make_plan
from flows.tracking.sending import Parcel, pack, send_runs
from flows.warehouse.mlflow import logged as mlflow_ledger
from flows.warehouse.mlflow import series as mlflow_series
from flows.warehouse.mlflow.logged import Ledger
from flows.warehouse.mlflow.series import Description
from flows.warehouse.progress import changes

# As many microgrids get their turn as have this many runs between them: four of four DERs.
RUNS_IN_TURN = 68
_BATCH = 20
_GONE = ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE")

# A plan, and a function that waits for the ledger from its `send_runs`, or gives None if not sent.
Delivery = tuple[Plan, Callable[[], Ledger | None]]
Courier = Callable[[Iterator[Parcel]], Iterator[Delivery]]


@dataclass(frozen=True)
class _Sent:
    backlog: Backlog
    plan: Plan
    has_new_runs: bool


def keep_parcels(parcels: Iterator[Parcel]) -> Iterator[Delivery]:
    """The courier that leaves all to the caller."""
    return ((parcel.plan, lambda: None) for parcel in parcels)


def catch_up(
    tracking: Tracking,
    microgrids: Sequence[Microgrid],
    runs_in_turn: int = RUNS_IN_TURN,
    on_progress: Callable[[float], object] = lambda share: None,
    courier: Courier = keep_parcels,
) -> list[str]:
    """Returns warnings. It raises if MLflow has gone away. The caller holds the run lock."""
    views.save_fleet_view(tracking)
    backlogs = {each.microgrid.name: each for each in _backlogs(tracking, microgrids, runs_in_turn)}
    with tracking.workspace.warehouse.read() as connection:
        descriptions = mlflow_series.describe(connection, backlogs)
    warnings: list[str] = []
    unrecorded: list[_Sent] = []

    @contextmanager
    def isolating(microgrid: str) -> Iterator[None]:
        try:
            yield
        except FatalError:
            raise
        except Exception as error:  # MLflow's stores and clients share no narrower base
            warnings.append(f"MLflow is behind on {microgrid}: {describe_error(error)}")
            _record(tracking, unrecorded)
            tracking.check_reachable()  # if it has gone, do not wait on it for the others

    def parcels() -> Iterator[Parcel]:
        for name in filter(descriptions.__contains__, backlogs):
            with isolating(name):
                plan = _plan(tracking, backlogs[name], descriptions[name])
                yield pack(tracking, plan, backlogs[name].ledger)

    for done, (plan, receipt) in enumerate(courier(parcels()), 1):
        with isolating(name := plan.description.microgrid):
            unrecorded.append(_carry_out(tracking, backlogs[name], plan, receipt(), warnings))
        # New runs that no ledger lists would be superseded after a kill.
        if len(unrecorded) >= _BATCH or any(each.has_new_runs for each in unrecorded):
            _record(tracking, unrecorded)
        on_progress(done / len(descriptions))
    _record(tracking, unrecorded)
    return warnings


def _backlogs(
    tracking: Tracking, microgrids: Sequence[Microgrid], runs_in_turn: int
) -> list[Backlog]:
    with tracking.workspace.warehouse.read() as connection:
        names = [microgrid.name for microgrid in microgrids]
        ledgers = mlflow_ledger.read_ledgers(connection, tracking.identity, names)
        news = changes.unseen_changes(connection, tracking.identity)
        published = mlflow_ledger.published_microgrids(connection, tracking.identity)
    backlogs = [Backlog(each, ledgers[each.name], news.get(each.name)) for each in microgrids]
    for backlog in sorted(backlogs, key=lambda each: each.ledger.turn):
        if (backlog.news or backlog.ledger.arrears_from_ns is not None) and runs_in_turn > 0:
            backlog.has_turn = True
            runs_in_turn -= len(backlog.ledger.runs)
        backlog.needs_all = backlog.microgrid.name not in published and not backlog.news
    return [
        each
        for each in backlogs
        if each.news or each.has_turn or each.needs_all or each.ledger.swept_epoch != tracking.epoch
    ]


def _plan(tracking: Tracking, backlog: Backlog, description: Description) -> Plan:
    with tracking.workspace.warehouse.read() as connection:
        return make_plan(connection, tracking, backlog, description)


def _carry_out(
    tracking: Tracking, backlog: Backlog, plan: Plan, sent: Ledger | None, warnings: list[str]
) -> _Sent:
    """`sent` is the ledger, if a worker has sent the runs."""
    try:
        sent = sent or send_runs(tracking, pack(tracking, plan, backlog.ledger))
    except MlflowException as error:
        ledger = backlog.ledger
        lost = error.error_code in _GONE and [
            key for key, run in ledger.runs.items() if not _is_active(tracking, run.run_id)
        ]
        if not lost:
            raise
        # Someone deleted these. Points that went to the others are sent again, which is harmless.
        gone_ids = [*plan.outdated_ids, *(ledger.runs.pop(key).run_id for key in lost)]
        backlog.needs_all = True
        plan = _plan(tracking, backlog, plan.description)
        plan.outdated_ids += gone_ids
        sent = send_runs(tracking, pack(tracking, plan, ledger))
    has_new_runs = bool(sent.runs.keys() - backlog.ledger.runs.keys())
    _conclude(tracking, plan, sent, has_new_runs, warnings)
    backlog.ledger = sent
    return _Sent(backlog, plan, has_new_runs)


def _is_active(tracking: Tracking, run_id: str) -> bool:
    try:
        return tracking.client.get_run(run_id).info.lifecycle_stage == "active"
    except MlflowException as error:
        if error.error_code not in _GONE:
            raise
        return False


def _conclude(
    tracking: Tracking, plan: Plan, ledger: Ledger, has_new_runs: bool, warnings: list[str]
) -> None:
    """Supersede runs and move the alias. A worker must not, since it may outlive the run lock."""
    name = plan.description.microgrid
    if has_new_runs or plan.outdated_ids or ledger.swept_epoch != tracking.epoch:
        _supersede_others(tracking, name, ledger)
    if plan.model:
        model = registry.as_logged(tracking, plan.model, ledger.model)
        # In its turn too, in case someone has deleted the model or handed its name over.
        if model != ledger.model or plan.is_whole:
            warning = registry.register(tracking, name, plan.model, model.content_hash)
            warnings += filter(None, [warning])
        ledger.model = model
    ledger.settings_hash, ledger.past = plan.description.settings_hash, plan.past
    ledger.swept_epoch = tracking.epoch


def _supersede_others(tracking: Tracking, microgrid: str, ledger: Ledger) -> None:
    """Every run that the ledger does not list: outdated, interrupted, or back from deletion."""

    def successor(run: Run) -> str | None:
        tags = run.data.tags
        key = der_runs.key_of((tags["der"], tags["method"])) if "der" in tags else DRIFT
        return ledger.runs[key].run_id if key in ledger.runs else None

    owner, key = der_runs.owner(tracking, microgrid), runs.subject_key(tracking, microgrid, DRIFT)
    found = runs.search(tracking, f"tags.`{runs.OWNER_TAG}` = '{owner}'")
    found += runs.search(tracking, f"tags.`{runs.KEY_TAG}` = '{key}'")
    current = {run.run_id for run in ledger.runs.values()}
    runs.supersede(tracking, [(r, successor(r)) for r in found if r.info.run_id not in current])


def _record(tracking: Tracking, unrecorded: list[_Sent]) -> None:
    """Note in the warehouse what was sent, and empty the list."""
    if not unrecorded:
        return
    with tracking.workspace.warehouse.write() as connection:
        ledgers = {each.backlog.microgrid.name: each.backlog.ledger for each in unrecorded}
        mlflow_ledger.write_ledgers(connection, tracking.identity, ledgers)
        mlflow_ledger.forget_points(
            connection, [i for s in unrecorded for i in s.plan.outdated_ids]
        )
        points = [
            (each.backlog.ledger.runs[key].run_id, update.points)
            for each in unrecorded
            for key, update in each.plan.updates.items()
        ]
        mlflow_ledger.note_points(connection, points)
        seen = {s.backlog.microgrid.name: s.backlog.news for s in unrecorded}
        mlflow_ledger.mark_seen(connection, tracking.identity, seen)
        mlflow_ledger.mark_published(connection, tracking.identity, list(ledgers))
    unrecorded.clear()
