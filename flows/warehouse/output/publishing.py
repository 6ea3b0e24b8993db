"""Publishes each exported table as a Parquet data set, which others read while a run writes.

A table of windows is cut into parts by microgrid and time. A part holds the rows from the time in
its name until the next part's. New parts begin only after the last row that a part has ever held,
and a part is removed only with its microgrid. So a row never moves, and no reader meets it twice.
"""

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from data_contracts.contracts.plain_names import plain_name
from flows.warehouse.archive.catalog import microgrid_names, workspace_id
from flows.warehouse.database.connection import Warehouse, sql_checksum
from flows.warehouse.output import exports, published_files
from flows.warehouse.output.replaceable_parquet import read_notes, write_parquet
from flows.warehouse.progress import changes
from pcsindy_core.signals import NS_PER_S, IntArray

STAGE = "results"
# A run rewrites the last part, so this weighs a run's cost against the number of files.
PART_ROWS = 50_000
# A part cannot be split between its rows, so this bounds what late data can add to one.
PART_SPAN_NS = 7 * 86_400 * NS_PER_S
_END_NS = 2**62
_PART_NAME = re.compile(r"part\.([^.]+)\.(-?\d+)\.parquet")


def publish_results(warehouse: Warehouse, folder: Path, only: str | None = None) -> int:
    """Bring `folder` up to date, and count the damaged or missing files that it wrote again.

    It may be interrupted and repeated. `only` names one table that is not cut into parts.
    """
    tables = [name for name in exports.TABLES if only in (None, name)]
    with filelock.FileLock(folder.with_name(f"{folder.name}.lock")):
        with warehouse.read() as connection:
            unseen = {} if only else changes.unseen_changes(connection, STAGE)
            changed_from_ns = {microgrid: change.from_ns for microgrid, change in unseen.items()}
            found = {name: published_files.inspect(connection, folder / name) for name in tables}
            for name, files in found.items():
                data_set = _DataSet(connection, name, exports.TABLES[name], folder / name, files)
                data_set.publish(changed_from_ns)
        states = {name: published_files.states_in(folder / name) for name in tables}
        written = [name for name in tables if states[name] != found[name].verified]
        if unseen or written:
            with warehouse.write() as connection:
                for microgrid, change in unseen.items():
                    changes.mark_seen(connection, STAGE, microgrid, change)
                for name in written:
                    before = found[name].verified
                    published_files.note_verified(connection, name, before, states[name])
    return sum(len(files.damaged) for files in found.values())


