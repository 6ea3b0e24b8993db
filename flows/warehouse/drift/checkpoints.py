"""The detectors' memory at the starts of segments, from which a replay resumes.

Each state is a file, since DuckDB unpacks thousands of such long values to give one. They only
save time: a replay that misses one, or finds it damaged, starts earlier.
"""

import gzip
import hashlib
import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
from duckdb import DuckDBPyConnection
from pydantic import TypeAdapter

from data_contracts.contracts.plain_names import plain_name
from flows.warehouse.database.connection import folder_beside, insert_rows, sql_list
from flows.warehouse.drift.history import EARLIEST_NS
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.drift.memory import Memory

TABLE = "drift_checkpoints"
# Checkpoints thin out with age, so that a replay is at most twice as long as it need be.
_DENSITY = 4
_MEMORY = TypeAdapter(Memory)
_OWN = f"FROM {TABLE} WHERE microgrid = ?"


def is_kept(position_ns: int, latest_ns: int) -> bool:
    number = position_ns // SEGMENT_NS
    spacing = number & -number or math.inf
    return latest_ns // SEGMENT_NS - number < _DENSITY * spacing


def pack(memory: Memory) -> bytes:
    return gzip.compress(_MEMORY.dump_json(memory), compresslevel=1, mtime=0)


def unpack(state: bytes | None) -> Memory:
    return Memory() if state is None else _MEMORY.validate_json(gzip.decompress(state))


def resume(
    connection: DuckDBPyConnection, microgrid: str, ders: Collection[str], changed_from_ns: int
) -> tuple[int, Mapping[str, bytes]]:
    """The last position before a change at which every DER has a checkpoint, and those."""
    rows = connection.execute(
        f"SELECT position_ns, map(list(der), list(file)) {_OWN} AND position_ns <= ? "
        "GROUP BY position_ns HAVING count(*) = ? ORDER BY position_ns DESC",
        [microgrid, changed_from_ns, len(ders)],
    ).fetchall()
    folder = _folder(connection, microgrid)
    for position_ns, files in rows:
        with suppress(FileNotFoundError):
            states = {der: (folder / file).read_bytes() for der, file in files.items()}
            if all(_file_name(state) == files[der] for der, state in states.items()):
                return position_ns, states
    return EARLIEST_NS, {}


def prune(connection: DuckDBPyConnection, microgrid: str, resumed_ns: int, latest_ns: int) -> None:
    """Drop those after the one that was resumed, and those that have grown too old to keep."""
    rows = connection.execute(f"SELECT position_ns, file {_OWN}", [microgrid]).fetchall()
    if gone := {t for t, _ in rows if t > resumed_ns or not is_kept(t, latest_ns)}:
        connection.execute(f"DELETE {_OWN} AND position_ns IN {sql_list(gone)}", [microgrid])
    kept = {file for position_ns, file in rows if position_ns not in gone}
    for path in _folder(connection, microgrid).glob("*.json.gz"):
        if path.name not in kept:
            path.unlink()


def store(connection: DuckDBPyConnection, microgrid: str, rows: pa.Table) -> None:
    """The rows are (der, position_ns, state)."""
    folder, files = _folder(connection, microgrid), []
    folder.mkdir(parents=True, exist_ok=True)
    for state in rows["state"].to_pylist():
        files.append(_file_name(state))
        (folder / files[-1]).write_bytes(state)
    listed = rows.drop_columns("state").append_column("file", pa.array(files))
    insert_rows(connection, TABLE, listed, microgrid=microgrid)


def _folder(connection: DuckDBPyConnection, microgrid: str) -> Path:
    return folder_beside(connection, "checkpoints") / plain_name(microgrid)


def _file_name(state: bytes) -> str:
    return f"{hashlib.sha256(state).hexdigest()[:32]}.json.gz"
