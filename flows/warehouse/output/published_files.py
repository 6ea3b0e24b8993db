"""Finds the published files that were deleted or damaged since they were written."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from duckdb import DuckDBPyConnection

from flows.common.file_states import FileState, file_state
from flows.warehouse.database.connection import insert_rows
from flows.warehouse.output.replaceable_parquet import is_intact

_OURS = ("all.parquet", "columns.parquet", "part.*.parquet")


class Inspection(NamedTuple):
    """Of one table's folder, by file name."""

    verified: dict[str, FileState]
    # Those that are not as they were last verified, whole or not.
    changed: set[str]
    # Of these, the absent and those that fail their checksum, or are from before checksums.
    unsound: set[str]

    @property
    def damaged(self) -> list[str]:
        return sorted(self.unsound & self.verified.keys())


def states_in(folder: Path) -> dict[str, FileState]:
    found = {path.name: file_state(path) for pattern in _OURS for path in folder.glob(pattern)}
    return {name: state for name, state in found.items() if state}


def inspect(connection: DuckDBPyConnection, folder: Path) -> Inspection:
    """It reads only the files whose size or time has changed."""
    rows = connection.execute(
        "SELECT file, size_bytes, changed_ns FROM published_files WHERE table_name = ?",
        [folder.name],
    ).fetchall()
    verified, now = {name: (size, ns) for name, size, ns in rows}, states_in(folder)
    changed = {name for name in verified.keys() | now if verified.get(name) != now.get(name)}
    return Inspection(verified, changed, {n for n in changed if not is_intact(folder / n)})


def note_verified(
    connection: DuckDBPyConnection,
    table: str,
    before: Mapping[str, FileState],
    now: Mapping[str, FileState],
) -> None:
    changed = [name for name in before.keys() | now if before.get(name) != now.get(name)]
    connection.execute(
        "DELETE FROM published_files WHERE table_name = ? "
        "AND file IN (SELECT unnest(?::VARCHAR[]))",
        [table, changed],
    )
    rows = [(name, *now[name]) for name in changed if name in now]
    columns = ["file", "size_bytes", "changed_ns"]
    insert_rows(
        connection, "published_files", pd.DataFrame(rows, columns=columns), table_name=table
    )
