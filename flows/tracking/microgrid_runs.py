"""What one microgrid's runs lack, worked out from the warehouse."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from duckdb import DuckDBPyConnection

from data_contracts.fleet import Microgrid
from flows.tracking import der_runs, drift_run, model_files, runs
from flows.tracking.event_metrics import add_events
from flows.tracking.mlflow_store import Tracking
from flows.tracking.model_rows import model_rows
from flows.tracking.runs import RunContent
from flows.tracking.sampling import sampling_from
from flows.warehouse.drift.baselines import Row, baselines
from flows.warehouse.mlflow import findings, series
from flows.warehouse.mlflow.progress import Inputs, Points, Progress, inputs_until, logged_points
from flows.warehouse.mlflow.series import Description, Sampling, Series
from flows.warehouse.progress.changes import BEGINNING_NS, Change
from pcsindy_core.drift.alerts import Kind, State
from pcsindy_core.results import NOISE_AWARE

# The other runs go by their DER and method.
DRIFT_RUN: Series = ("", drift_run.DRIFT)


@dataclass(frozen=True)
class Batch:
    """What to log. The runs that are not `continued` must be created."""

    contents: dict[Series, RunContent]
    continued: set[Series]
    model: dict[str, Any] | None
    # As it stands once this is logged, but for the model.
    progress: Progress


def prepare_batch(
    connection: DuckDBPyConnection,
    tracking: Tracking,
    microgrid: Microgrid,
    description: Description,
    run_ids: Mapping[Series, str],
    before: Progress,
    change: Change | None,
) -> Batch:
    """`run_ids` are the runs that MLflow has, and `change` is what they have not seen."""
    name, inputs = microgrid.name, inputs_until(connection, microgrid.name, description.last_ns)
    sampling, is_appended = _sampling(connection, description, before, inputs, change)
    by_id = logged_points(connection, run_ids.values(), sampling.from_ns)
    if DRIFT_RUN in run_ids and not change:  # a decision, which may reach back to any time
        by_id |= logged_points(connection, [run_ids[DRIFT_RUN]], BEGINNING_NS)
    logged = {key: by_id[run_id] for key, run_id in run_ids.items()}
    # Appended data may revise the last estimates within their errors, which outdates no run.
    if not is_appended:
        logged = _still_true(connection, name, logged)
    recent = _sampled_points(connection, name, sampling)
    summaries = der_runs.summaries(connection, microgrid, description, {*run_ids, *recent})
    after = Progress(sampling.until_ns, inputs, before.model, {}, summaries)
    if not summaries:
        return Batch({}, set(), None, after)

    alerts = findings.latest_alerts(connection, name)
    assessments, verdicts = (
        read(connection, name) for read in (findings.assessments, findings.verdicts)
    )
    scores = findings.last_scores(connection, name, der_runs.summaries_from_ns(description))
    contents = {}
    for der, by_method in summaries.items():
        for method, summary in by_method.items():
            contents[der, method] = der_runs.describe_run(tracking, description, (der, method))
            contents[der, method].metrics = dict(summary)
        drift = after.drift[der] = drift_run.der_drift(der, scores.get(der, 0.0), alerts)
        contents[der, NOISE_AWARE].metrics |= {key: drift[key] for key in drift_run.DER_METRICS}
        der_runs.add_assessed(contents[der, NOISE_AWARE], der, assessments, verdicts)
    contents[DRIFT_RUN] = drift_run.describe_run(
        tracking,
        description,
        after.drift,
        alerts=alerts,
        assessments=assessments,
        verdicts=verdicts,
    )
    add_events(connection, name, contents[DRIFT_RUN], contents)

    specs = {der.name: der for der in microgrid.ders}
    for (der, _), content in contents.items():
        runs.add_fleet_tags(content, microgrid.tags_of(specs[der]) if der else microgrid.tags)

    whole = recent
    if contents.keys() - logged.keys() and sampling.from_ns != BEGINNING_NS:
        whole = _sampled_points(connection, name, sampling_from(description, BEGINNING_NS))
    for key, content in contents.items():
        wanted = (recent if key in logged else whole).get(key, {})
        content.points = runs.missing_points(wanted, logged.get(key, {}))
    model = _model(connection, microgrid, alerts, assessments, before)
    return Batch(contents, contents.keys() & logged.keys(), model, after)


def _sampling(
    connection: DuckDBPyConnection,
    description: Description,
    before: Progress,
    inputs: Inputs,
    change: Change | None,
) -> tuple[Sampling, bool]:
    """The windows to look at, and whether nothing has happened but that later files came."""
    old = before.inputs
    if old is None or before.until_ns is None:
        return sampling_from(description, BEGINNING_NS), False
    is_appended = inputs.last_frame_ns > old.last_frame_ns and old == inputs_until(
        connection, description.microgrid, old.last_window_ns, old.last_frame_ns
    )
    from_ns = before.until_ns + 1
    if change and not is_appended:
        from_ns = min(from_ns, change.from_ns)
    return sampling_from(description, from_ns, is_appended), is_appended


def _sampled_points(
    connection: DuckDBPyConnection, microgrid: str, sampling: Sampling
) -> dict[Series, Points]:
    drift = drift_run.sampled_points(connection, microgrid, sampling)
    return der_runs.sampled_points(connection, microgrid, sampling) | {DRIFT_RUN: drift}


def _still_true(
    connection: DuckDBPyConnection, microgrid: str, logged: Mapping[Series, Points]
) -> dict[Series, Points]:
    """Without the runs that hold a point which the warehouse now contradicts."""
    starts_ns = {start_ns for points in logged.values() for _, start_ns in points}
    truth = series.values_at(connection, microgrid, starts_ns)
    truth[DRIFT_RUN] = drift_run.points_at(connection, microgrid, starts_ns)
    return {key: own for key, own in logged.items() if runs.still_true(own, truth.get(key, {}))}


def _model(
    connection: DuckDBPyConnection,
    microgrid: Microgrid,
    alerts: list[Row],
    assessments: list[Row],
    before: Progress,
) -> dict[str, Any] | None:
    name = microgrid.name
    rows = model_rows(microgrid.core_ders(), baselines(connection, name, None), assessments)
    # A unit that has left its baseline keeps the law that was fitted before.
    drifted = {
        row["der"]
        for row in alerts
        if (row["kind"], row["state"]) == (Kind.PARAMETER_DRIFT, State.OPEN)
    }
    kept = {der: law for der, law in before.model.coefficients.items() if der in drifted}
    coefficients = findings.coefficients(connection, name) | kept
    return model_files.describe_model(microgrid, rows, coefficients) if rows else None
