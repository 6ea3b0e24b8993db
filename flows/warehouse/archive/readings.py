"""Readings: what was read from the files' contents, and when it gives way or expires.

A reading is `stored`, `expired` (its measurements were dropped, and its results stand), or
`replaced` (its file now holds something else).
"""

import json
import time
from collections.abc import Iterable, Sequence

import pandas as pd
from duckdb import DuckDBPyConnection

from data_contracts.archive.blocks import Span
from data_contracts.chunks import WindowSettings
from data_contracts.fleet import Fleet, Microgrid
from flows.common.file_jobs import FileContents, FileJob, FileOutcome
from flows.common.hashing import digest
from flows.common.period import ALL_TIME, Period
from flows.warehouse.archive import files, measurements
from flows.warehouse.database.connection import insert_rows, sql_list
from flows.warehouse.progress import pending
from pcsindy_core.signals import NS_PER_S

_IN_ARCHIVE = "SELECT reading_id FROM files WHERE status != 'gone' AND reading_id IS NOT NULL"


def store_batch(
    connection: DuckDBPyConnection,
    microgrid: str,
    settings: WindowSettings,
    outcomes: Sequence[FileOutcome],
    file: str,
    run_id: int,
) -> None:
    """Take in a batch of parsed files, and queue the windows that they change.

    Their measurements are in `file`, where each has its place in `outcomes` as its origin.
    """
    reading_ids, new, to_load = _add_readings(connection, microgrid, outcomes, run_id)
    measurements.list_file(connection, file, {origin: reading_ids[origin] for origin in to_load})
    _set_state(connection, (reading_ids[origin] for origin in to_load), "stored")
    earlier = files.record_files(connection, microgrid, outcomes, reading_ids, run_id)
    replaced = _ids(
        connection,
        f"SELECT reading_id FROM readings WHERE reading_id IN {sql_list(earlier)} "
        f"EXCEPT {_IN_ARCHIVE}",
    )
    pending.queue_readings(connection, microgrid, settings, [*new, *replaced])
    _drop_measurements(connection, replaced, "replaced")
    _give_way_to(connection, microgrid, new)


def _add_readings(
    connection: DuckDBPyConnection, microgrid: str, outcomes: Sequence[FileOutcome], run_id: int
) -> tuple[dict[int, int], list[int], set[int]]:
    """Each outcome's reading, the new readings, and the outcomes whose blocks must be stored."""
    existing = connection.execute(
        "SELECT reading_key, reading_id, state FROM readings "
        "WHERE microgrid = ? AND state != 'replaced'",
        [microgrid],
    ).fetchall()
    id_by_key = {key: reading_id for key, reading_id, _ in existing}
    stored = {reading_id for _, reading_id, state in existing if state == "stored"}
    [next_id] = _ids(connection, "SELECT coalesce(max(reading_id), 0) + 1 FROM readings")
    reading_ids, to_load = {}, set()
    rows: list[dict] = []
    spans = []
    for origin, outcome in enumerate(outcomes):
        if outcome.contents is None:
            continue
        row = _reading_row(outcome.job, outcome.contents)
        if row["reading_key"] not in id_by_key:
            id_by_key[row["reading_key"]] = row["reading_id"] = next_id + len(rows)
            rows.append(row)
            spans += [(row["reading_id"], *span) for span in outcome.contents.spans]
        reading_ids[origin] = id_by_key[row["reading_key"]]
        if reading_ids[origin] not in stored:
            stored.add(reading_ids[origin])
            to_load.add(origin)
    insert_rows(
        connection,
        "readings",
        pd.DataFrame(rows),
        microgrid=microgrid,
        state="stored",
        run_id=run_id,
    )
    _insert_spans(connection, spans)
    return reading_ids, [row["reading_id"] for row in rows], to_load


def _reading_row(job: FileJob, contents: FileContents) -> dict:
    source_index, url = files.key_of(job.file)
    # A file's name may say which channel it holds, so equal bytes alone do not make a copy.
    key = [source_index, contents.content_hash, job.reading_hash, contents.channels, contents.spans]
    return {
        "source_index": source_index,
        "url": url,
        "content_hash": contents.content_hash,
        "reading_hash": job.reading_hash,
        "reading_key": digest(key),
        "format": contents.format,
        "rows": contents.rows,
        "repairs": json.dumps(contents.repairs),
        "channels": json.dumps(contents.channels),
        "rate_hz": contents.rate_hz,
    }


