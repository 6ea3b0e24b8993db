"""What MLflow lacks of one microgrid, worked out from the warehouse alone."""

from dataclasses import dataclass, field
from typing import Any

from duckdb import DuckDBPyConnection

from data_contracts.fleet import Microgrid
from flows.tracking import der_files, der_runs, drift_run, model_files
from flows.tracking.drift_run import DRIFT
from flows.tracking.mlflow_store import Tracking
from flows.tracking.model_rows import model_rows
from flows.tracking.runs import Update
from flows.tracking.sampling import Sampling
from flows.warehouse.drift.baselines import baselines
from flows.warehouse.mlflow import findings as mlflow_findings
from flows.warehouse.mlflow import logged as mlflow_ledger
from flows.warehouse.mlflow.logged import Ledger, Past
from flows.warehouse.mlflow.series import Description, Series
from flows.warehouse.progress.changes import BEGINNING_NS, Change
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.drift.alerts import Kind, State
from pcsindy_core.results import NOISE_AWARE
from pcsindy_core.signals import NS_PER_S

# However wide the fleet, no run falls further behind than this, in data time.
_MOST_BEHIND_NS = 6 * 3600 * NS_PER_S


@dataclass
class Backlog:
    """`news` is the change that none of the microgrid's runs has seen."""

    microgrid: Microgrid
    ledger: Ledger
    news: Change | None
    has_turn: bool = False
    # A decision may reach back to any time, and a deleted run's successor begins at the beginning.
    needs_all: bool = False


@dataclass
class Plan:
    """`updates` are by key in the ledger. Unless it `is_whole`, arrears remain from `from_ns`."""

    description: Description
    past: Past
    from_ns: int
    is_whole: bool
    updates: dict[str, Update] = field(default_factory=dict)
    series: list[Series] = field(default_factory=list)
    outdated_ids: list[str] = field(default_factory=list)
    model: dict[str, Any] | None = None


def make_plan(
    connection: DuckDBPyConnection, tracking: Tracking, backlog: Backlog, description: Description
) -> Plan:
    """Outdated runs leave the backlog's ledger, so that their successors are created."""
    ledger, name = backlog.ledger, description.microgrid
    past = mlflow_ledger.past_until(connection, name, description.last_ns)
    is_appended = _is_appended(connection, backlog, past)
    from_ns = _changed_from_ns(backlog, description, is_appended)
    is_whole = backlog.has_turn or description.last_ns - from_ns >= _MOST_BEHIND_NS
    sampling = Sampling(description, from_ns, is_sparing=not is_whole)
    by_series, drift, untrue = _compare(connection, tracking, backlog, sampling)
    # Appended data may revise the last estimates within their errors, which outdates no run.
    outdated_ids = []
    while untrue and not is_appended:
        outdated_ids += [ledger.runs.pop(key).run_id for key in untrue]
        sampling, is_whole = Sampling(description, BEGINNING_NS), True
        by_series, drift, untrue = _compare(connection, tracking, backlog, sampling)

    if is_whole:
        der_runs.add_summaries(connection, by_series, ledger, backlog.microgrid, description)
        der_files.add_xi(connection, by_series, sampling)
    else:
        by_series = {key: update for key, update in by_series.items() if key[1] == NOISE_AWARE}
    plan = Plan(description, past, sampling.from_ns, is_whole, {}, list(by_series), outdated_ids)
    if description.windows_by_der:
        plan.model = _add_findings(connection, backlog, by_series, drift)
        plan.updates = {der_runs.key_of(key): each for key, each in by_series.items()}
        plan.updates[DRIFT] = drift
    return plan


def _is_appended(connection: DuckDBPyConnection, backlog: Backlog, now: Past) -> bool:
    """Whether nothing has happened, except perhaps that later data came."""
    before, name = backlog.ledger.past, backlog.microgrid.name
    if before is None or backlog.needs_all:
        return False
    if backlog.news and now.last_frame_ns <= before.last_frame_ns:
        return False
    return before == mlflow_ledger.past_until(connection, name, *before[:2])


def _unsettled_from_ns(past: Past, description: Description) -> int:
    """Later data cannot change the estimates of windows before this."""
    return past.last_window_ns - 3 * SEGMENT_NS - round(description.settings["window_s"] * NS_PER_S)


def _changed_from_ns(backlog: Backlog, description: Description, is_appended: bool) -> int:
    ledger = backlog.ledger
    if backlog.needs_all or not ledger.past or not ledger.runs:
        return BEGINNING_NS
    from_ns = backlog.news.from_ns if backlog.news else description.last_ns
    if is_appended:  # a refined baseline rescores all history, though by next to nothing
        from_ns = max(from_ns, _unsettled_from_ns(ledger.past, description))
    return from_ns if ledger.arrears_from_ns is None else min(from_ns, ledger.arrears_from_ns)


def _compare(
    connection: DuckDBPyConnection, tracking: Tracking, backlog: Backlog, sampling: Sampling
) -> tuple[dict[Series, Update], Update, set[str]]:
    ledger, description, from_ns = backlog.ledger, sampling.description, sampling.from_ns
    logged = mlflow_ledger.logged_points(connection, ledger, from_ns)
    by_series, untrue = der_runs.plan_series(connection, tracking, sampling, ledger, logged)
    drift, is_true = drift_run.plan_drift(
        connection, tracking, sampling, ledger.runs.get(DRIFT), logged.get(DRIFT, {})
    )
    # Scores are logged before their windows settle, so a file that grew must not outdate them.
    is_at_end = (
        ledger.past
        and backlog.news
        and backlog.news.from_ns >= _unsettled_from_ns(ledger.past, description)
    )
    if not is_true and (from_ns == BEGINNING_NS or sampling.is_short or not is_at_end):
        untrue.add(DRIFT)
    return by_series, drift, untrue


def _add_findings(
    connection: DuckDBPyConnection, backlog: Backlog, by_series: dict[Series, Update], drift: Update
) -> dict[str, Any] | None:
    """Put assessments, verdicts and alerts on the runs, and return the model to register."""
    microgrid, name = backlog.microgrid, backlog.microgrid.name
    assessments = mlflow_findings.assessments(connection, name)
    verdicts = mlflow_findings.verdicts(connection, name)
    alerts = mlflow_findings.latest_alerts(connection, name)
    der_runs.add_assessed(by_series, backlog.ledger, assessments, verdicts)
    drift_run.add_tables(drift, alerts=alerts, assessments=assessments, verdicts=verdicts)
    rows = model_rows(microgrid.core_ders(), baselines(connection, name, None), assessments)
    # A unit that has left its baseline keeps the law that was fitted before.
    drifted = {
        row["der"]
        for row in alerts
        if (row["kind"], row["state"]) == (Kind.PARAMETER_DRIFT, State.OPEN)
    }
    kept = {der: law for der, law in backlog.ledger.model.coefficients.items() if der in drifted}
    coefficients = mlflow_findings.coefficients(connection, name) | kept
    return model_files.describe_model(microgrid, rows, coefficients) if rows else None
