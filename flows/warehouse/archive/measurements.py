"""Where each reading's measurements lie: in Parquet files beside the warehouse, which lists them.

A file is in place before the transaction that lists it, and is removed only after the one that
drops it. What the first release stored stays in its table until it is dropped.
"""

import json
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from data_contracts.archive.blocks import Span
from data_contracts.archive.joining import JOIN_MARGIN_NS, SLOW_MARGIN_NS, join_blocks
from data_contracts.archive.measurements import MeasurementBlock, Recording
from data_contracts.channels import CHANNELS
from data_contracts.fleet import Microgrid
from flows.common.frame_files import SCHEMA, Excerpt, Piece
from flows.common.period import ALL_TIME
from flows.warehouse.database.connection import folder_beside, insert_rows, sql_list
from flows.warehouse.progress.pending import has_slow_logs


def folder_of(connection: DuckDBPyConnection) -> Path:
    return folder_beside(connection, "measurements")


def list_file(connection: DuckDBPyConnection, file: str, reading_ids: Mapping[int, int]) -> None:
    """Note which reading each origin of a file in the folder is."""
    rows = pa.table({"origin": list(reading_ids), "reading_id": list(reading_ids.values())})
    span = {"first_ns": ALL_TIME.start_ns, "last_ns": ALL_TIME.end_ns}
    insert_rows(connection, "measurement_files", rows, file=file, **span)


def locate(
    connection: DuckDBPyConnection, microgrid: str, first_ns: int, last_ns: int
) -> tuple[list[Excerpt], Iterator[MeasurementBlock]]:
    """The measurements in a span: those in files, and those that only the connection can give."""
    rows = connection.execute(
        """
        SELECT reading_id, source_index, channels, file, origin,
            greatest(first_ns, $2), least(last_ns, $3)
        FROM readings LEFT JOIN measurement_files USING (reading_id)
        WHERE microgrid = $1 AND state = 'stored'
            AND reading_id IN (SELECT reading_id FROM spans WHERE last_ns >= $2 AND first_ns <= $3)
        ORDER BY reading_id, first_ns
        """,
        [microgrid, first_ns, last_ns],
    ).fetchall()
    pieces, early = defaultdict(list), []
    for reading_id, source_index, channels, file, origin, from_ns, until_ns in rows:
        if file is None:
            early.append((reading_id, source_index, json.loads(channels)))
        else:
            piece = Piece(origin, source_index, from_ns, until_ns, json.loads(channels))
            pieces[file].append(piece)
    folder = folder_of(connection)
    excerpts = [Excerpt(folder / file, each) for file, each in pieces.items()]
    return excerpts, _early_blocks(connection, early, first_ns, last_ns)


def load_blocks(
    connection: DuckDBPyConnection, microgrid: str, first_ns: int, last_ns: int
) -> Iterator[MeasurementBlock]:
    """The measurements in a span."""
    excerpts, early = locate(connection, microgrid, first_ns, last_ns)
    yield from early
    for excerpt in excerpts:
        yield from excerpt.blocks()


def load_recordings(
    connection: DuckDBPyConnection, microgrid: Microgrid, start_ns: int, end_ns: int
) -> dict[str, Recording]:
    """Each DER's joined channels in a span; empty where they are no longer held."""
    margin_ns = SLOW_MARGIN_NS if has_slow_logs(connection, microgrid.name) else JOIN_MARGIN_NS
    span_ns = start_ns - margin_ns, end_ns + margin_ns
    excerpts, early = locate(connection, microgrid.name, *span_ns)
    held = (block for each in excerpts if each.path.exists() for block in each.blocks())
    return join_blocks([*early, *held], microgrid, start_ns, end_ns)


