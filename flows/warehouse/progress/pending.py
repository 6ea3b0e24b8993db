"""The queue of windows to compute.

A window joins it in the transaction that changes its inputs, and leaves it in the one that
stores its results. So whenever a run is killed, the queue says exactly what is left to do.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from data_contracts import limits
from data_contracts.archive.blocks import Span, merged_spans
from data_contracts.archive.joining import JOIN_MARGIN_NS
from data_contracts.archive.periods import Unread
from data_contracts.channels import CHANNELS
from data_contracts.chunks import Chunk, WindowSettings, reached_by_slow_log, split_into_chunks
from data_contracts.fleet import Fleet
from flows.common.period import Period
from flows.warehouse.database.connection import insert_rows
from flows.warehouse.progress import segment_statistics
from pcsindy_core.signals import IntArray

_MEASURED = "|".join(name for name, channel in CHANNELS.items() if channel.dynamic)
_IS_SLOW = f"rate_hz < {limits.FAST_RATE_HZ}"
# SQL: whether a reading holds measurements, and not only setpoints, at under 10 frames/s.
_IS_SLOW_LOG = f"""({_IS_SLOW} AND regexp_matches(channels::VARCHAR, '"({_MEASURED})"'))"""
# SQL: how far from its stamps a reading's frames may lie; for a slow log, up to a step.
_REACH_NS = (
    f"({JOIN_MARGIN_NS} + if({_IS_SLOW_LOG}, "
    f"1e9 / greatest(rate_hz, {1 / limits.LONGEST_STEP_S}), 0)::BIGINT)"
)


def needs_span(settings: WindowSettings, reach_ns: int | str = _REACH_NS) -> str:
    """SQL: whether the window at `window_start_ns` looks at a reading's `first_ns..last_ns`."""
    return (
        f"window_start_ns < last_ns + {reach_ns} "
        f"AND window_start_ns > first_ns - {settings.reach_ns} - {reach_ns}"
    )


def has_slow_logs(connection: DuckDBPyConnection, microgrid: str) -> bool:
    """A file of a single row does not tell, unless there is no faster one."""
    query = (
        f"SELECT bool_or(rate_hz > 0 AND {_IS_SLOW_LOG}) OR max(rate_hz) = 0 FROM readings "
        "WHERE microgrid = ? AND state != 'replaced'"
    )
    [(found,)] = connection.execute(query, [microgrid]).fetchall()
    return bool(found)


def queue_spans(
    connection: DuckDBPyConnection,
    microgrid: str,
    settings: WindowSettings,
    changed: Iterable[tuple[int, int, int]],
) -> None:
    """Queue the windows that the coming or going of (reading, first_ns, last_ns) outdates."""
    query = f"SELECT reading_id FROM readings WHERE microgrid = ? AND {_IS_SLOW}"
    slow = {each for (each,) in connection.execute(query, [microgrid]).fetchall()}
    rows = [(first_ns, last_ns, reading_id in slow) for reading_id, first_ns, last_ns in changed]
    spans = _reached_spans(connection, microgrid, rows)
    _queue(connection, microgrid, _outdated_by(connection, microgrid, settings, spans))


def queue_everything(
    connection: DuckDBPyConnection, microgrid: str, settings: WindowSettings
) -> None:
    """Queue each window that has measurements, and each old one, which may now be off the grid."""
    rows = connection.execute(
        f"SELECT first_ns, last_ns, {_IS_SLOW} FROM readings JOIN spans USING (reading_id) "
        "WHERE microgrid = ? AND state != 'replaced'",
        [microgrid],
    ).fetchall()
    spans = _reached_spans(connection, microgrid, rows)
    old = connection.execute(
        "SELECT DISTINCT window_start_ns FROM windows WHERE microgrid = ?", [microgrid]
    ).fetchnumpy()["window_start_ns"]
    starts_ns = np.union1d(_outdated_by(connection, microgrid, settings, spans), old)
    _queue(connection, microgrid, starts_ns)


def _reached_spans(
    connection: DuckDBPyConnection, microgrid: str, rows: Sequence[tuple[int, int, bool]]
) -> list[Span]:
    """The spans in which (first_ns, last_ns, is_slow) decide the frames."""
    if not has_slow_logs(connection, microgrid):
        return [row[:2] for row in rows]
    # Beside a slow log, a setpoint or a breaker's state reaches as far, since it is held.
    slow = merged_spans([reached_by_slow_log(row[:2]) for row in rows if row[2]])
    return [*slow, *(row[:2] for row in rows if not row[2])]


