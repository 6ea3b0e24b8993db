"""Decides which stored frames are in use, at what time, and for which DER.

It is worked out afresh from the readings, the mapping and the user's decisions, and changes no
frame. So whatever it did is undone when they change back.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import pandas as pd
from duckdb import DuckDBPyConnection

from data_contracts.archive.dated import mapping_periods
from data_contracts.archive.joining import JOIN_MARGIN_NS
from data_contracts.archive.rescaling import Routing, as_read, routing
from data_contracts.chunks import WindowSettings
from data_contracts.fleet import Microgrid
from data_contracts.fleet.register import BEGINNING_NS, END_NS
from data_contracts.timing.clocks import Fault, Stamped, describe_faults, wrong_clocks
from flows.warehouse.archive import files, mappings
from flows.warehouse.archive.file_decisions import DECIDED, Action
from flows.warehouse.database.connection import insert_rows, sql_list
from flows.warehouse.progress import pending

_REMEDY = ". Use `pcsindy files shift`, `keep` or `withdraw`"
_STILL_THERE = 2**31


class _Reading(NamedTuple):
    reading_id: int
    source_index: int
    url: str
    content_hash: str
    reading_hash: str
    channels: str
    # Their kinds without their counts, so that alike files share a routing.
    repairs: str
    rate_hz: float
    # When its content was first read, in which run, and the run that found it gone.
    read_ns: int
    came_in_run: int
    left_in_run: int

    def corrects(self, other: "_Reading") -> bool:
        """Whether it is the other's file read anew, or came to take its place once it had left."""
        is_same_file = self.url == other.url or self.content_hash == other.content_hash
        is_as_good = self.source_index == other.source_index or self.rate_hz >= other.rate_hz
        is_successor = self.came_in_run >= other.left_in_run and is_as_good
        return self.left_in_run > other.left_in_run and (is_same_file or is_successor)


class _Piece(NamedTuple):
    """A span at its corrected time."""

    first_ns: int
    last_ns: int
    reading: _Reading
    shift_ns: int
    routing: Routing


def place(
    connection: DuckDBPyConnection, declared: Microgrid, mapped: Microgrid, settings: WindowSettings
) -> list[str]:
    """Bring `spans` up to date, queue the windows that change, and say what is newly set aside.

    `mapped` is the `declared` microgrid without the edits that its files contradict.
    """
    stamped = _stamped_spans(connection, declared.name)
    stamped = [each for each in stamped if each[2] != Action.WITHDRAW]
    faults = wrong_clocks(part for _, part, *_ in stamped)
    aside = [(one, part) for one, part, action, _ in stamped if part in faults and not action]
    news = _set_aside(connection, declared.name, aside, faults)
    split = _splitter(connection, declared, mapped)
    pieces = [
        piece
        for one, part, action, shift_ns in stamped
        if action or part not in faults
        for piece in split(one, part, shift_ns)
    ]
    pieces = list(_without_corrected(pieces))
    _store_unread(connection, declared.name, pieces)
    _store_spans(connection, declared.name, settings, pieces)
    return news


def _stamped_spans(
    connection: DuckDBPyConnection, microgrid: str
) -> list[tuple[_Reading, Stamped, str | None, int]]:
    """Each at its corrected time, with the user's action and shift."""
    rows = connection.execute(
        f"""
        SELECT reading_id, source_index, coalesce(f.url, r.url), content_hash, reading_hash,
            channels, to_json(json_keys(repairs)), rate_hz, min(epoch_ns(started_at)) OVER same,
            min(r.run_id) OVER same, coalesce(d.run_id, {_STILL_THERE})
        FROM readings r JOIN runs USING (run_id) LEFT JOIN departures d USING (reading_id)
        LEFT JOIN (
            SELECT reading_id, min(url) AS url FROM files WHERE status != 'gone' GROUP BY ALL) f
            USING (reading_id)
        WHERE microgrid = ? WINDOW same AS (PARTITION BY content_hash) QUALIFY state != 'replaced'
        """,
        [microgrid],
    ).fetchall()
    readings = {row[0]: _Reading(*row) for row in rows}
    spans = connection.execute(
        f"""
        SELECT reading_id, first_ns, last_ns, action, coalesce(shift_ns, 0)
        FROM readings JOIN stamped_spans USING (reading_id)
        LEFT JOIN ({DECIDED}) USING (reading_id, first_ns)
        WHERE microgrid = ? AND state != 'replaced'
        """,
        [microgrid],
    ).fetchall()
    return [
        (one, Stamped(one.url, one.source_index, *ends_ns, one.rate_hz, one.read_ns), action, shift)
        for reading_id, first_ns, last_ns, action, shift in spans
        for one, ends_ns in [(readings[reading_id], (first_ns + shift, last_ns + shift))]
    ]