@dataclass(frozen=True)
class _DataSet:
    connection: DuckDBPyConnection
    table: str
    columns: str
    folder: Path
    files: published_files.Inspection

    def publish(self, changed_from_ns: Mapping[str, int]) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        no_rows = self._rows("false")
        if "window_start" not in no_rows.column_names:
            self._publish_whole()
            return
        # This file gives readers the columns while there are no rows, and us the state.
        index = self.folder / "columns.parquet"
        origin = {"workspace": workspace_id(self.connection), "columns": no_rows.column_names}
        notes = self._notes(index)
        if notes.get("origin") != origin:
            for stale in self.folder.glob("part.*.parquet"):
                stale.unlink()
            self._write(index, no_rows, notes := {"origin": origin})
        must_check_all = not notes.get("filled") or bool(self.files.changed)
        starts_ns = self._part_starts_ns() if must_check_all or changed_from_ns else {}
        if must_check_all or changes.BEGINNING_NS in changed_from_ns.values():
            every = self.connection.sql(f"SELECT DISTINCT microgrid FROM {self.table}").fetchall()
            names = {*microgrid_names(self.connection), *(name for (name,) in every)}
            # Those of a microgrid that was renamed or deleted.
            for name in starts_ns.keys() - set(map(plain_name, names)):
                del starts_ns[name]
                for path in self.folder.glob(f"part.{name}.*.parquet"):
                    path.unlink()
            if must_check_all:
                changed_from_ns = dict.fromkeys(names, changes.BEGINNING_NS)
        for microgrid, from_ns in changed_from_ns.items():
            self._publish_parts(microgrid, from_ns, starts_ns.get(plain_name(microgrid), []))
        if not notes.get("filled"):
            self._write(index, no_rows, {"origin": origin, "filled": True})

    def _notes(self, path: Path) -> dict[str, Any]:
        return {} if path.name in self.files.unsound else read_notes(path)

    def _publish_whole(self) -> None:
        [content] = self.connection.sql(
            f"SELECT count(*), {sql_checksum('*COLUMNS(*)')} FROM ({self._select('true')})"
        ).fetchall()
        path = self.folder / "all.parquet"
        if self._notes(path).get("content") != list(content):
            self._write(path, self._rows("true ORDER BY ALL"), {"content": content})

    def _publish_parts(self, microgrid: str, from_ns: int, starts_ns: list[int]) -> None:
        edges_ns = [changes.BEGINNING_NS, *starts_ns, _END_NS]
        edges_ns = edges_ns[max(bisect_right(edges_ns[:-1], from_ns) - 1, 0) :]
        found = self.connection.execute(
            f"SELECT window_start_ns, count(*), {sql_checksum(self.columns)} FROM {self.table} "
            "WHERE microgrid = ? AND window_start_ns >= ? GROUP BY 1 ORDER BY 1",
            [microgrid, edges_ns[0]],
        ).fetchnumpy()
        times_ns, counts, hashes = (np.asarray(column) for column in found.values())
        for start_ns, end_ns in pairwise(edges_ns):
            before = self._notes(self._part(microgrid, start_ns))
            inside = slice(*np.searchsorted(times_ns, [start_ns, end_ns]))
            held_until_ns = before.get("last_ns", start_ns)
            cuts_ns = _new_starts_ns(times_ns[inside], counts[inside], start_ns, held_until_ns)
            for first_ns, next_ns in pairwise([start_ns, *cuts_ns, end_ns]):
                part = slice(*np.searchsorted(times_ns, [first_ns, next_ns]))
                content = [int(counts[part].sum()), int(np.bitwise_xor.reduce(hashes[part]))]
                is_known = first_ns == start_ns and content == before.get("content")
                if is_known or first_ns == changes.BEGINNING_NS:
                    continue
                rows = self._rows(
                    f"microgrid = ? AND window_start_ns BETWEEN {first_ns} AND {next_ns - 1}",
                    microgrid,
                )
                last_ns = int(times_ns[part].max(initial=max(first_ns, held_until_ns)))
                notes = {"content": content, "last_ns": last_ns}
                self._write(self._part(microgrid, first_ns), rows, notes)

    def _part(self, microgrid: str, start_ns: int) -> Path:
        return self.folder / f"part.{plain_name(microgrid)}.{start_ns}.parquet"

    def _part_starts_ns(self) -> dict[str, list[int]]:
        starts_ns = defaultdict(list)
        # A part that was deleted comes back under its name.
        for file in {*published_files.states_in(self.folder), *self.files.verified}:
            if match := _PART_NAME.fullmatch(file):
                starts_ns[match[1]].append(int(match[2]))
        return {name: sorted(times_ns) for name, times_ns in starts_ns.items()}

    def _select(self, condition: str) -> str:
        return f"SELECT {self.columns} FROM {self.table} WHERE {condition}"

    def _rows(self, condition: str, *values: Any) -> pa.Table:
        rows = self.connection.sql(self._select(condition), params=values).to_arrow_table()
        utc = {pa.timestamp("us"): pa.timestamp("us", "UTC")}
        return rows.cast(pa.schema(f.with_type(utc.get(f.type, f.type)) for f in rows.schema))

    def _write(self, path: Path, rows: pa.Table, notes: dict[str, Any]) -> None:
        write_parquet(path, rows, notes, draft=self.folder.with_name(".draft"))


def _new_starts_ns(
    times_ns: IntArray, counts: IntArray, start_ns: int, held_until_ns: int
) -> Iterator[int]:
    """Where further parts begin among one part's windows, given each window's count of rows."""
    rows_before = np.cumsum(counts) - counts
    earliest, first_row = int(np.searchsorted(times_ns, held_until_ns, side="right")), 0
    while True:
        full = np.searchsorted(rows_before, first_row + PART_ROWS)
        long = np.searchsorted(times_ns, start_ns + PART_SPAN_NS)
        cut = max(int(min(full, long)), earliest)
        if cut >= len(times_ns):
            return
        start_ns, first_row = int(times_ns[cut]), int(rows_before[cut])
        yield start_ns
