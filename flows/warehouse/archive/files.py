"""Which archive files the warehouse has seen, and which of them need reading."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd
from duckdb import DuckDBPyConnection

from data_contracts.archive.dated import dated_settings
from data_contracts.archive.finding import ArchiveFile
from data_contracts.credentials import redact
from data_contracts.fleet import Microgrid
from flows.common.file_jobs import FileJob, FileOutcome, FileStatus
from flows.common.hashing import digest
from flows.warehouse.archive.catalog import code_version
from flows.warehouse.database.connection import insert_rows

FileKey = tuple[int, str]
# SQL: the readings that a file of the archive stands for.
IN_ARCHIVE = "SELECT reading_id FROM files WHERE status != 'gone' AND reading_id IS NOT NULL"


@dataclass(frozen=True)
class KnownFile:
    size_bytes: int
    modified_ns: int
    reading_hash: str
    status: str
    error: str | None
    reading_id: int | None
    content_hash: str | None
    judged_by_this_version: bool

    def needs_reading(self, file: ArchiveFile, reading_hash: str) -> bool:
        if self.status in (FileStatus.UNREACHABLE, FileStatus.GONE):
            return True
        if self.status == FileStatus.REJECTED and not self.judged_by_this_version:
            return True
        seen = (self.size_bytes, self.modified_ns, self.reading_hash)
        return seen != (file.size_bytes, file.modified_ns, reading_hash)

    def is_read_with(self, reading_hash: str) -> bool:
        good = self.status in (FileStatus.INGESTED, FileStatus.DAMAGED)
        return good and self.reading_hash == reading_hash


def key_of(file: ArchiveFile) -> FileKey:
    return file.source_index, redact(file.url)


def reading_hashes(microgrid: Microgrid) -> list[str]:
    """For each source, a hash of the settings that decide what is read from its files."""
    return [digest(dated_settings(microgrid, index)) for index in range(len(microgrid.sources))]


def known_files(connection: DuckDBPyConnection, microgrid: str) -> dict[FileKey, KnownFile]:
    rows = connection.execute(
        """
        SELECT f.source_index, f.url, size_bytes, modified_ns, f.reading_hash, f.status, error,
            reading_id, content_hash, code_version = ?
        FROM files f JOIN runs USING (run_id) LEFT JOIN readings USING (reading_id)
        WHERE f.microgrid = ?
        """,
        [code_version(), microgrid],
    ).fetchall()
    return {(source_index, url): KnownFile(*rest) for source_index, url, *rest in rows}


def last_listing(known: Mapping[FileKey, KnownFile]) -> list[ArchiveFile]:
    return [
        ArchiveFile(url, source_index, file.size_bytes, file.modified_ns)
        for (source_index, url), file in known.items()
        if file.status != FileStatus.GONE
    ]


def jobs_for(
    microgrid: Microgrid, listed: Sequence[ArchiveFile], known: Mapping[FileKey, KnownFile]
) -> list[FileJob]:
    """The files that are new, changed, or read with other settings."""
    hashes = reading_hashes(microgrid)
    jobs = []
    for file in listed:
        before, reading_hash = known.get(key_of(file)), hashes[file.source_index]
        if before is None:
            jobs.append(FileJob(file, reading_hash))
        elif before.needs_reading(file, reading_hash):
            known_hash = before.content_hash if before.is_read_with(reading_hash) else None
            jobs.append(FileJob(file, reading_hash, known_hash))
    return jobs


def gone_files(listed: Sequence[ArchiveFile], known: Mapping[FileKey, KnownFile]) -> list[FileKey]:
    """The files that have left the archive since the last run."""
    present = {key_of(file) for file in listed}
    return [key for key, file in known.items() if key not in present and file.status != "gone"]


def mark_gone(
    connection: DuckDBPyConnection, microgrid: str, keys: Sequence[FileKey], run_id: int
) -> None:
    _change_files(connection, "UPDATE files SET status = 'gone', error = NULL", microgrid, keys)
    _note_departures(connection, run_id)


def _note_departures(connection: DuckDBPyConnection, run_id: int) -> None:
    connection.execute(f"DELETE FROM departures WHERE reading_id IN ({IN_ARCHIVE})")
    connection.execute(
        "INSERT INTO departures SELECT reading_id, ? FROM (SELECT reading_id FROM readings "
        f"EXCEPT {IN_ARCHIVE} EXCEPT SELECT reading_id FROM departures)",
        [run_id],
    )


def record_files(
    connection: DuckDBPyConnection,
    microgrid: str,
    outcomes: Sequence[FileOutcome],
    reading_ids: Mapping[int, int],
    run_id: int,
) -> dict[int, int]:
    """Note what became of each file, and return the successor of each earlier reading.

    `reading_ids` has the new reading of each outcome with contents, by its place in `outcomes`.
    """
    known = known_files(connection, microgrid)
    rows, earlier_readings = [], {}
    for origin, outcome in enumerate(outcomes):
        file, key = outcome.job.file, key_of(outcome.job.file)
        earlier_reading = known[key].reading_id if key in known else None
        if earlier_reading is not None and origin in reading_ids:
            earlier_readings[earlier_reading] = reading_ids[origin]
        rows.append(
            {
                "source_index": key[0],
                "url": key[1],
                "size_bytes": file.size_bytes,
                "modified_ns": file.modified_ns,
                "reading_hash": outcome.job.reading_hash,
                "status": str(outcome.status or known[key].status),
                "error": outcome.error if outcome.status else known[key].error,
                "reading_id": reading_ids.get(origin, earlier_reading),
            }
        )
    keys = [key_of(outcome.job.file) for outcome in outcomes]
    _change_files(connection, "DELETE FROM files", microgrid, keys)
    insert_rows(connection, "files", pd.DataFrame(rows), microgrid=microgrid, run_id=run_id)
    _note_departures(connection, run_id)
    return earlier_readings


def _change_files(
    connection: DuckDBPyConnection, statement: str, microgrid: str, keys: Sequence[FileKey]
) -> None:
    if keys:
        connection.register("chosen", pd.DataFrame(keys, columns=["source_index", "url"]))
        condition = "microgrid = ? AND (source_index, url) IN (FROM chosen)"
        connection.execute(f"{statement} WHERE {condition}", [microgrid])
        connection.unregister("chosen")


def has_bad_mapping(connection: DuckDBPyConnection, microgrid: str) -> bool:
    query = "FROM archive_problems WHERE microgrid = ? AND kind = 'mapping'"
    return bool(connection.execute(query, [microgrid]).fetchall())


def set_archive_problems(
    connection: DuckDBPyConnection, microgrid: str, problems: Iterable[str], kind: str
) -> None:
    query = "DELETE FROM archive_problems WHERE microgrid = ? AND kind = ?"
    connection.execute(query, [microgrid, kind])
    rows = pd.DataFrame({"problem": [redact(problem) for problem in problems]})
    insert_rows(connection, "archive_problems", rows, microgrid=microgrid, kind=kind)