def _set_aside(
    connection: DuckDBPyConnection,
    microgrid: str,
    aside: Sequence[tuple[_Reading, Stamped]],
    faults: dict[Stamped, Fault],
) -> list[str]:
    """They are a problem while their files are in the archive. The others are told of once."""
    before = connection.execute(
        "DELETE FROM set_aside WHERE reading_id IN "
        "(SELECT reading_id FROM readings WHERE microgrid = ?) RETURNING reading_id, first_ns",
        [microgrid],
    ).fetchall()
    rows = [
        (
            one.reading_id,
            part.first_ns,
            part.last_ns,
            str(faults[part].cause),
            faults[part].shift_ns,
        )
        for one, part in aside
    ]
    columns = ["reading_id", "first_ns", "last_ns", "cause", "shift_ns"]
    table = pd.DataFrame(rows, columns=columns, dtype=object)
    insert_rows(connection, "set_aside", table.astype({"shift_ns": "Int64"}))
    present = {part: faults[part] for one, part in aside if one.left_in_run == _STILL_THERE}
    problems = [message + _REMEDY for message in describe_faults(present)]
    files.set_archive_problems(connection, microgrid, problems, "clock")
    known = set(before)
    new = {p: faults[p] for one, p in aside if (one.reading_id, p.first_ns) not in known}
    return [each + _REMEDY for each in describe_faults({p: new[p] for p in new.keys() - present})]


def _splitter(
    connection: DuckDBPyConnection, declared: Microgrid, mapped: Microgrid
) -> Callable[[_Reading, Stamped, int], Iterator[_Piece]]:
    """A function that cuts a span wherever its stored or the present mapping changes."""
    stored = mappings.stored_settings(connection, declared.name)
    starts_ns = {
        period.start_ns
        for microgrid in (declared, mapped)
        for index in range(len(microgrid.sources))
        for period in mapping_periods(microgrid, index)
    }

    @cache
    def routing_at(how: tuple[int, str, str, str], stamped_ns: int, now_ns: int) -> Routing:
        source_index, reading_hash, channels, repairs = how
        if reading_hash not in stored:
            return as_read(json.loads(channels))
        settings = stored[reading_hash]
        ders = dict([(BEGINNING_NS, settings["ders"]), *settings.get("changes", ())])[stamped_ns]
        source = declared.sources[source_index].name if source_index >= 0 else None
        given = (ders, settings["nominal_frequency_hz"], json.loads(channels), json.loads(repairs))
        used, wanted = (routing(*given, each.at(now_ns), source) for each in (mapped, declared))
        return used._replace(unread=(wanted.unread | _given(wanted)) - _given(used))

    def split(one: _Reading, part: Stamped, shift_ns: int) -> Iterator[_Piece]:
        changes = stored.get(one.reading_hash, {}).get("changes", ())
        own_ns = [BEGINNING_NS, *(start_ns for start_ns, _ in changes)]
        cuts_ns = {*starts_ns, *(each + shift_ns for each in own_ns)}
        inside_ns = sorted(each for each in cuts_ns if part.first_ns < each <= part.last_ns)
        how = one.source_index, one.reading_hash, one.channels, one.repairs
        for first_ns, end_ns in pairwise([part.first_ns, *inside_ns, part.last_ns + 1]):
            stamped_ns = max(each for each in own_ns if each <= first_ns - shift_ns)
            found = routing_at(how, stamped_ns, max(t for t in starts_ns if t <= first_ns))
            yield _Piece(first_ns, end_ns - 1, one, shift_ns, found)

    return split


def _without_corrected(pieces: list[_Piece]) -> Iterator[_Piece]:
    """Each piece without the channels that another gives better, where the two overlap."""
    rivals: dict[int, list[_Piece]] = defaultdict(list)
    ongoing: list[int] = []
    pieces.sort(key=lambda piece: piece.first_ns)
    for index, piece in enumerate(pieces):
        ongoing = [each for each in ongoing if pieces[each].last_ns >= piece.first_ns]
        for other in ongoing:
            if min(piece.reading.left_in_run, pieces[other].reading.left_in_run) < _STILL_THERE:
                rivals[index].append(pieces[other])
                rivals[other].append(piece)
        ongoing.append(index)
    for index, piece in enumerate(pieces):
        lost = [(each, keys) for each in rivals.get(index, ()) if (keys := _yields(piece, each))]
        if not lost:
            yield piece
            continue
        edges_ns = {t for each, _ in lost for t in (each.first_ns, each.last_ns + 1)}
        inside_ns = sorted(t for t in edges_ns if piece.first_ns < t <= piece.last_ns)
        for first_ns, end_ns in pairwise([piece.first_ns, *inside_ns, piece.last_ns + 1]):
            hidden = {k for by, keys in lost if by.first_ns <= first_ns <= by.last_ns for k in keys}
            routes = tuple(r for r in piece.routing.routes if (r.der, r.channel) not in hidden)
            own = piece.routing._replace(routes=routes)
            yield piece._replace(first_ns=first_ns, last_ns=end_ns - 1, routing=own)