def _give_way_to(connection: DuckDBPyConnection, microgrid: str, new: Sequence[int]) -> None:
    """Where a new file covers the time of one that has left the archive, it is the correction."""
    overlaps = connection.execute(
        f"""
        WITH covered AS (FROM readings JOIN spans USING (reading_id) WHERE microgrid = ?)
        SELECT DISTINCT old.reading_id, old.channels, new.channels, new.first_ns, new.last_ns
        FROM covered old JOIN covered new
            ON old.first_ns <= new.last_ns AND new.first_ns <= old.last_ns
        WHERE new.reading_id IN {sql_list(new)} AND old.state != 'replaced'
            AND old.reading_id NOT IN ({_IN_ARCHIVE})
        """,
        [microgrid],
    ).fetchall()
    for old_id, old_channels, new_channels, first_ns, last_ns in overlaps:
        if _channel_set(old_channels) & _channel_set(new_channels):
            _cut_out(connection, old_id, (first_ns, last_ns))


def _channel_set(channels_json: str) -> set[tuple[str, str]]:
    return {(der, name) for der, names in json.loads(channels_json).items() for name in names}


def _cut_out(connection: DuckDBPyConnection, reading_id: int, span: Span) -> None:
    measurements.cut_measurements(connection, reading_id, span)
    before = connection.execute(
        "DELETE FROM spans WHERE reading_id = ? RETURNING first_ns, last_ns", [reading_id]
    ).fetchall()
    left = [(reading_id, *side) for whole in before for side in measurements.outside(whole, span)]
    _insert_spans(connection, left)
    # It no longer equals its file, so the file must be read anew if it ever comes back.
    connection.execute(
        "UPDATE readings SET reading_key = '', state = if(?, state, 'replaced') "
        "WHERE reading_id = ?",
        [bool(left), reading_id],
    )


def expire_lost(connection: DuckDBPyConnection) -> int:
    """Tidy the folder of measurements, and count the readings that it has lost."""
    lost = measurements.tidy_folder(connection)
    _drop_measurements(connection, lost, "expired")
    return len(lost)


def expire_outdated(connection: DuckDBPyConnection, microgrids: Iterable[Microgrid]) -> None:
    """Drop measurements that were read with earlier settings and could not be read again."""
    current = {each.name: set(enumerate(files.reading_hashes(each))) for each in microgrids}
    groups = connection.sql(
        "SELECT microgrid, source_index, reading_hash, list(reading_id) FROM readings "
        "WHERE state = 'stored' GROUP BY ALL"
    ).fetchall()
    outdated = [
        reading_id
        for microgrid, source_index, reading_hash, ids in groups
        if microgrid in current and (source_index, reading_hash) not in current[microgrid]
        for reading_id in ids
    ]
    _drop_measurements(connection, outdated, "expired")


def expire_old(connection: DuckDBPyConnection, fleet: Fleet) -> None:
    """Drop the measurements of files that ended long before their microgrid's newest one."""
    if not fleet.retention_days:
        return
    old = _ids(
        connection,
        f"""
        WITH ends AS (
            SELECT reading_id, microgrid, max(last_ns) AS end_ns
            FROM readings JOIN spans USING (reading_id) WHERE state = 'stored' GROUP BY ALL)
        SELECT reading_id FROM ends
        QUALIFY least(max(end_ns) OVER (PARTITION BY microgrid), ?) - end_ns > ?
        EXCEPT {pending.awaited_readings(WindowSettings.of(fleet), "stored", ALL_TIME)}
        """,
        time.time_ns(),
        fleet.retention_days * 86_400 * NS_PER_S,
    )
    _drop_measurements(connection, old, "expired")


def files_to_restore(
    connection: DuckDBPyConnection, settings: WindowSettings, period: Period
) -> set[tuple[str, files.FileKey]]:
    """(microgrid, file) for the expired measurements that pending windows need again."""
    rows = connection.execute(
        f"""
        SELECT microgrid, source_index, url FROM files
        WHERE status IN ('ingested', 'damaged') AND reading_id IN (
            {pending.awaited_readings(settings, "expired", period)})
        """
    ).fetchall()
    return {(microgrid, (source_index, url)) for microgrid, source_index, url in rows}


def _drop_measurements(connection: DuckDBPyConnection, ids: Sequence[int], state: str) -> None:
    if ids:
        measurements.delete_measurements(connection, ids)
        _set_state(connection, ids, state)


def _set_state(connection: DuckDBPyConnection, ids: Iterable[int], state: str) -> None:
    connection.execute(
        f"UPDATE readings SET state = $1 WHERE reading_id IN {sql_list(ids)} AND state != $1",
        [state],
    )


def _insert_spans(connection: DuckDBPyConnection, spans: list[tuple[int, int, int]]) -> None:
    columns = ["reading_id", "first_ns", "last_ns"]
    insert_rows(connection, "spans", pd.DataFrame(spans, columns=columns))


def _ids(connection: DuckDBPyConnection, query: str, *parameters: object) -> list[int]:
    return [value for (value,) in connection.execute(query, parameters).fetchall()]
