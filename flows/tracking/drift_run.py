"""A microgrid's drift run: scores and open alerts in data time, and tables of what was found."""

import math
from collections.abc import Sequence

from duckdb import DuckDBPyConnection

from data_contracts.contracts.plain_names import plain_name
from flows.tracking import runs
from flows.tracking.mlflow_store import Tracking
from flows.tracking.runs import Update
from flows.tracking.sampling import Sampling
from flows.warehouse.drift.baselines import Row
from flows.warehouse.mlflow import findings as mlflow_findings
from flows.warehouse.mlflow.logged import LoggedRun, Points

DRIFT = "drift"


def plan_drift(
    connection: DuckDBPyConnection,
    tracking: Tracking,
    sampling: Sampling,
    run: LoggedRun | None,
    logged: Points,
) -> tuple[Update, bool]:
    """The run's missing points, and whether those that it has are still true."""
    microgrid = sampling.description.microgrid
    spans_ns = mlflow_findings.alert_spans_ns(connection, microgrid)
    marked_ns, logged_ns = mlflow_findings.marked_ns(spans_ns), {start for _, start in logged}
    rows = mlflow_findings.scores(
        connection, microgrid, sampling.from_ns, sampling.spacing_ns, marked_ns | logged_ns
    )
    truth = {(f"drift_score/{plain_name(der)}", start): score for der, start, score, _ in rows}
    for start_ns in {start_ns for _, start_ns in truth}:
        truth["open_alerts", start_ns] = sum(
            raised <= start_ns < (math.inf if closed is None else closed)
            for raised, closed in spans_ns
        )
    update = runs.subject_run(tracking, microgrid, DRIFT)
    if rows:
        firsts_ns = [start_ns for _, start_ns, _, is_first in rows if is_first]
        last_ns = max(start_ns for _, start_ns in truth)
        wanted_ns = marked_ns | sampling.choose(
            firsts_ns, last_ns, run.last_point_ns if run else None
        )
        update.points = {p: x for p, x in truth.items() if p[1] in wanted_ns and p not in logged}
    update.tags = {"open_alerts": str(sum(closed is None for _, closed in spans_ns))}
    return update, runs.still_true(logged, truth)


def add_tables(update: Update, **tables: Sequence[Row]) -> None:
    update.files = {f"{name}.json": runs.table_file(rows) for name, rows in tables.items()}
    update.tags |= runs.table_tag(*update.files)
