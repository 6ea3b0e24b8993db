"""Which of a table's columns hold the time, the signals' names and the values.

Statements are built by SQLAlchemy, with names quoted and values bound. Only names that the
database itself has listed reach one.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import sqlalchemy as sa

from data_contracts import limits
from data_contracts.archive.sql.connecting import Database
from data_contracts.archive.sql.stamps import Stamp, TimeAxis
from data_contracts.archive.waveforms import find_mapped
from data_contracts.errors import AccessError, TimeError
from data_contracts.fleet import Source, as_list
from data_contracts.formats.base import Column
from data_contracts.formats.headers import named_column
from data_contracts.formats.long_layout import find_key_columns
from data_contracts.formats.numbers import is_quantity
from data_contracts.formats.selection import find_columns, suggest_column
from data_contracts.formats.stamps.columns import find_time_columns
from data_contracts.names import fold, unknown_name

_SAMPLE_ROWS = 200
# Oracle takes no text type without a length.
TEXT = sa.String(4000)
_COUNTER_NAME = re.compile(r"(?i)(row_?|record_?)?id|index|seq(uence)?|serial")
# Where a table's row lies in storage, which is the order of insertion until rows are changed.
_PHYSICAL_ORDER = {
    "sqlite": "rowid",
    "postgresql": "(ctid::text::point)[0] * 65536 + (ctid::text::point)[1]",
}


@dataclass(frozen=True)
class Table:
    """What is read of a table. It is wide if it has no `keys`."""

    database: Database
    schema: str | None
    name: str
    types: Mapping[str, Any]
    # How the database itself spells a name, where SQLAlchemy lists it otherwise.
    spellings: Mapping[str, str] = field(default_factory=dict)
    # A column that numbers the rows as they came, or else an expression that does.
    counter: str | None = None
    physical_order: str | None = None
    # The stamp, and perhaps a column of parts of a second.
    time: tuple[str, ...] = ()
    axis: TimeAxis | None = None
    keys: tuple[str, ...] = ()
    values: tuple[str, ...] = ()
    unit: str | None = None
    # Whether a signal's name ends in its value's column, as it must if there are several.
    names_values: bool = False
    # The texts that a key must be among; None for all rows.
    wanted_keys: tuple[str, ...] | None = None
    # Or else among these, without its case, blanks and underscores.
    loose_keys: tuple[str, ...] = ()
    since: Stamp | None = None

    @property
    def full_name(self) -> str:
        return f"{self.schema}.{self.name}" if self.schema else self.name

    @property
    def time_axis(self) -> TimeAxis:
        assert self.axis is not None
        return self.axis

    @property
    def storage_order(self) -> sa.ColumnClause[Any] | None:
        if self.counter:
            return self.column(self.counter)
        return sa.literal_column(self.physical_order) if self.physical_order else None

    def _quoted(self, name: str) -> sa.quoted_name:
        return sa.quoted_name(str(self.spellings.get(name, name)), True)

    def column(self, name: str) -> sa.ColumnClause[Any]:
        return sa.column(self._quoted(name))

    def select(self, *what: Any) -> sa.Select[Any]:
        schema = self.schema and self._quoted(self.schema)
        return sa.select(*what).select_from(sa.table(self._quoted(self.name), schema=schema))

    def select_between(
        self, after: Stamp | None, until: Stamp | None, *what: Any
    ) -> sa.Select[Any]:
        """Of the wanted rows with `after` < time <= `until`. None leaves that end open."""
        time = self.column(self.time[0])
        conditions = [time.is_not(None) if after is None else time > after]
        conditions += [] if until is None else [time <= until]
        conditions += [] if self.since is None else [time >= self.since]
        if not self.keys:
            conditions.append(sa.or_(*(self.column(name).is_not(None) for name in self.values)))
        elif self.wanted_keys is not None:
            conditions += [self._is_wanted(key, self.wanted_keys) for key in self.keys]
        return self.select(*what).where(*conditions)

    def _is_wanted(self, key: str, texts: Sequence[str]) -> sa.ColumnElement[bool]:
        column, kind = self.column(key), self.types[key]
        if isinstance(kind, sa.Integer):
            return column.in_([int(text) for text in texts if re.fullmatch(r"-?\d{1,18}", text)])
        is_text = isinstance(kind, sa.String) and not isinstance(kind, sa.Enum)
        text = column if is_text else sa.cast(column, TEXT)
        loose = sa.func.lower(sa.func.replace(sa.func.replace(text, "_", ""), " ", ""))
        return sa.or_(text.in_(texts), *[loose.in_(self.loose_keys)] * bool(self.loose_keys))

    def signal_name(self, keys: Iterable[Any], value_column: str) -> str:
        """As a long file's signals are named: the device, the signal, then the value's column."""
        parts = [str(key).strip() for key in keys if key is not None][::-1]
        return ".".join(parts + [value_column] * self.names_values)

    def as_source(self) -> dict[str, Any]:
        sql: dict[str, Any] = {"table": self.full_name}
        if self.keys:
            sql["key_column"] = self.keys[0] if len(self.keys) == 1 else list(self.keys)
            sql |= {} if self.names_values else {"value_column": self.values[0]}
        time = {"column": self.time[0] if len(self.time) == 1 else list(self.time)}
        return {"path": self.database.url, "sql": sql, "time": time}


def table_names(connection: sa.Connection, schema: str | None = None) -> list[str]:
    inspector = sa.inspect(connection)
    return sorted([*inspector.get_table_names(schema), *inspector.get_view_names(schema)])


def describe_table(connection: sa.Connection, database: Database, source: Source) -> Table | None:
    """The source's table with all its values; None while it is empty."""
    assert source.sql is not None
    table = _find_table(connection, database, source.sql.table)
    names = list(table.types)
    columns = [named_column(name) for name in names]
    everything = table.select(*map(table.column, names)).limit(_SAMPLE_ROWS)
    if not (rows := connection.execute(everything).all()):
        return None
    found = find_time_columns(columns, _as_text(rows), source.time, optional=False)
    if len(found.stamp) != 1:
        raise TimeError("one column must hold both date and time; name it with time.column")
    time = table.column(time_name := names[found.stamp[0]])
    newest = everything.where(time.is_not(None)).order_by(time.desc())
    if not (rows := connection.execute(newest).all()):
        return None
    sample = _as_text(rows)
    axis = TimeAxis.of(time_name, rows[len(rows) // 2][found.stamp[0]], source.time)
    others = [index for index in range(len(names)) if index not in found.indices]
    keys = _named(as_list(source.sql.key_column), names, "sql.key_column")
    if not keys:
        stamps = list(zip(*(sample[index] for index in found.indices), strict=True))
        form = "long-csv" if source.sql.value_column else None
        candidates = [index for index in others if names[index] != table.counter]
        keys = [names[i] for i in find_key_columns(columns, sample, candidates, stamps, form)]
    counters = [table.counter] + [
        names[i]
        for i in others
        if _COUNTER_NAME.fullmatch(names[i])
        and is_numeric(table.types[names[i]])
        and len(set(sample[i])) == len(rows)
    ]
    counter = next((name for name in counters if name not in (None, time_name, *keys)), None)
    numbers = [
        names[i]
        for i in others
        if names[i] not in keys
        and (is_numeric(table.types[names[i]]) or _may_be_values(sample[i], names[i]))
    ]
    since = source.sql.since and axis.at(source.sql.since)
    if source.sql.since and since is None:
        raise TimeError("sql.since needs times that carry their date")
    times = tuple(names[index] for index in found.indices)
    table = replace(
        table, time=times, axis=axis, values=tuple(numbers), since=since, counter=counter
    )
    if keys:
        table = _long(table, keys, source.sql.value_column)
    if not table.values:
        raise AccessError("it has no column of numbers beside the time")
    return table


def narrowed(table: Table, wanted: Collection[str], loose: Collection[str] = ()) -> Table:
    """The table without the columns and rows that the fleet file does not map.

    The signals named in `loose` may be spelled otherwise, which costs the database more.
    """
    if table.keys:
        fields = [
            name for name in table.values if any(fold(w).endswith(f".{fold(name)}") for w in wanted)
        ]
        texts = tuple(sorted({part for name in wanted for part in _dotted_parts(name)}))
        values = tuple(fields) if table.names_values and fields else table.values
        folded = {fold(part).replace(" ", "") for name in loose for part in _dotted_parts(name)}
        return replace(table, values=values, wanted_keys=texts, loose_keys=tuple(sorted(folded)))
    by_column = {named_column(name): name for name in table.types if name not in table.time}
    chosen = {by_column[column] for column in find_mapped(wanted, list(by_column)).values()}
    if not chosen:
        name = next(iter(wanted), "")
        raise AccessError(
            f"it has none of the mapped columns, such as {name!r}; "
            f"{suggest_column(name, by_column)} For a long table, set sql.key_column"
        )
    return replace(table, values=tuple(name for name in table.types if name in chosen))


def offered_columns(connection: sa.Connection, table: Table, after: Stamp | None) -> list[Column]:
    """All that a fleet file could map: the columns, or the signals that have a row since."""
    if not table.keys:
        return [named_column(name) for name in table.types if name not in table.time]
    return list(_signals(connection, replace(table, wanted_keys=None), after))


def find_signals(
    connection: sa.Connection, table: Table, wanted: Collection[str], after: Stamp | None
) -> dict[str, tuple[str, ...]]:
    """For each name that a signal since `after` answers to, as in a file: its name and keys."""
    signals = _signals(connection, replace(table, wanted_keys=None), after)
    found = find_mapped(wanted, list(signals))
    return {name: (column.name, *signals[column]) for name, column in found.items()}


def signals_among(connection: sa.Connection, table: Table, names: Iterable[str]) -> set[str]:
    """Those of these signals that have a row."""
    found: set[str] = set()
    for name in names:
        own = narrowed(table, [name], [name])
        found.update(find_mapped([name], list(_signals(connection, own, None, _SAMPLE_ROWS))))
    return found


def _signals(
    connection: sa.Connection, table: Table, after: Stamp | None, rows: int = 0
) -> dict[Column, list[str]]:
    """Each signal with its keys as they are stored; of the first `rows` only, if given."""
    query = table.select_between(after, None, *map(table.column, table.keys))
    query = query.limit(rows) if rows else query.distinct().limit(limits.COLUMNS)
    return {
        named_column(table.signal_name(keys, value)): [str(key) for key in keys]
        for keys in connection.execute(query).all()
        for value in table.values
    }


def is_numeric(kind: Any) -> bool:
    return isinstance(kind, sa.Integer | sa.Numeric | sa.Float)


def _find_table(connection: sa.Connection, database: Database, name: str) -> Table:
    inspector, dialect = sa.inspect(connection), connection.dialect
    schema, _, inner = name.partition(".")
    is_qualified = bool(inner) and _spelling(dialect, schema) in (
        _spelling(dialect, each) for each in inspector.get_schema_names()
    )
    for owner, own in [(None, name), *[(schema, inner)] * is_qualified]:
        if inspector.has_table(own, owner):
            types = {c["name"]: c["type"] for c in inspector.get_columns(own, owner)}
            primary = inspector.get_pk_constraint(own, owner)["constrained_columns"]
            is_counter = len(primary) == 1 and isinstance(types[primary[0]], sa.Integer)
            has_places = own in inspector.get_table_names(owner) and (
                dialect.name != "sqlite"
                or inspector.get_table_options(own, owner).get("sqlite_with_rowid", True)
            )
            return Table(
                database,
                owner,
                own,
                {str(column): kind for column, kind in types.items()},
                {str(n): _spelling(dialect, n) for n in filter(None, (owner, own, *types))},
                counter=primary[0] if is_counter else None,
                physical_order=_PHYSICAL_ORDER.get(dialect.name) if has_places else None,
            )
    choices = table_names(connection)
    choices += [f"{schema}.{t}" for t in table_names(connection, schema)] if is_qualified else []
    raise AccessError(unknown_name(name, choices[:200], "table"))


def _spelling(dialect: sa.Dialect, name: str) -> str:
    """SQLAlchemy lists in lower case the names that Oracle and its like have folded to upper."""
    return str(dialect.denormalize_name(name) if dialect.requires_name_normalize else name)


def _long(table: Table, keys: Sequence[str], value_column: str | None) -> Table:
    names = list(table.types)
    called_value = [name for name in names if re.fullmatch(r"(?i)val(ue)?", name)]
    values = _named(as_list(value_column), names, "sql.value_column") or called_value[:1]
    units = [name for name in names if re.fullmatch(r"(?i)units?", name) and name not in keys]
    return replace(
        table,
        keys=tuple(keys),
        values=tuple(values) or table.values,
        unit=units[0] if units and values else None,
        names_values=not values,
    )


def _named(wanted: Sequence[str], names: Sequence[str], key: str) -> list[str]:
    columns = [Column(name) for name in names]
    found = find_columns(wanted, columns)
    for name in wanted:
        if name not in found:
            raise AccessError(f"{key} {name!r} is not in it; {suggest_column(name, columns)}")
    return [found[name].name for name in wanted]


def _may_be_values(cells: Sequence[str], name: str) -> bool:
    """Numbers kept as text, or a STAT word in hexadecimal."""
    return any(map(is_quantity, cells)) or bool(re.search(r"(?i)stat(us)?$", name))


def _dotted_parts(name: str) -> set[str]:
    """Each text that a key in this name may be, since keys may hold dots themselves."""
    words = name.split(".")
    return {".".join(words[a:b]) for a in range(len(words)) for b in range(a + 1, len(words) + 1)}


def _as_text(rows: Sequence[Sequence[Any]]) -> list[list[str]]:
    return [
        ["" if cell is None else str(cell) for cell in cells] for cells in zip(*rows, strict=True)
    ]
