"""Where each reading's measurements lie: in Parquet files beside the warehouse, which lists them.

A file is in place before the transaction that lists it, and is removed only after the one that
drops it. What the first release stored stays in its table until it is dropped.
"""

import json
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from duckdb import DuckDBPyConnection

from data_contracts.archive.joining import JOIN_MARGIN_NS, SLOW_MARGIN_NS, join_blocks
from data_contracts.archive.measurements import MeasurementBlock, Recording
from data_contracts.archive.periods import in_service
from data_contracts.archive.rescaling import Route, as_read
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
        SELECT reading_id, file, origin, source_index, channels, routes, coalesce(shift_ns, 0),
            list((greatest(s.first_ns, $2), least(s.last_ns, $3)) ORDER BY s.first_ns)
        FROM readings JOIN spans s USING (reading_id)
        LEFT JOIN span_edits USING (reading_id, first_ns)
        LEFT JOIN (SELECT DISTINCT reading_id, file, origin FROM measurement_files)
            USING (reading_id)
        WHERE microgrid = $1 AND state = 'stored' AND s.last_ns >= $2 AND s.first_ns <= $3
        GROUP BY ALL ORDER BY ALL
        """,
        [microgrid, first_ns, last_ns],
    ).fetchall()
    pieces, early = defaultdict(list), []
    for reading_id, file, origin, source_index, channels, routes, shift_ns, spans in rows:
        piece = Piece(origin or 0, source_index, spans, shift_ns, _routes(channels, routes))
        if file is None:
            early.append((reading_id, piece))
        else:
            pieces[file].append(piece)
    folder = folder_of(connection)
    excerpts = [Excerpt(folder / file, each) for file, each in pieces.items()]
    return excerpts, _early_blocks(connection, early)


def _routes(channels: str, routes: str | None) -> Sequence[Route]:
    if routes is None:
        return as_read(json.loads(channels)).routes
    return [Route(*each) for each in json.loads(routes)]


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
    """Each DER's channels in a span, as declared at its end; empty if dropped or in an outage."""
    margin_ns = SLOW_MARGIN_NS if has_slow_logs(connection, microgrid.name) else JOIN_MARGIN_NS
    span_ns = start_ns - margin_ns, end_ns + margin_ns
    excerpts, early = locate(connection, microgrid.name, *span_ns)
    held = (block for each in excerpts if each.path.exists() for block in each.blocks())
    then = microgrid.at(end_ns)
    return join_blocks(in_service([*early, *held], then), then, start_ns, end_ns)


def _early_blocks(
    connection: DuckDBPyConnection, pieces: Iterable[tuple[int, Piece]]
) -> Iterator[MeasurementBlock]:
    for reading_id, piece in pieces:
        table = connection.sql(
            "FROM early_measurements WHERE reading_id = ? AND time_ns BETWEEN ? AND ?",
            params=[reading_id, *piece.stamped_ns],
        ).to_arrow_table()
        for key in table.group_by(["der", "rate_hz"], use_threads=False).aggregate([]).to_pylist():
            is_own = (pc.field("der") == key["der"]) & (pc.field("rate_hz") == key["rate_hz"])
            yield from piece.blocks_of(table.filter(is_own))


def delete_measurements(connection: DuckDBPyConnection, reading_ids: Iterable[int]) -> None:
    among = sql_list(reading_ids)
    for table in ("measurement_files", "early_measurements"):
        connection.execute(f"DELETE FROM {table} WHERE reading_id IN {among}")
    connection.execute(
        "DELETE FROM measurement_checksums WHERE file NOT IN (SELECT file FROM measurement_files)"
    )


def tidy_folder(connection: DuckDBPyConnection) -> None:
    """Remove the files that no reading needs.

    The caller holds the run lock, and has committed whatever it dropped.
    """
    folder = folder_of(connection)
    present = set(os.listdir(folder)) if folder.exists() else set()  # noqa: PTH208 - quicker
    for file in present - _listed_files(connection):
        if file.endswith(".parquet"):
            (folder / file).unlink()


def _listed_files(connection: DuckDBPyConnection) -> set[str]:
    return {file for (file,) in connection.sql("SELECT file FROM measurement_files").fetchall()}


def attach_view(connection: DuckDBPyConnection) -> None:
    """Let this connection query the frames that are in use as `measurements`."""
    import pyarrow.dataset

    # Through Arrow, since DuckDB would take a star in the workspace's path for a glob.
    folder = folder_of(connection)
    query = "SELECT file FROM measurement_checksums WHERE fault IS NOT NULL"
    sound = _listed_files(connection) - {file for (file,) in connection.sql(query).fetchall()}
    held = [str(path) for file in sorted(sound) if (path := folder / file).exists()]
    connection.register("measurement_rows", pyarrow.dataset.dataset(held, SCHEMA, "parquet"))
    conversions = ", ".join(
        f"max((route ->> {at})::DOUBLE) FILTER ((route ->> 2) = '{name}') AS {name}_{part}"
        for name in CHANNELS
        for at, part in ((3, "gain"), (4, "offset"))
    )
    channels = ", ".join(
        f"if(routes IS NULL, {name}, {name} * {name}_gain + {name}_offset) AS {name}"
        for name in CHANNELS
    )
    connection.execute(
        f"""
        CREATE TEMP VIEW measurements AS
        WITH stored AS (
            SELECT reading_id, m.* EXCLUDE (file, origin)
            FROM measurement_rows m
            JOIN (SELECT DISTINCT reading_id, file, origin FROM measurement_files)
                USING (file, origin)
            UNION ALL BY NAME SELECT * EXCLUDE (microgrid, time) FROM early_measurements),
        routed AS (
            SELECT reading_id, first_ns, route ->> 0 AS stored_der, route ->> 1 AS der,
                {conversions}
            FROM (SELECT reading_id, first_ns, unnest(routes -> '$[*]') AS route FROM span_edits)
            GROUP BY ALL),
        used AS (
            SELECT * REPLACE (coalesce(shift_ns, 0) AS shift_ns)
            FROM (SELECT reading_id, microgrid FROM readings WHERE state = 'stored')
            JOIN spans USING (reading_id) LEFT JOIN span_edits USING (reading_id, first_ns)
            LEFT JOIN routed USING (reading_id, first_ns))
        SELECT reading_id, microgrid, coalesce(used.der, stored.der) AS der, rate_hz,
            stored.time_ns + shift_ns AS time_ns,
            make_timestamp((stored.time_ns + shift_ns) // 1000) AS time, {channels}
        FROM stored JOIN used USING (reading_id)
        WHERE stored.time_ns + shift_ns BETWEEN first_ns AND last_ns
            AND coalesce(stored_der = stored.der, true)
        """
    )
