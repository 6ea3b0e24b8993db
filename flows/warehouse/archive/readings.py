"""Readings: what was read from the files' contents, and when it gives way or expires.

A reading is `stored`, `expired` (its measurements were dropped or damaged; its results stand), or
`replaced` (its file now holds something else).
"""

import json
import time
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd
from duckdb import DuckDBPyConnection

from data_contracts.archive.rescaling import stored_columns
from data_contracts.chunks import WindowSettings
from data_contracts.fleet import Fleet
from flows.common.file_jobs import FileContents, FileJob, FileOutcome
from flows.common.hashing import digest
from flows.common.period import ALL_TIME, Period
from flows.warehouse.archive import damage, files, mappings, measurements
from flows.warehouse.archive.file_decisions import DECIDED
from flows.warehouse.database.connection import insert_rows, sql_list
from flows.warehouse.progress import pending
from pcsindy_core.signals import NS_PER_S


def store_batch(
    connection: DuckDBPyConnection,
    microgrid: str,
    outcomes: Sequence[FileOutcome],
    file: str,
    run_id: int,
) -> None:
    """Take in a batch of parsed files, for `placement.place` to put to use.

    Their measurements are in `file`, where each has its place in `outcomes` as its origin.
    """
    reading_ids, to_load = _add_readings(connection, microgrid, outcomes, run_id)
    if loaded := {origin: reading_ids[origin] for origin in to_load}:
        measurements.delete_measurements(connection, loaded.values())
        measurements.list_file(connection, file, loaded)
        damage.record(connection, file)
        _set_state(connection, loaded.values(), "stored")
    successors = files.record_files(connection, microgrid, outcomes, reading_ids, run_id)
    _drop_measurements(connection, _replaced(connection, microgrid, successors), "replaced")


def _replaced(
    connection: DuckDBPyConnection, microgrid: str, successors: Mapping[int, int]
) -> list[int]:
    """The earlier readings, but for those with a column that only an edit has left unread."""
    rows = connection.execute(
        f"""
        SELECT reading_id, content_hash, reading_hash, channels, reading_id IN ({files.IN_ARCHIVE})
        FROM readings WHERE microgrid = ? AND state != 'replaced' AND (url, content_hash) IN (
            SELECT url, content_hash FROM readings
            WHERE reading_id IN {sql_list({*successors, *successors.values()})})
        """,
        [microgrid],
    ).fetchall()
    settings = mappings.stored_settings(connection, microgrid) if rows else {}
    contents = {key: content_hash for key, content_hash, *_ in rows}
    read = {key: (settings.get(how), json.loads(channels)) for key, _, how, channels, _ in rows}

    def is_corrected(old: int, new: int) -> bool:
        # What is fetched of a table depends on the mapping.
        was, now = read[old][0] or {"source": {}}, read[new][0]
        return contents[old] != contents[new] and (was == now or "sql" not in was["source"])

    def holds_more(old: int, new: int) -> bool:
        was, now = read[old][0], read[new][0]
        if not was or not now or was == now or was["source"] != now["source"]:
            return False
        return bool(stored_columns(was, read[old][1]) - stored_columns(now, read[new][1]))

    pairs = [(old, new) for old, new in successors.items() if old in read]
    corrected = {contents[old] for old, new in pairs if is_corrected(old, new)}
    covered = {old for old, new in pairs if not holds_more(old, new)}
    return [
        key
        for key, content_hash, *_, is_in_archive in rows
        if not is_in_archive and (key in covered or content_hash in corrected)
    ]


def _add_readings(
    connection: DuckDBPyConnection, microgrid: str, outcomes: Sequence[FileOutcome], run_id: int
) -> tuple[dict[int, int], set[int]]:
    """Each outcome's reading, and the outcomes whose blocks must be stored."""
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
    columns = ["reading_id", "first_ns", "last_ns"]
    insert_rows(connection, "stamped_spans", pd.DataFrame(spans, columns=columns))
    return reading_ids, to_load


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


def expire_old(connection: DuckDBPyConnection, fleet: Fleet) -> None:
    """Drop the measurements of files that ended long before their microgrid's newest one.

    Data that are set aside or withdrawn neither count as the newest nor are dropped.
    """
    if not fleet.retention_days:
        return
    old = _ids(
        connection,
        f"""
        WITH ends AS (
            SELECT reading_id, microgrid, used_ns, coalesce(used_ns, stamped_ns) AS end_ns
            FROM readings
            LEFT JOIN (SELECT reading_id, max(last_ns) AS used_ns FROM spans GROUP BY ALL)
                USING (reading_id)
            LEFT JOIN (
                SELECT reading_id, max(last_ns) AS stamped_ns FROM stamped_spans GROUP BY ALL)
                USING (reading_id)
            WHERE state = 'stored')
        SELECT reading_id FROM ends
        QUALIFY least(coalesce(max(used_ns) OVER (PARTITION BY microgrid), 0), ?) - end_ns > ?
        EXCEPT SELECT reading_id FROM set_aside
        EXCEPT SELECT reading_id FROM ({DECIDED}) WHERE action = 'withdraw'
        EXCEPT {pending.awaited_readings(WindowSettings.of(fleet), "stored", ALL_TIME)}
        """,
        time.time_ns(),
        fleet.retention_days * 86_400 * NS_PER_S,
    )
    _drop_measurements(connection, old, "expired")


def awaited_files(
    connection: DuckDBPyConnection, settings: WindowSettings, period: Period
) -> set[str]:
    """The files of the workspace that pending windows are about to read."""
    awaited = pending.awaited_readings(settings, "stored", period)
    query = f"SELECT DISTINCT file FROM measurement_files WHERE reading_id IN ({awaited})"
    return {file for (file,) in connection.sql(query).fetchall()}


def files_to_restore(
    connection: DuckDBPyConnection, settings: WindowSettings, period: Period
) -> set[tuple[str, files.FileKey]]:
    """(microgrid, file) for the measurements that are damaged, or expired and needed again."""
    rows = connection.execute(
        f"""
        SELECT microgrid, source_index, url FROM files
        WHERE status IN ('ingested', 'damaged') AND reading_id IN (
            {pending.awaited_readings(settings, "expired", period)}
            UNION SELECT reading_id FROM measurement_files JOIN measurement_checksums USING (file)
            WHERE fault IS NOT NULL)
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


def _ids(connection: DuckDBPyConnection, query: str, *parameters: object) -> list[int]:
    return [value for (value,) in connection.execute(query, parameters).fetchall()]