def _outdated_by(
    connection: DuckDBPyConnection,
    microgrid: str,
    settings: WindowSettings,
    spans: Sequence[tuple[int, int]],
) -> IntArray:
    if not spans:
        return np.empty(0, np.int64)
    segments_ns = np.unique(np.concatenate([settings.segments_touching(*each) for each in spans]))
    segments_ns = np.union1d(
        segments_ns, segment_statistics.borrowing_from(connection, microgrid, segments_ns)
    )
    touching = [settings.windows_touching(*span) for span in spans]
    return np.unique(np.concatenate([settings.windows_overlapping(segments_ns), *touching]))


def _queue(connection: DuckDBPyConnection, microgrid: str, starts_ns: IntArray) -> None:
    if not len(starts_ns):
        return
    queued_ns = connection.execute(
        "SELECT window_start_ns FROM pending_windows "
        "WHERE microgrid = ? AND window_start_ns BETWEEN ? AND ?",
        [microgrid, int(starts_ns[0]), int(starts_ns[-1])],
    ).fetchnumpy()["window_start_ns"]
    rows = pa.table({"window_start_ns": np.setdiff1d(starts_ns, queued_ns)})
    insert_rows(connection, "pending_windows", rows, microgrid=microgrid)


def due_chunks(connection: DuckDBPyConnection, fleet: Fleet, period: Period) -> list[Chunk]:
    """The pending windows that can be computed.

    A window whose measurements are no longer to be had keeps the results it has.
    """
    settings = WindowSettings.of(fleet)
    rows = connection.sql(
        f"""
        WITH dropped AS (
            SELECT microgrid, first_ns,
                max(last_ns) OVER (PARTITION BY microgrid ORDER BY first_ns) AS last_ns
            FROM readings JOIN spans USING (reading_id) WHERE state = 'expired'),
        held AS (
            SELECT p.microgrid, window_start_ns
            FROM pending_windows p ASOF JOIN dropped d ON p.microgrid = d.microgrid
                AND window_start_ns + {settings.reach_ns + JOIN_MARGIN_NS} > first_ns
            WHERE {needs_span(settings, JOIN_MARGIN_NS)}
            INTERSECT
            SELECT microgrid, unnest([window_start_ns, window_start_ns // $3 * $3]) FROM windows)
        SELECT microgrid, list(window_start_ns ORDER BY window_start_ns) AS starts_ns
        FROM pending_windows ANTI JOIN held USING (microgrid, window_start_ns)
        WHERE window_start_ns >= $1 AND window_start_ns < $2 GROUP BY ALL ORDER BY ALL
        """,
        params=[period.start_ns, period.end_ns, settings.step_ns],
    ).to_arrow_table()
    rates_hz = fastest_rates_hz(connection)
    due = {
        name.as_py(): np.array(starts.values) for name, starts in zip(*rows.columns, strict=True)
    }
    return [
        chunk
        for microgrid in fleet.microgrids
        if microgrid.name in due
        for chunk in split_into_chunks(
            microgrid,
            settings,
            due[microgrid.name],
            rates_hz.get(microgrid.name, 0.0),
            has_slow_logs(connection, microgrid.name),
            unread_channels(connection, microgrid.name),
        )
    ]


def unread_channels(connection: DuckDBPyConnection, microgrid: str) -> Unread:
    rows = connection.execute(
        "SELECT der, channel, list((first_ns, last_ns)) FROM unread_channels "
        "WHERE microgrid = ? GROUP BY ALL",
        [microgrid],
    ).fetchall()
    return {(der, channel): spans for der, channel, spans in rows}


def awaited_readings(settings: WindowSettings, state: str, period: Period) -> str:
    """SQL: the readings in this state that the chunk of a pending window may read."""
    return f"""
        SELECT reading_id
        FROM (FROM readings JOIN spans USING (reading_id) WHERE state = '{state}') r
        ASOF JOIN (
            FROM pending_windows
            WHERE window_start_ns >= {period.start_ns} AND window_start_ns < {period.end_ns}) p
        ON r.microgrid = p.microgrid AND first_ns - {settings.context_ns} < window_start_ns
        WHERE window_start_ns < last_ns + {settings.context_ns}"""


def fastest_rates_hz(connection: DuckDBPyConnection) -> dict[str, float]:
    query = "SELECT microgrid, max(rate_hz) FROM readings WHERE state = 'stored' GROUP BY ALL"
    return dict(connection.sql(query).fetchall())
