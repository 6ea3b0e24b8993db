"""Cuts a table into ranges of time, each of which then lives the life of a file.

A piece's URL holds its bounds, so the last listing is all the state there is. Time that no known
piece covers is cut anew: what has arrived since, and whatever an interrupted run did not store.
Within the look-back, a piece whose rows have changed is dropped, and its time is cut anew too.
"""

import hashlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import sqlalchemy as sa

from data_contracts.archive.remote import Stat
from data_contracts.archive.sql import layout
from data_contracts.archive.sql.connecting import Database
from data_contracts.archive.sql.layout import Table
from data_contracts.archive.sql.repeated_hour import repeated_hours
from data_contracts.archive.sql.rows import fetch_parquet, read_columns
from data_contracts.archive.sql.stamps import Stamp
from data_contracts.archive.waveforms import find_mapped
from data_contracts.errors import AccessError, ArchiveError, TimeError
from data_contracts.fleet import Source
from data_contracts.fleet.sql import SqlSpec, check_database_url
from data_contracts.formats.base import Column
from data_contracts.formats.selection import suggest_column
from pcsindy_core.errors import UsageError

PIECE_S = 600
PIECE_CELLS = 1_000_000
# Fewer rows than these hold may not tell their rate, so they join a neighbour.
_SHORTEST_S = 5
_FEWEST_CELLS = 1000
_CELL_BYTES = 8
# NaN, infinity and codes for a missing value lie beyond this, and would swamp a sum.
_LARGEST_SUMMED = 1e15
# Set in the mark of a piece that touches a repeated hour. Such a piece was once read without regard
# to the two passes, so one that lacks it is cut anew.
_KNOWS_PASSES = 1 << 56


@dataclass(frozen=True)
class Piece:
    """The wanted rows with `after` < time <= `until`. `stat` changes when they do."""

    table: Table
    after: Stamp
    until: Stamp
    stat: Stat

    @property
    def url(self) -> str:
        bounds = (self.table.time_axis.to_text(stamp) for stamp in (self.after, self.until))
        return _prefix(self.table) + "..".join(quote(text, safe=":+") for text in bounds)

    def as_parquet(self) -> bytes:
        try:
            return fetch_parquet(self.table, self.after, self.until)
        except TimeError as error:
            raise TimeError(f"{self.url}: {error}") from None

    def search(self, wanted: Collection[str]) -> tuple[list[Column], list[str]]:
        """The table's present columns or signals, and those of `wanted` that it has ever had."""
        table = self.table
        with table.database.connect() as connection:
            since = table.time_axis.shifted(self.until, -PIECE_S)
            offered = layout.offered_columns(connection, table, since)
            if not table.keys:
                return offered, list(find_mapped(wanted, offered))
            found = set(find_mapped(wanted, offered))
            # A setpoint may be logged once a week.
            found |= layout.signals_among(connection, table, set(wanted) - found)
            return offered, [name for name in wanted if name in found]


def list_pieces(
    source: Source, directory: Path, wanted: Collection[str], known: Mapping[str, Stat]
) -> list[Piece]:
    """All the table's pieces in order. `known` has those of the last listing, by URL."""
    assert source.sql is not None
    database = Database.at(source.path, directory, source.sql.password_env)
    with database.connect() as connection, _naming(database, source.sql.table):
        whole = layout.describe_table(connection, database, source) if wanted else None
        if whole is None:
            return []
        cutter = _Cutter(connection, _narrowed(connection, whole, wanted))
        oldest, newest = cutter.first(None, None), cutter.last(None, None)
        if oldest is None:
            _refuse_unknown_signals(connection, whole, wanted)
            return []
        kept = [piece for piece in _known_pieces(cutter.table, known) if piece.until >= oldest]
        kept = _unchanged(cutter, kept, newest, source.sql.look_back_s)
        pieces: list[Piece] = []
        after = cutter.axis.shifted(oldest, -1)
        for piece in kept:
            if after < piece.after:
                pieces += cutter.cut(after, piece.after)
            pieces.append(piece)
            after = piece.until
        return [*pieces, *cutter.cut(after, newest)]


