"""A microgrid's windows and segment statistics, as the detectors take them."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import pyarrow as pa
from duckdb import DuckDBPyConnection

from flows.common.batches import Tables
from pcsindy_core.assessment.records import SegmentRow
from pcsindy_core.drift.observations import Observation, observations
from pcsindy_core.drift.schedule import Schedule
from pcsindy_core.results import NOISE_AWARE, Columns

EARLIEST_NS = -(2**63)
LATEST_NS = 2**63 - 1
# Bounds the memory of a pass over the history, however long that is.
ROWS_PER_BATCH = 4_000

_SPAN = "microgrid = $1 AND window_start_ns >= $2 AND window_start_ns < $3"


class Batches(NamedTuple):
    """Spans that cover a longer one, with few enough windows each; and the last window's start."""

    spans: list[tuple[int, int]]
    last_ns: int | None
    der_windows: int


def batches(
    connection: DuckDBPyConnection, microgrid: str, from_ns: int, before_ns: int = LATEST_NS
) -> Batches:
    rows = connection.execute(
        f"""
        SELECT min(window_start_ns), max(window_start_ns), count(*) FROM (
            SELECT window_start_ns,
                (row_number() OVER (ORDER BY window_start_ns) - 1) // {ROWS_PER_BATCH} AS batch
            FROM windows WHERE {_SPAN})
        GROUP BY batch ORDER BY batch
        """,
        [microgrid, from_ns, before_ns],
    ).fetchall()
    edges_ns = [from_ns, *(first_ns for first_ns, *_ in rows[1:]), before_ns]
    last_ns = rows[-1][1] if rows else None
    return Batches(list(pairwise(edges_ns)), last_ns, sum(count for *_, count in rows))


def read_windows(
    connection: DuckDBPyConnection, microgrid: str, from_ns: int, before_ns: int
) -> dict[str, pa.Table]:
    """What the detectors take of the windows that start in a span."""
    return {
        table: connection.sql(
            f"SELECT * EXCLUDE (microgrid, window_start) FROM {table} WHERE {_SPAN} {only}",
            params=[microgrid, from_ns, before_ns],
        ).to_arrow_table()
        for table, only in (
            ("windows", ""),
            ("estimates", f"AND method = '{NOISE_AWARE}'"),
            ("noise", ""),
        )
    }


def read_period(
    connection: DuckDBPyConnection, microgrid: str, from_ns: int, before_ns: int
) -> Iterator[Tables]:
    for span in batches(connection, microgrid, from_ns, before_ns).spans:
        yield read_windows(connection, microgrid, *span)


def read_segments(
    connection: DuckDBPyConnection, microgrid: str, from_ns: int, before_ns: int
) -> dict[str, pa.Table]:
    """The statistics of the segments that start in a span, in the order for its pools."""
    rows = connection.sql(
        "SELECT der, kind, topic, stretch_start_ns, payload_json FROM evidence "
        "WHERE microgrid = ? AND stretch_start_ns >= ? AND stretch_start_ns < ? "
        "ORDER BY stretch_start_ns, topic",
        params=[microgrid, from_ns, before_ns],
    )
    return {"segments": rows.to_arrow_table()}


def observations_by_der(batch: Tables) -> dict[str, list[Observation]]:
    tables = [
        {name: batch[table][name].to_numpy() for name in batch[table].column_names}
        for table in ("windows", "estimates", "noise")
    ]
    return {
        der: observations(*(_rows_of(der, table) for table in tables))
        for der in sorted(set(tables[0]["der"]))
    }


def _rows_of(der: str, table: Columns) -> Columns:
    is_own = table["der"] == der
    return {name: values[is_own] for name, values in table.items()}


def der_observations(period: Iterable[Tables], der: str) -> Iterator[Observation]:
    for batch in period:
        yield from observations_by_der(batch).get(der, [])


def segments_by_der(
    batch: Tables, schedules: Mapping[str, Schedule]
) -> dict[str, list[SegmentRow]]:
    segments = defaultdict(list)
    for row in batch["segments"].to_pylist():
        schedule = schedules.get(row["der"])
        if schedule and schedule.at(row["stretch_start_ns"]).kind == row["kind"]:
            payload = json.loads(row["payload_json"])
            segments[row["der"]].append(SegmentRow(row["topic"], row["stretch_start_ns"], payload))
    return segments


def last_window_ns(connection: DuckDBPyConnection, microgrid: str, der: str) -> int | None:
    query = "SELECT max(window_start_ns) FROM windows WHERE microgrid = ? AND der = ?"
    return connection.execute(query, [microgrid, der]).fetchall()[0][0]