def _yields(piece: _Piece, other: _Piece) -> set[tuple[str, str]]:
    """The channels for which `other` is used: that of the mapped column, or else the later."""
    own, its = piece.routing, other.routing
    needed, other_needed = _only_in(own, its), _only_in(its, own)
    is_same_file = piece.reading.content_hash == other.reading.content_hash

    def yields(key: tuple[str, str]) -> bool:
        if (key in own.inexact) != (key in its.inexact):
            return key in own.inexact
        # Of two readings of a file, one gives all of a DER's channels if it can.
        if is_same_file and (key[0] in needed) != (key[0] in other_needed):
            return key[0] in other_needed
        return other.reading.corrects(piece.reading)

    return set(filter(yields, _given(own) & _given(its)))


def _only_in(one: Routing, other: Routing) -> set[str]:
    """The DERs with a channel that only the one gives, or only it from the mapped column."""
    better = (_given(one) - _given(other)) | ((_given(one) & other.inexact) - one.inexact)
    return {der for der, _ in better}


def _given(found: Routing) -> set[tuple[str, str]]:
    return {(route.der, route.channel) for route in found.routes}


def _store_unread(connection: DuckDBPyConnection, microgrid: str, pieces: Sequence[_Piece]) -> None:
    rows = []
    routings = {id(piece.routing): piece.routing for piece in pieces}
    for key in sorted({key for each in routings.values() for key in each.unread}):
        givers = {number for number, each in routings.items() if key in _given(each)}
        given = [piece[:2] for piece in pieces if id(piece.routing) in givers]
        lacking = [piece[:2] for piece in pieces if key in piece.routing.unread]
        rows += [(*key, *span) for span in _between(given, lacking)]
    connection.execute("DELETE FROM unread_channels WHERE microgrid = ?", [microgrid])
    table = pd.DataFrame(rows, columns=["der", "channel", "first_ns", "last_ns"])
    insert_rows(connection, "unread_channels", table, microgrid=microgrid)


def _between(
    given: Iterable[tuple[int, int]], lacking: Iterable[tuple[int, int]]
) -> Iterator[tuple[int, int]]:
    """In each gap among the given spans, from the first to the last moment that is lacking."""
    waiting, reached_ns = sorted(lacking, reverse=True), BEGINNING_NS
    ongoing: list[tuple[int, int]] = []
    for first_ns, last_ns in [*sorted(given), (END_NS, END_NS)]:
        while waiting and waiting[-1][0] < first_ns:
            ongoing.append(waiting.pop())
        if ongoing := [span for span in ongoing if span[1] > reached_ns]:
            from_ns = max(min(span[0] for span in ongoing), reached_ns + 1)
            until_ns = min(max(span[1] for span in ongoing), first_ns - 1)
            # One long file may lie across many short ones, and the steps between those.
            is_step = from_ns == reached_ns + 1 and until_ns == first_ns - 1
            if until_ns - from_ns >= (JOIN_MARGIN_NS if is_step else 0):
                yield from_ns, until_ns
        reached_ns = max(reached_ns, last_ns)


def _store_spans(
    connection: DuckDBPyConnection,
    microgrid: str,
    settings: WindowSettings,
    pieces: Iterable[_Piece],
) -> None:
    @cache
    def edit(routes: tuple, channels: str, shift_ns: int) -> str | None:
        is_as_read = not shift_ns and routes == as_read(json.loads(channels)).routes
        return None if is_as_read else json.dumps(routes)

    now = {
        (one.reading_id, first_ns, last_ns, shift_ns, edit(found.routes, one.channels, shift_ns))
        for first_ns, last_ns, one, shift_ns, found in pieces
        if found.routes
    }
    before = connection.execute(
        """
        SELECT reading_id, first_ns, last_ns, coalesce(shift_ns, 0), routes
        FROM readings JOIN spans USING (reading_id)
        LEFT JOIN span_edits USING (reading_id, first_ns) WHERE microgrid = ?
        """,
        [microgrid],
    ).fetchall()
    if not (differing := now.symmetric_difference(before)):
        return
    ids = {row[0] for row in differing}
    for table in ("spans", "span_edits"):
        connection.execute(f"DELETE FROM {table} WHERE reading_id IN {sql_list(ids)}")
    columns = ["reading_id", "first_ns", "last_ns", "shift_ns", "routes"]
    rows = pd.DataFrame(sorted(row for row in now if row[0] in ids), columns=columns)
    insert_rows(connection, "spans", rows[columns[:3]])
    insert_rows(connection, "span_edits", rows.dropna(subset="routes").drop(columns="last_ns"))
    pending.queue_spans(connection, microgrid, settings, [row[:3] for row in differing])