def sample_piece(url: str, directory: Path) -> Piece:
    """The newest rows of the table that `url` names after a #, with all their signals."""
    url, _, name = url.partition("#")
    try:
        check_database_url(url)
    except ValueError as error:
        raise UsageError(str(error)) from None
    database = Database.at(url, directory)
    with database.connect() as connection:
        if not name and len(names := layout.table_names(connection)) != 1:
            raise UsageError(
                f"{database.name}: name a table after a # in the URL; "
                f"it has {', '.join(names[:50]) or 'none'}"
            )
        name = name or names[0]
        with _naming(database, name):
            source = Source(path=url, sql=SqlSpec(table=name))
            table = layout.describe_table(connection, database, source)
            cutter = table and _Cutter(connection, table)
            if not cutter or (newest := cutter.last(None, None)) is None:
                raise AccessError("it has no rows")
            span_s = PIECE_S
            while True:
                piece = cutter.piece(cutter.axis.shifted(newest, -span_s), newest)
                if (span_s := _affordable_s(span_s, piece.stat[0] // _CELL_BYTES)) == 0:
                    return piece


class _Cutter:
    def __init__(self, connection: sa.Connection, table: Table) -> None:
        self._connection, self.table, self.axis = connection, table, table.time_axis
        self._time = table.column(table.time[0])

    def first(self, after: Stamp | None, until: Stamp | None) -> Stamp | None:
        return self._ask(after, until, sa.func.min(self._time))[0]

    def last(self, after: Stamp | None, until: Stamp | None) -> Stamp | None:
        return self._ask(after, until, sa.func.max(self._time))[0]

    def cut(self, after: Stamp, end: Stamp) -> Iterator[Piece]:
        """Pieces that cover this range, up to its end."""
        first = self.first(after, end) if after < end else None
        while first is not None:
            until = min(self._end_from(after, first), end)
            if until <= after:
                raise TimeError("its time column is too coarse for its size; use double precision")
            first = self.first(until, end)
            yield self.piece(after, end if first is None else until)
            after = until

    def piece(self, after: Stamp, until: Stamp) -> Piece:
        table, is_sqlite = self.table, self._connection.dialect.name == "sqlite"
        totals: list[Any] = []
        tallies = []
        for name in table.values:
            column = table.column(name)
            if is_sqlite or layout.is_numeric(table.types[name]):
                number = sa.cast(column, sa.Double)
                ordinary = sa.case((number.between(-_LARGEST_SUMMED, _LARGEST_SUMMED), number))
                totals += [sa.func.count(ordinary), sa.func.sum(ordinary)]
            else:
                totals.append(sa.func.count(column))
                tallies += self._tally(after, until, column)
        # A statement may return only so many columns.
        found = [
            total
            for at in range(0, len(totals), 900)
            for total in self._ask(after, until, sa.func.count(), *totals[at : at + 900])
        ]
        # The last digits of a sum depend on the order in which rows were added.
        text = " ".join([*(f"{total or 0:.12g}" for total in found), *tallies])
        mark = int.from_bytes(hashlib.sha256(text.encode()).digest()[:7])
        mark |= _KNOWS_PASSES * bool(repeated_hours(table, after, until))
        return Piece(table, after, until, (self._cells(found[0]) * _CELL_BYTES, mark))

    def _tally(self, after: Stamp, until: Stamp, column: sa.ColumnClause[Any]) -> list[str]:
        """How often each value occurs in a column that cannot be summed."""
        values = self.table.select_between(after, until, sa.cast(column, layout.TEXT).label("text"))
        text = values.subquery().c.text
        rows = self._connection.execute(sa.select(text, sa.func.count()).group_by(text))
        return sorted(f"{value}:{count}" for value, count in rows)

    def _end_from(self, after: Stamp, first: Stamp) -> Stamp:
        span_s, shorter_s = 0, PIECE_S
        while shorter_s:
            span_s = shorter_s
            reach = self.axis.shifted(first, span_s + 2 * _SHORTEST_S)
            rows, last = self._ask(after, reach, sa.func.count(), sa.func.max(self._time))
            shorter_s = _affordable_s(span_s, self._cells(rows))
        if last < self.axis.shifted(first, span_s + _SHORTEST_S):
            return last
        return self.axis.shifted(first, span_s)

    def _cells(self, rows: int) -> int:
        return rows * len(read_columns(self.table))

    def _ask(self, after: Stamp | None, until: Stamp | None, *what: Any) -> Any:
        return self._connection.execute(self.table.select_between(after, until, *what)).one()


def _narrowed(connection: sa.Connection, table: Table, wanted: Collection[str]) -> Table:
    """As `layout.narrowed`, with the signals as a long table itself spells them."""
    if not table.keys or (newest := _Cutter(connection, table).last(None, None)) is None:
        return layout.narrowed(table, wanted)
    found = layout.find_signals(
        connection, table, wanted, table.time_axis.shifted(newest, -PIECE_S)
    )
    spellings = [text for texts in found.values() for text in texts]
    return layout.narrowed(table, [*wanted, *spellings], set(wanted) - found.keys())


def _affordable_s(span_s: int, cells: int) -> int:
    """A shorter span to try; 0 if this one will do."""
    if cells <= PIECE_CELLS or span_s <= _SHORTEST_S:
        return 0
    return max(int(0.8 * span_s * PIECE_CELLS / cells), _SHORTEST_S)


def _known_pieces(table: Table, known: Mapping[str, Stat]) -> list[Piece]:
    prefix, pieces = _prefix(table), []
    for url, stat in known.items():
        if url.startswith(prefix):
            with suppress(ValueError, ArithmeticError):
                texts = url.removeprefix(prefix).split("..")
                after, until = (table.time_axis.from_text(unquote(text)) for text in texts)
                pieces.append(Piece(table, after, until, stat))
    apart: list[Piece] = []
    for piece in sorted(pieces, key=lambda piece: piece.after):
        if not apart or piece.after >= apart[-1].until:
            apart.append(piece)
    return apart


def _unchanged(
    cutter: _Cutter, known: list[Piece], newest: Stamp, look_back_s: float
) -> list[Piece]:
    if not known:
        return known
    axis, last = cutter.axis, known[-1]
    is_scrap = newest < axis.shifted(last.until, _SHORTEST_S)
    if newest > last.until and (is_scrap or last.stat[0] < _FEWEST_CELLS * _CELL_BYTES):
        known = known[:-1]
    # One row from a clock gone wrong must not carry the look-back into the future.
    tomorrow = axis.at(datetime.now(UTC) + timedelta(days=1))
    ends = [piece.until for piece in (*known, last) if tomorrow is None or piece.until < tomorrow]
    latest = max(ends, default=last.until)
    settled = axis.shifted(latest, -look_back_s)
    # Until the clock has left a repeated hour, new rows may come anywhere in it.
    for hour in repeated_hours(cutter.table, latest, latest):
        settled = min(settled, axis.at(hour.start) or settled)
    return [
        piece
        for piece in known
        if (
            piece.stat[1] & _KNOWS_PASSES
            or not repeated_hours(piece.table, piece.after, piece.until)
        )
        and (piece.until < settled or cutter.piece(piece.after, piece.until).stat == piece.stat)
    ]


def _refuse_unknown_signals(
    connection: sa.Connection, table: Table, wanted: Collection[str]
) -> None:
    if table.keys and (newest := _Cutter(connection, table).last(None, None)) is not None:
        offered = layout.offered_columns(
            connection, table, table.time_axis.shifted(newest, -PIECE_S)
        )
        name = next(iter(wanted))
        raise AccessError(
            f"it has none of the mapped signals, such as {name!r}; {suggest_column(name, offered)}"
        )


@contextmanager
def _naming(database: Database, table: str) -> Iterator[None]:
    try:
        yield
    except ArchiveError as error:
        raise type(error)(f"{database.name}#{table}: {error}") from None
    except (OverflowError, TypeError) as error:
        fault = f"its time column holds a value that is not a time ({error})"
        raise TimeError(f"{database.name}#{table}: {fault}") from None


def _prefix(table: Table) -> str:
    return f"{table.database.name}#{quote(table.full_name, safe='')}/"
