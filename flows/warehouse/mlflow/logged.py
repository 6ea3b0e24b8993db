"""What each MLflow store holds. Asking MLflow would cost as much as logging it all again."""

import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import pandas as pd
from duckdb import DuckDBPyConnection

from flows.warehouse.database.connection import insert_rows
from flows.warehouse.progress.changes import Change

# By metric key and the window's start.
Points = dict[tuple[str, int], float]


@dataclass
class LoggedRun:
    """A current run, with the last of what was sent to it."""

    run_id: str
    last_point_ns: int | None = None
    scalars: dict[str, float] = field(default_factory=dict)
    scalar_step: int | None = None
    tags: dict[str, str] = field(default_factory=dict)
    file_hashes: dict[str, str] = field(default_factory=dict)


@dataclass
class LoggedModel:
    """The version under the alias. `shape` is a hash of all in it but the numbers."""

    content_hash: str = ""
    shape: str = ""
    # Each baseline's value and standard error.
    values: list[list[float]] = field(default_factory=list)
    coefficients: dict[str, dict[str, float]] = field(default_factory=dict)


class Past(NamedTuple):
    """A fingerprint of a microgrid up to a window and a frame, which appending leaves alone."""

    last_window_ns: int
    last_frame_ns: int
    fingerprint: str


@dataclass
class Ledger:
    """One microgrid in one store."""

    runs: dict[str, LoggedRun] = field(default_factory=dict)
    settings_hash: str = ""
    model: LoggedModel = field(default_factory=LoggedModel)
    past: Past | None = None
    swept_epoch: int | None = None
    # From when the runs that wait for their turn are behind, and when they last had it.
    arrears_from_ns: int | None = None
    turn: int = 0

    def copy(self) -> "Ledger":
        """One whose runs can take more without changing these."""
        return replace(self, runs={key: replace(run) for key, run in self.runs.items()})


def read_ledgers(
    connection: DuckDBPyConnection, store: str, microgrids: Collection[str]
) -> dict[str, Ledger]:
    rows = connection.execute(
        "SELECT microgrid, ledger_json FROM mlflow_ledgers "
        "WHERE store = ? AND microgrid IN (SELECT unnest(?))",
        [store, list(microgrids)],
    ).fetchall()
    ledgers = {name: Ledger() for name in microgrids}
    for name, text in rows:
        fields = json.loads(text)
        runs = {key: LoggedRun(**run) for key, run in fields.pop("runs").items()}
        model, past = LoggedModel(**fields.pop("model")), fields.pop("past")
        ledgers[name] = Ledger(runs, model=model, past=past and Past(*past), **fields)
    return ledgers


def write_ledgers(connection: DuckDBPyConnection, store: str, ledgers: dict[str, Ledger]) -> None:
    connection.execute(
        "DELETE FROM mlflow_ledgers WHERE store = ? AND microgrid IN (SELECT unnest(?))",
        [store, list(ledgers)],
    )
    texts = [json.dumps(ledger, default=vars) for ledger in ledgers.values()]
    rows = pd.DataFrame({"microgrid": list(ledgers), "ledger_json": texts})
    insert_rows(connection, "mlflow_ledgers", rows, store=store)


def past_until(
    connection: DuckDBPyConnection, microgrid: str, window_ns: int, frame_ns: int | None = None
) -> Past:
    """Up to this window and frame; by default the last frame."""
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
    return Past(window_ns, last_frame_ns, fingerprint)


def logged_points(
    connection: DuckDBPyConnection, ledger: Ledger, from_ns: int
) -> dict[str, Points]:
    """The points from this time on, by the run's key in the ledger."""
    keys = {run.run_id: key for key, run in ledger.runs.items()}
    points: dict[str, Points] = {key: {} for key in ledger.runs}
    if keys:
        rows = connection.execute(
            "SELECT mlflow_run_id, key, window_start_ns, value FROM mlflow_points "
            "WHERE window_start_ns >= ? AND list_contains(?, mlflow_run_id)",
            [from_ns, list(keys)],
        ).fetchall()
        for run_id, name, start_ns, value in rows:
            points[keys[run_id]][name, start_ns] = value
    return points


def note_points(connection: DuckDBPyConnection, sent: Iterable[tuple[str, Points]]) -> None:
    """Record the points sent to each run id."""
    rows = [(run_id, *point, value) for run_id, points in sent for point, value in points.items()]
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


def mark_published(connection: DuckDBPyConnection, store: str, microgrids: list[str]) -> None:
    connection.execute(
        "INSERT INTO drift_publications SELECT unnest(?), ? EXCEPT FROM drift_publications",
        [microgrids, store],
    )


def mark_seen(
    connection: DuckDBPyConnection, stage: str, seen: Mapping[str, Change | None]
) -> None:
    """Move the stage's cursor past each microgrid's change."""
    if ids := {name: change.change_id for name, change in seen.items() if change}:
        query = "DELETE FROM cursors WHERE stage = ? AND list_contains(?, microgrid)"
        connection.execute(query, [stage, list(ids)])
        query = "INSERT INTO cursors SELECT ?, unnest(?), unnest(?)"
        connection.execute(query, [stage, list(ids), list(ids.values())])
