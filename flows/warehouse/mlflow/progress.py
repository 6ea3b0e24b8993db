"""How far each microgrid is logged to an MLflow store, and which points its runs hold."""

import json
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import pandas as pd
from duckdb import DuckDBPyConnection

from flows.warehouse.database.connection import insert_rows
from pcsindy_core.summaries import Summary

# By metric key and the window's start.
Points = dict[tuple[str, int], float]


@dataclass
class LoggedModel:
    """The version under the alias. `shape` is a hash of all in it but the numbers."""

    content_hash: str = ""
    shape: str = ""
    # Each baseline's value and standard error.
    values: list[list[float]] = field(default_factory=list)
    coefficients: dict[str, dict[str, float]] = field(default_factory=dict)


class Inputs(NamedTuple):
    """A hash of the files, settings and decisions behind the results up to a window and a frame."""

    last_window_ns: int
    last_frame_ns: int
    fingerprint: str


@dataclass
class Progress:
    """One microgrid in one store, as it was last logged."""

    # The start of the last window that the series cover.
    until_ns: int | None = None
    inputs: Inputs | None = None
    model: LoggedModel = field(default_factory=LoggedModel)
    # For the fleet's views: by DER its state of drift, and by DER and method its summary.
    drift: dict[str, dict[str, Any]] = field(default_factory=dict)
    summaries: dict[str, dict[str, Summary]] = field(default_factory=dict)


def read_progress(
    connection: DuckDBPyConnection, store: str, microgrids: Collection[str]
) -> dict[str, Progress]:
    """By microgrid. It is blank for one that the store has never seen."""
    rows = connection.execute(
        "SELECT microgrid, progress_json FROM mlflow_progress "
        "WHERE store = ? AND microgrid IN (SELECT unnest(?))",
        [store, list(microgrids)],
    ).fetchall()
    found = {name: Progress() for name in microgrids}
    for name, text in rows:
        fields = json.loads(text)
        model, inputs = LoggedModel(**fields.pop("model")), fields.pop("inputs", None)
        found[name] = Progress(model=model, inputs=inputs and Inputs(*inputs), **fields)
    return found


def write_progress(
    connection: DuckDBPyConnection, store: str, microgrid: str, progress: Progress
) -> None:
    forget_progress(connection, store, microgrid)
    row = [store, microgrid, json.dumps(asdict(progress))]
    connection.execute("INSERT INTO mlflow_progress VALUES (?, ?, ?)", row)


def forget_progress(connection: DuckDBPyConnection, store: str, microgrid: str) -> None:
    query = "DELETE FROM mlflow_progress WHERE store = ? AND microgrid = ?"
    connection.execute(query, [store, microgrid])


def departed_microgrids(connection: DuckDBPyConnection, store: str) -> list[str]:
    """Those that the store has under a name which the last run's fleet no longer had."""
    rows = connection.execute(
        "SELECT microgrid FROM mlflow_progress WHERE store = ? "
        "EXCEPT SELECT unnest(fleet ->> '$.microgrids[*].name') FROM fleet",
        [store],
    ).fetchall()
    return sorted(name for (name,) in rows)


def inputs_until(
    connection: DuckDBPyConnection, microgrid: str, window_ns: int, frame_ns: int | None = None
) -> Inputs:
    """Up to this window and frame; by default the last frame. A later file leaves it alone."""
    [(last_frame_ns, fingerprint)] = connection.execute(
        """
        SELECT coalesce($3, max(last_ns), 0), concat_ws(' ',
            sum(hash(reading_id, first_ns, last_ns)),
            (SELECT settings_hash || review_hash FROM microgrids WHERE microgrid = $1),
            (SELECT count(*) FROM baseline_decisions WHERE microgrid = $1),
            (SELECT count(*) FROM windows WHERE microgrid = $1 AND window_start_ns <= $2),
            (SELECT count(*) FROM pending_windows WHERE microgrid = $1 AND window_start_ns <= $2))
        FROM readings JOIN spans USING (reading_id)
        WHERE microgrid = $1 AND state != 'replaced' AND first_ns <= coalesce($3, first_ns)
        """,
        [microgrid, window_ns, frame_ns],
    ).fetchall()
    return Inputs(window_ns, last_frame_ns, fingerprint)


def logged_points(
    connection: DuckDBPyConnection, run_ids: Collection[str], from_ns: int
) -> dict[str, Points]:
    """By run id, its points from this time on. MLflow could give only a metric's whole history."""
    points: dict[str, Points] = {run_id: {} for run_id in run_ids}
    rows = connection.execute(
        "SELECT mlflow_run_id, key, window_start_ns, value FROM mlflow_points "
        "WHERE window_start_ns >= ? AND mlflow_run_id IN (SELECT unnest(?::VARCHAR[]))",
        [from_ns, list(run_ids)],
    ).fetchall()
    for run_id, key, start_ns, value in rows:
        points[run_id][key, start_ns] = value
    return points


def note_points(connection: DuckDBPyConnection, sent: Mapping[str, Points]) -> None:
    """Record the points that were sent to each run id."""
    rows = [(run_id, *point, x) for run_id, points in sent.items() for point, x in points.items()]
    columns = ["mlflow_run_id", "key", "window_start_ns", "value"]
    insert_rows(connection, "mlflow_points", pd.DataFrame(rows, columns=columns))


def forget_points(connection: DuckDBPyConnection, run_ids: Collection[str]) -> None:
    if run_ids:
        query = "DELETE FROM mlflow_points WHERE list_contains(?, mlflow_run_id)"
        connection.execute(query, [list(run_ids)])


def published_microgrids(connection: DuckDBPyConnection, store: str) -> set[str]:
    """Those whose alerts, baselines and assessments the store has as they now stand."""
    query = "SELECT microgrid FROM drift_publications WHERE tracking_identity = ?"
    return {name for (name,) in connection.execute(query, [store]).fetchall()}


def mark_published(connection: DuckDBPyConnection, store: str, microgrid: str) -> None:
    connection.execute(
        "INSERT INTO drift_publications SELECT ?, ? EXCEPT FROM drift_publications",
        [microgrid, store],
    )
