"""The log of changes to results, and how far each later stage has followed it."""

from dataclasses import dataclass

from duckdb import DuckDBPyConnection

BEGINNING_NS = -(2**62)


@dataclass(frozen=True)
class Change:
    """A microgrid's results may differ from `from_ns` on, as of entry `change_id`."""

    change_id: int
    from_ns: int


def log_change(connection: DuckDBPyConnection, microgrid: str, from_ns: int) -> None:
    connection.execute(
        "INSERT INTO changes SELECT coalesce(max(change_id), 0) + 1, ?, ? FROM changes",
        [microgrid, from_ns],
    )


def unseen_changes(connection: DuckDBPyConnection, stage: str) -> dict[str, Change]:
    """By microgrid, what has changed since the stage last caught up."""
    rows = connection.execute(
        """
        SELECT microgrid, max(changes.change_id), min(from_ns)
        FROM changes LEFT JOIN (FROM cursors WHERE stage = ?) seen USING (microgrid)
        WHERE changes.change_id > coalesce(seen.change_id, 0) GROUP BY microgrid
        """,
        [stage],
    ).fetchall()
    return {microgrid: Change(change_id, from_ns) for microgrid, change_id, from_ns in rows}


def unseen_change(connection: DuckDBPyConnection, stage: str, microgrid: str) -> Change | None:
    [(change_id, from_ns)] = connection.execute(
        """
        SELECT max(change_id), min(from_ns) FROM changes WHERE microgrid = $2 AND change_id > (
            SELECT coalesce(max(change_id), 0) FROM cursors WHERE stage = $1 AND microgrid = $2)
        """,
        [stage, microgrid],
    ).fetchall()
    return None if change_id is None else Change(change_id, from_ns)


def mark_seen(connection: DuckDBPyConnection, stage: str, microgrid: str, change: Change) -> None:
    connection.execute("DELETE FROM cursors WHERE stage = ? AND microgrid = ?", [stage, microgrid])
    connection.execute("INSERT INTO cursors VALUES (?, ?, ?)", [stage, microgrid, change.change_id])
