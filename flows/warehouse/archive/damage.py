"""Checks the files of stored measurements against their checksums.

A damaged file's readings count as expired, so their results stand. They are read from the archive
again, and the file goes once none of them needs it. Until then a backup can take its place.
"""

import hashlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
from duckdb import DuckDBPyConnection

from flows.warehouse.archive import files
from flows.warehouse.archive.measurements import folder_of

_WORDS = {
    "missing": "is missing",
    "altered": "is damaged (it fails its checksum)",
    "unreadable": "cannot be read",
}


class Check(NamedTuple):
    """A row of `measurement_checksums`."""

    file: str
    sha256: str | None
    stat: str | None
    fault: str | None


def record(connection: DuckDBPyConnection, file: str) -> None:
    """Take the checksum of a file that has just been written."""
    path = folder_of(connection) / file
    _store(connection, Check(file, _sha256(path), _stat(path), None))


def verify(connection: DuckDBPyConnection, in_full: Collection[str] = ()) -> None:
    """Check the files that have been touched, and those named, and mark their readings."""
    for check in list(_checks(connection, in_full)):
        _store(connection, check)
        connection.execute(
            "UPDATE readings SET state = ? WHERE state != 'replaced' "
            "AND reading_id IN (SELECT reading_id FROM measurement_files WHERE file = ?)",
            ["expired" if check.fault else "stored", check.file],
        )


def unnoticed(connection: DuckDBPyConnection) -> list[tuple[str, str]]:
    """(microgrid, message) for the damage that no run has dealt with yet. It writes nothing."""
    faults = {check.file: check.fault for check in _checks(connection) if check.fault}
    known = {file for _, file, *_ in damaged(connection)}
    rows = connection.sql(
        "SELECT DISTINCT microgrid, file FROM measurement_files JOIN readings USING (reading_id)"
    ).fetchall()
    remedy = "the next run rebuilds it from the archive, as far as the files remain"
    return [
        (microgrid, f"{describe(connection, file, faults[file])}; {remedy}")
        for microgrid, file in sorted(rows)
        if file in faults.keys() - known
    ]


def damaged(connection: DuckDBPyConnection) -> list[tuple[str, str, str, int]]:
    """(microgrid, file, fault, readings that it has lost) for each file known to be damaged."""
    return connection.sql(
        """
        SELECT microgrid, file, fault, count(DISTINCT reading_id)
        FROM measurement_checksums JOIN measurement_files USING (file)
        JOIN readings USING (reading_id) WHERE fault IS NOT NULL GROUP BY ALL ORDER BY ALL
        """
    ).fetchall()


def describe(connection: DuckDBPyConnection, file: str, fault: str) -> str:
    return f"damage in the workspace: {folder_of(connection) / file} {_WORDS[fault]}"


def note_problems(connection: DuckDBPyConnection) -> None:
    """Make a problem of each damaged file that could not be rebuilt."""
    problems: dict[str, list[str]] = {}
    for microgrid, file, fault, count in damaged(connection):
        problems.setdefault(microgrid, []).append(
            f"{describe(connection, file, fault)}, and {count:,} of its source files cannot be "
            "read again. Their results stand. Restore it from a backup, or accept the loss with "
            "`pcsindy files forget`"
        )
    connection.execute("DELETE FROM archive_problems WHERE kind = 'damage'")
    for microgrid, own in problems.items():
        files.set_archive_problems(connection, microgrid, own, "damage")


def forget(connection: DuckDBPyConnection) -> None:
    """Give up the frames of the damaged files."""
    connection.execute(
        "DELETE FROM measurement_files "
        "WHERE file IN (SELECT file FROM measurement_checksums WHERE fault IS NOT NULL)"
    )
    note_problems(connection)


def _checks(connection: DuckDBPyConnection, in_full: Collection[str] = ()) -> Iterator[Check]:
    """What has changed about each file since it was last checked."""
    rows = connection.sql(
        "FROM (SELECT DISTINCT file FROM measurement_files) "
        "LEFT JOIN measurement_checksums USING (file)"
    ).fetchall()
    folder = folder_of(connection)
    for before in map(Check._make, rows):
        path = folder / before.file
        if (stat := _stat(path)) is None:
            now = before._replace(stat=None, fault="missing")
        elif stat == before.stat and before.file not in in_full:
            continue
        else:
            now = _checked(before, path, stat)
        if now != before:
            yield now


def _checked(before: Check, path: Path, stat: str) -> Check:
    try:
        found = _sha256(path)
    except OSError:
        return before._replace(stat=None, fault="unreadable")
    # A file of an earlier release has no checksum yet, and must at least be Parquet.
    expected = before.sha256 or (found if _is_parquet(path) else None)
    return Check(before.file, expected, stat, None if found == expected else "altered")


def _store(connection: DuckDBPyConnection, check: Check) -> None:
    connection.execute("DELETE FROM measurement_checksums WHERE file = ?", [check.file])
    connection.execute("INSERT INTO measurement_checksums VALUES (?, ?, ?, ?)", list(check))


def _stat(path: Path) -> str | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_parquet(path: Path) -> bool:
    try:
        with path.open("rb") as opened, pq.ParquetFile(opened) as file:
            file.scan_contents()
    except (OSError, pa.ArrowException):
        return False
    return True