def _early_blocks(
    connection: DuckDBPyConnection,
    readings: Iterable[tuple[int, int, dict[str, list[str]]]],
    first_ns: int,
    last_ns: int,
) -> Iterator[MeasurementBlock]:
    reading_ids, channels = defaultdict(set), defaultdict(set)
    for reading_id, source_index, channels_by_der in readings:
        for der, names in channels_by_der.items():
            reading_ids[source_index, der].add(reading_id)
            channels[source_index, der].update(names)
    for (source_index, der), ids in sorted(reading_ids.items()):
        names = [name for name in CHANNELS if name in channels[source_index, der]]
        table = connection.sql(
            f"""
            SELECT {", ".join(["rate_hz", "time_ns", *names])} FROM early_measurements
            WHERE reading_id IN {sql_list(ids)} AND der = ? AND time_ns BETWEEN ? AND ?
            """,
            params=[der, first_ns, last_ns],
        ).to_arrow_table()
        for rate_hz in sorted(table["rate_hz"].unique().to_pylist()):
            rows = table.filter(np.array(table["rate_hz"]) == rate_hz)
            values = {name: rows[name].to_numpy() for name in names}
            yield MeasurementBlock(der, source_index, rate_hz, rows["time_ns"].to_numpy(), values)


def delete_measurements(connection: DuckDBPyConnection, reading_ids: Iterable[int]) -> None:
    among = sql_list(reading_ids)
    for table in ("measurement_files", "early_measurements"):
        connection.execute(f"DELETE FROM {table} WHERE reading_id IN {among}")


def cut_measurements(connection: DuckDBPyConnection, reading_id: int, span: Span) -> None:
    """Drop a reading's measurements within a span."""
    connection.execute(
        "DELETE FROM early_measurements WHERE reading_id = ? AND time_ns BETWEEN ? AND ?",
        [reading_id, *span],
    )
    before = connection.execute(
        "DELETE FROM measurement_files WHERE reading_id = ? "
        "RETURNING file, origin, first_ns, last_ns",
        [reading_id],
    ).fetchall()
    left = [
        {"file": file, "origin": origin, "first_ns": first_ns, "last_ns": last_ns}
        for file, origin, *whole in before
        for first_ns, last_ns in outside(whole, span)
    ]
    insert_rows(connection, "measurement_files", pa.Table.from_pylist(left), reading_id=reading_id)


def outside(whole: Iterable[int], cut: Span) -> list[Span]:
    """What is left of a span without another."""
    first_ns, last_ns = whole
    sides = [(first_ns, min(last_ns, cut[0] - 1)), (max(first_ns, cut[1] + 1), last_ns)]
    return [(from_ns, until_ns) for from_ns, until_ns in sides if from_ns <= until_ns]


def tidy_folder(connection: DuckDBPyConnection) -> list[int]:
    """Remove the files that no reading needs, and return the readings whose file is lost.

    The caller holds the run lock, and has committed whatever it dropped.
    """
    folder = folder_of(connection)
    present = set(os.listdir(folder)) if folder.exists() else set()  # noqa: PTH208 - quicker
    listed = _listed_files(connection)
    for file in present - listed:
        if file.endswith(".parquet"):
            (folder / file).unlink()
    query = "SELECT DISTINCT reading_id FROM measurement_files WHERE file IN (SELECT unnest(?))"
    lost = sorted(listed - present)
    return [each for (each,) in connection.execute(query, [lost]).fetchall()] if lost else []


def _listed_files(connection: DuckDBPyConnection) -> set[str]:
    return {file for (file,) in connection.sql("SELECT file FROM measurement_files").fetchall()}


def attach_view(connection: DuckDBPyConnection) -> None:
    """Let this connection query all that is held as `measurements`."""
    import pyarrow.dataset

    # Through Arrow, since DuckDB would take a star in the workspace's path for a glob.
    folder = folder_of(connection)
    paths = [folder / file for file in sorted(_listed_files(connection))]
    held = [str(path) for path in paths if path.exists()]
    connection.register("measurement_rows", pyarrow.dataset.dataset(held, SCHEMA, "parquet"))
    connection.execute(
        """
        CREATE TEMP VIEW measurements AS
        SELECT reading_id, microgrid, der, m.rate_hz, time_ns,
            make_timestamp(time_ns // 1000) AS time,
            m.* EXCLUDE (file, origin, der, rate_hz, time_ns)
        FROM measurement_rows m JOIN measurement_files USING (file, origin)
        JOIN readings USING (reading_id) WHERE time_ns BETWEEN first_ns AND last_ns
        UNION ALL BY NAME FROM early_measurements
        """
    )
