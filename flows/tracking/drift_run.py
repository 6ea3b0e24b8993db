"""A microgrid's drift run: scores and open alerts in data time, and tables of what was found."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from duckdb import DuckDBPyConnection

from data_contracts.contracts.plain_names import plain_name
from flows.tracking import runs, tables
from flows.tracking.mlflow_store import Tracking
from flows.tracking.runs import RunContent
from flows.warehouse.drift.baselines import Row
from flows.warehouse.mlflow import findings
from flows.warehouse.mlflow.progress import Points
from flows.warehouse.mlflow.series import Description, Sampling
from pcsindy_core.devices.grid_support import scale_of
from pcsindy_core.drift.alerts import Kind, State

DRIFT = "drift"
# The keys of a `der_drift` that are metrics.
DER_METRICS = ("drift_percent", "drift_score", "open_alerts")
_MARKED_ALERTS = 16


def points_at(connection: DuckDBPyConnection, microgrid: str, starts_ns: Collection[int]) -> Points:
    """Each DER's score, and the number of open alerts, after each of these windows."""
    spans = findings.alert_spans(connection, microgrid, min(starts_ns, default=0))
    points: Points = {}
    for der, start_ns, score in findings.scores_at(connection, microgrid, starts_ns):
        opened = [
            span
            for span in spans
            if span.raised_ns <= start_ns and (span.closed_ns is None or start_ns < span.closed_ns)
        ]
        points["open_alerts", start_ns] = len(opened)
        has_changed = any(span.der == der and _is_change(span.kind) for span in opened)
        points[_score_key(der), start_ns] = 1.0 if has_changed else score
    return points


def sampled_points(connection: DuckDBPyConnection, microgrid: str, sampling: Sampling) -> Points:
    """Also at the windows that raised the latest alerts."""
    spans = findings.alert_spans(connection, microgrid, sampling.from_ns)
    raised_ns = [s.raised_ns for s in spans if sampling.from_ns <= s.raised_ns <= sampling.until_ns]
    starts_ns = findings.sampled_score_windows(connection, microgrid, sampling)
    return points_at(connection, microgrid, starts_ns.union(raised_ns[:_MARKED_ALERTS]))


def _score_key(der: str) -> str:
    return f"drift_score/{plain_name(der)}"


def _is_change(kind: str) -> bool:
    """Such an alert sets the score to 1: one from an assessment leaves no trace in the windows'."""
    return kind != Kind.NAMEPLATE_DEVIATION


def der_drift(der: str, last_score: float, alerts: Sequence[Row]) -> dict[str, Any]:
    """A DER's present state. `drift_percent` is the largest change with an open alert of drift."""
    own = [row for row in alerts if (row["der"], row["state"]) == (der, State.OPEN)]
    sizes = [_size_percent(row) for row in own if row["kind"] == Kind.PARAMETER_DRIFT]
    # A last score of 1 without an open alert is that of an alert that has been accepted since.
    score = 1.0 if any(_is_change(row["kind"]) for row in own) else last_score * (last_score < 1)
    return {
        "drift_percent": max(sizes, default=0.0),
        "drift_score": score,
        "open_alerts": len(own),
        "alerts": "; ".join(f"{row['kind']}: {row['message']}" for row in own),
    }


def _size_percent(alert: Row) -> float:
    """A change from zero counts as 100%."""
    before, after = alert["before"], alert["after"]
    scale = scale_of(alert["parameter"], before)
    return 100 * abs(after - before) / scale if scale and math.isfinite(after) else 100.0


def describe_run(
    tracking: Tracking,
    description: Description,
    by_der: Mapping[str, Mapping[str, Any]],
    **found: Sequence[Row],
) -> RunContent:
    """All but its points. `by_der` has each `der_drift`, and `found` the tables by name."""
    content = runs.subject_run(tracking, description.microgrid, DRIFT)
    count = sum(each["open_alerts"] for each in by_der.values())
    content.tags |= {runs.OWNER_TAG: runs.owner(tracking, description.microgrid)}
    content.tags |= {"open_alerts": str(count)}
    content.params = {"settings_hash": description.settings_hash}
    content.metrics = {_score_key(der): each["drift_score"] for der, each in by_der.items()}
    content.metrics["open_alerts"] = count
    for name, rows in found.items():
        content.files |= tables.table_files(name, rows)
    return content
