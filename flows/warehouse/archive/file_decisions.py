"""What users decide about a file's data: to shift them in time, keep them, or withdraw them.

A decision is about a content, so it follows a file that is renamed, and lapses when the file is
corrected. One about stamps that were set aside holds for as long as the file has them.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from enum import StrEnum
from fnmatch import fnmatchcase
from pathlib import Path
from time import time_ns
from typing import NamedTuple

from duckdb import DuckDBPyConnection

from data_contracts.credentials import redact
from data_contracts.fleet.register import BEGINNING_NS, END_NS
from data_contracts.names import nearest
from data_contracts.timing.clocks import is_future
from pcsindy_core.errors import UsageError


class Action(StrEnum):
    SHIFT = "shift"
    KEEP = "keep"
    WITHDRAW = "withdraw"


class Part(NamedTuple):
    """A stamped span of a file. `cause` and `suggested_ns` are given if it is set aside."""

    microgrid: str
    url: str
    content_hash: str
    first_ns: int
    last_ns: int
    cause: str | None
    suggested_ns: int | None
    # Whether its frames are stored, or can be read again.
    has_frames: bool
    action: str | None
    shift_ns: int | None
    note: str | None


# SQL: the latest decision on each stamped span.
DECIDED = """
    SELECT reading_id, s.first_ns, action, shift_ns, note
    FROM (SELECT reading_id, microgrid, unnest([content_hash, url]) AS key FROM readings)
    JOIN (SELECT *, unnest([content_hash, url]) AS key FROM file_decisions) d USING (microgrid, key)
    JOIN stamped_spans s USING (reading_id)
    WHERE s.first_ns <= d.last_ns AND s.last_ns >= d.first_ns
    QUALIFY row_number() OVER (PARTITION BY reading_id, s.first_ns ORDER BY decided_at DESC) = 1"""


def parts_of(
    connection: DuckDBPyConnection, patterns: Sequence[str], microgrid: str | None
) -> list[Part]:
    """Of the files that these paths, ends of paths or globs name; of all files if there is none."""
    rows = connection.execute(
        f"""
        SELECT DISTINCT r.microgrid, coalesce(f.url, r.url), content_hash, first_ns, s.last_ns,
            cause, a.shift_ns, state = 'stored' OR f.url IS NOT NULL, action, d.shift_ns, note
        FROM readings r JOIN stamped_spans s USING (reading_id)
        LEFT JOIN (FROM files WHERE status != 'gone') f USING (reading_id)
        LEFT JOIN set_aside a USING (reading_id, first_ns)
        LEFT JOIN ({DECIDED}) d USING (reading_id, first_ns)
        WHERE state != 'replaced' AND r.microgrid = coalesce(?, r.microgrid) ORDER BY ALL
        """,
        [microgrid],
    ).fetchall()
    parts = [Part(*row) for row in rows]
    urls = {part.url for part in parts}
    chosen = {url for pattern in patterns for url in _matching(pattern, urls)}
    return [part for part in parts if part.url in chosen or not patterns]


def _matching(pattern: str, urls: set[str]) -> list[str]:
    for name in (redact(pattern), str(Path(pattern).absolute()), str(Path(pattern).resolve())):
        if name in urls:
            return [name]
    if len(ending := sorted(url for url in urls if url.endswith(f"/{pattern}"))) > 1:
        raise UsageError(f"{pattern} could be {ending[0]} or {ending[1]}; give more of its path")
    globs = (pattern, f"*/{pattern}", str(Path(pattern).absolute()))
    if found := ending or [u for u in urls if any(fnmatchcase(u, each) for each in globs)]:
        return found
    close = nearest(Path(pattern).name, {url.rpartition("/")[2] for url in urls})
    hint = f"; did you mean {close!r}?" if close else ""
    raise UsageError(f"the workspace holds no data from a file {redact(pattern)!r}{hint}")


def in_question(parts: Sequence[Part], whole: bool) -> list[Part]:
    """Of each file, the parts that are set aside or decided, or else all."""
    by_file = defaultdict(list)
    for part in parts:
        by_file[part.microgrid, part.url].append(part)
    return [
        part
        for own in by_file.values()
        for part in [each for each in own if not whole and (each.cause or each.action)] or own
    ]


def decide(
    connection: DuckDBPyConnection,
    parts: Sequence[Part],
    action: Action,
    note: str,
    shift_of: Callable[[Part], int] = lambda _: 0,
) -> None:
    """Record a decision on each part, for the next run to carry out."""
    for part in parts:
        shift_ns = shift_of(part)
        if not part.has_frames and not part.cause and action is Action.SHIFT:
            raise UsageError(
                f"{part.url} has left the archive and its frames are no longer stored, "
                "so its results cannot be moved; they can only be withdrawn"
            )
        if shift_ns and (
            is_future(part.last_ns + shift_ns, time_ns()) or part.first_ns < -shift_ns
        ):
            raise UsageError(f"that would date {part.url} in the future or before 1970")
        # A whole file stays withdrawn, however its times come to be read.
        is_whole = action is Action.WITHDRAW and not (part.cause or part.action)
        span_ns = (BEGINNING_NS, END_NS) if is_whole else (part.first_ns, part.last_ns)
        connection.execute(
            "INSERT INTO file_decisions VALUES (?, ?, ?, ?, ?, ?, ?, ?, now()::TIMESTAMP)",
            [
                *(part.microgrid, part.url if part.cause else None, part.content_hash),
                *(*span_ns, str(action), shift_ns, note),
            ],
        )


def undo(connection: DuckDBPyConnection, parts: Sequence[Part]) -> None:
    for microgrid, url, content_hash in {part[:3] for part in parts}:
        connection.execute(
            "DELETE FROM file_decisions WHERE microgrid = ? AND (url = ? OR content_hash = ?)",
            [microgrid, url, content_hash],
        )
