"""What each segment says: stored with its windows, and kept when its measurements are dropped."""

from collections import defaultdict

import numpy as np
import pandas as pd
from duckdb import DuckDBPyConnection

from data_contracts.chunks import Chunk
from flows.warehouse.database.connection import insert_rows, sql_list
from pcsindy_core.assessment.segments import SEGMENT_NS, segment_starts
from pcsindy_core.signals import IntArray


def borrowing_from(
    connection: DuckDBPyConnection, microgrid: str, segments_ns: IntArray
) -> IntArray:
    """The starts of the segments whose statistics rest on frames of these."""
    rows = connection.execute(
        "SELECT DISTINCT stretch_start_ns, needs_from_ns, needs_until_ns FROM evidence "
        "WHERE microgrid = ? AND needs_until_ns > ? AND needs_from_ns <= ?",
        [microgrid, int(segments_ns[0]), int(segments_ns[-1])],
    ).fetchnumpy()
    first = np.searchsorted(segments_ns, rows["needs_from_ns"] - SEGMENT_NS, side="right")
    end = np.searchsorted(segments_ns, rows["needs_until_ns"])
    return np.asarray(rows["stretch_start_ns"][first < end], np.int64)


def store_statistics(
    connection: DuckDBPyConnection,
    chunk: Chunk,
    identified_ns: IntArray,
    statistics: pd.DataFrame,
    run_id: int,
) -> None:
    """Replace the statistics of a chunk's segments, once its windows are stored.

    `identified_ns` are the starts of the windows that were just fitted.
    """
    name, window_s = chunk.microgrid.name, chunk.settings.window_s
    examined = set(segment_starts(identified_ns, window_s).tolist())
    others = set(segment_starts(chunk.starts_ns, window_s).tolist()) - examined
    own = f"microgrid = ? AND der IN ? AND stretch_start_ns IN {sql_list(examined | others)}"
    stored = {
        start_ns
        for (start_ns,) in connection.execute(
            f"SELECT DISTINCT stretch_start_ns FROM evidence WHERE {own}", [name, chunk.der_names]
        ).fetchall()
    }
    outdated = stored & examined | _without_windows(connection, chunk, stored & others)
    if outdated:
        kept = _partly_dropped(connection, chunk, outdated, statistics)
        statistics = statistics[~statistics["stretch_start_ns"].isin(kept)]
        ders_by_segments = defaultdict(list)
        for der in chunk.der_names:
            decided = (each for each in outdated - kept if chunk.examines(der, each))
            ders_by_segments[sql_list(decided)].append(der)
        for segments, ders in ders_by_segments.items():
            connection.execute(
                "DELETE FROM evidence "
                f"WHERE microgrid = ? AND der IN ? AND stretch_start_ns IN {segments}",
                [name, ders],
            )
    kinds = statistics["der"].map({der.name: der.kind for der in chunk.microgrid.ders})
    insert_rows(
        connection, "evidence", statistics.assign(kind=kinds), microgrid=name, run_id=run_id
    )


def _without_windows(connection: DuckDBPyConnection, chunk: Chunk, segments: set[int]) -> set[int]:
    if not segments:
        return set()
    rows = connection.execute(
        "SELECT DISTINCT window_start_ns FROM windows "
        "WHERE microgrid = ? AND der IN ? AND window_start_ns BETWEEN ? AND ?",
        [chunk.microgrid.name, chunk.der_names, *chunk.span_ns],
    ).fetchnumpy()
    starts_ns = np.asarray(rows["window_start_ns"], np.int64)
    return segments - set(segment_starts(starts_ns, chunk.settings.window_s).tolist())


def _partly_dropped(
    connection: DuckDBPyConnection, chunk: Chunk, segments: set[int], statistics: pd.DataFrame
) -> set[int]:
    """The segments whose new statistics lack measurements that retention has dropped."""
    dropped = connection.execute(
        "SELECT first_ns, last_ns FROM readings JOIN spans USING (reading_id) "
        "WHERE microgrid = ? AND state = 'expired' AND last_ns >= ? AND first_ns <= ?",
        [chunk.microgrid.name, *chunk.span_ns],
    ).fetchall()
    needs = [(start_ns, start_ns, start_ns + SEGMENT_NS) for start_ns in segments]
    columns = ("stretch_start_ns", "needs_from_ns", "needs_until_ns")
    needs += zip(*(statistics[column].tolist() for column in columns), strict=True)
    return segments & {
        start_ns
        for start_ns, from_ns, until_ns in needs
        if any(first_ns < until_ns and last_ns >= from_ns for first_ns, last_ns in dropped)
    }
