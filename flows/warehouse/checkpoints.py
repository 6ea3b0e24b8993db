"""The detectors' memory at the starts of stretches, from which a replay resumes."""

import math
from collections.abc import Collection, Mapping

from duckdb import DuckDBPyConnection
from pydantic import TypeAdapter

from flows.warehouse.connection import sql_list
from flows.warehouse.history import EARLIEST_NS
from pcsindy_core.assessment.stretches import STRETCH_NS
from pcsindy_core.drift.memory import Memory

# Checkpoints thin out with age, so that a replay is at most twice as long as it need be.
_DENSITY = 4
_MEMORY = TypeAdapter(Memory)


def is_kept(position_ns: int, latest_ns: int) -> bool:
    number = position_ns // STRETCH_NS
    spacing = number & -number or math.inf
    return latest_ns // STRETCH_NS - number < _DENSITY * spacing


def as_json(memory: Memory) -> str:
    return _MEMORY.dump_json(memory).decode()


def from_json(state_json: str | None) -> Memory:
    return Memory() if state_json is None else _MEMORY.validate_json(state_json)


def resume(
    connection: DuckDBPyConnection, microgrid: str, ders: Collection[str], changed_from_ns: int
) -> tuple[int, Mapping[str, str]]:
    """The last position before a change at which every DER has a checkpoint, and those."""
    own = "FROM drift_checkpoints WHERE microgrid = ?"
    found = connection.execute(
        f"SELECT position_ns {own} AND position_ns <= ? "
        "GROUP BY ALL HAVING count(*) = ? ORDER BY position_ns DESC LIMIT 1",
        [microgrid, changed_from_ns, len(ders)],
    ).fetchall()
    if not found:
        return EARLIEST_NS, {}
    # As a subquery, this would make DuckDB unpack every state.
    [(position_ns,)] = found
    query = f"SELECT der, state_json {own} AND position_ns = {position_ns}"
    return position_ns, dict(connection.execute(query, [microgrid]).fetchall())


def prune(connection: DuckDBPyConnection, microgrid: str, resumed_ns: int, latest_ns: int) -> None:
    """Drop those after the one that was resumed, and those that have grown too old to keep."""
    own = "FROM drift_checkpoints WHERE microgrid = ?"
    rows = connection.execute(f"SELECT DISTINCT position_ns {own}", [microgrid]).fetchall()
    if gone := [t for (t,) in rows if t > resumed_ns or not is_kept(t, latest_ns)]:
        connection.execute(f"DELETE {own} AND position_ns IN {sql_list(gone)}", [microgrid])
