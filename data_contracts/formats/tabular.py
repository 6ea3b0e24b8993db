"""From a table with a time column, wide or long, to rows. CSV, Parquet and xlsx share this."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from data_contracts.errors import TruncatedError
from data_contracts.formats import headers
from data_contracts.formats.base import NO_TIME, Column, Request, Rows
from data_contracts.formats.cell_units import in_one_unit
from data_contracts.formats.long_layout import Pivot, find_key_columns
from data_contracts.formats.numbers import (
    is_quantity,
    to_floats,
    to_shares,
    to_status_words,
    without_units,
)
from data_contracts.formats.stamps.clock import Clock
from data_contracts.formats.stamps.columns import TimeColumns, find_own_times, find_time_columns
from pcsindy_core.signals import FloatArray, IntArray

Batch = Mapping[int, pa.Array]


@dataclass(frozen=True)
class Table:
    """`sample` has each column's first cells as text. `batches` reads columns by their index."""

    name: str
    columns: Sequence[Column]
    sample: Sequence[Sequence[str]]
    batches: Callable[[Mapping[int, pa.DataType]], Iterator[Batch]]
    decimal: str
    has_header: bool = True
    is_jsis: bool = False
    # The columns that name a row's signal, where the format says which they are.
    keys: Sequence[int] = ()


def read_table(table: Table, request: Request) -> Iterator[Rows]:
    is_stated = request.source.time.column or request.source.format == "long-csv"
    own_times = {} if is_stated else find_own_times(table.columns, table.sample)
    if own_times and not request.ignore_time:
        return _rows_at_own_times(table, request, own_times)
    time = find_time_columns(table.columns, table.sample, request.source.time, request.ignore_time)
    if table.has_header:
        request.log.time_columns = tuple(table.columns[index].name for index in time.indices)
    clock = Clock(time, request, table.name, table.decimal, table.is_jsis)
    others = [index for index in range(len(table.columns)) if index not in time.indices]
    stamps = list(zip(*(table.sample[index] for index in time.indices), strict=False))
    keys = list(table.keys) or find_key_columns(
        table.columns, table.sample, others, stamps, request.source.format
    )
    if keys and not request.ignore_time:
        return _long_rows(table, request, clock, keys, others)
    return _wide_rows(table, request, clock, others)


def _wide_rows(table: Table, request: Request, clock: Clock, others: list[int]) -> Iterator[Rows]:
    offered = {
        headers.with_partitions(table.columns[index], table.name): index
        for index in others
        if any(table.sample[index]) or table.columns[index].name != headers.unnamed(index)
    }
    if len(offered) == 1:
        [(column, index)] = offered.items()
        offered = {_only_column(column, table, request): index}
    chosen = request.select(list(offered))
    types = {offered[column]: _cell_type(label, request) for label, column in chosen.items()}
    for batch in table.batches(types | clock.cell_types or {0: pa.string()}):
        cells = {label: batch[offered[column]] for label, column in chosen.items()}
        yield _rows(clock.stamps(batch), cells, chosen, table, request)


def _rows_at_own_times(
    table: Table, request: Request, own_times: Mapping[TimeColumns, list[int]]
) -> Iterator[Rows]:
    """The series take turns, so that each gets its own grid. Those with equal stamps share rows."""
    log = request.log
    log.time_columns = tuple(table.columns[i].name for time in own_times for i in time.stamp)
    log.notes.append("its signals have time columns of their own; time.column names one for all")
    log.columns_may_grow = True
    offered = {table.columns[index]: index for own in own_times.values() for index in own}
    chosen = request.select(list(offered))
    types = {offered[column]: _cell_type(label, request) for label, column in chosen.items()}
    series = {}
    for time, indices in own_times.items():
        if own := {label: column for label, column in chosen.items() if offered[column] in indices}:
            clock = Clock(time, request, table.name, table.decimal, table.is_jsis)
            series[clock] = own
            types |= clock.cell_types
    for batch in table.batches(types) if series else ():
        by_stamps: dict[bytes, dict[str, Column]] = {}
        for clock, own in series.items():
            by_stamps.setdefault(clock.stamps(batch).tobytes(), {}).update(own)
        for stamps, own in by_stamps.items():
            cells = {label: batch[offered[column]] for label, column in own.items()}
            rows = _rows(np.frombuffer(stamps, np.int64), cells, own, table, request)
            # A shorter series ends in empty cells.
            is_empty = np.isnan([*rows.values.values()]).all(axis=0)
            yield rows.take((rows.stamps_ns != NO_TIME) | ~is_empty)


def _only_column(column: Column, table: Table, request: Request) -> Column:
    """A file with one channel lends it its name."""
    of_file = headers.column_of_file(table.name)
    if table.has_header and not re.fullmatch(r"(?i)val(ue)?s?|data", column.name):
        return replace(column, aliases=(*column.aliases, of_file.name))
    if request.log.format == "csv":
        request.log.format = "channel-csv"
    return replace(of_file, aliases=(*of_file.aliases, column.name, *column.aliases, "value"))


def _long_rows(
    table: Table, request: Request, clock: Clock, keys: list[int], others: list[int]
) -> Iterator[Rows]:
    if request.log.format == "csv":
        request.log.format = "long-csv"
    request.log.columns_may_grow = True
    rest = {index: table.columns[index] for index in others if index not in keys}
    numeric = {i: c for i, c in rest.items() if any(map(is_quantity, table.sample[i]))}
    # The first signal of a table may hold words, or nothing.
    named = {i: c for i, c in (numeric or rest).items() if re.fullmatch(r"(?i)_?val(ue)?", c.name)}
    fields = named or numeric
    units = [index for index in others if re.fullmatch(r"(?i)units?", table.columns[index].name)]
    pivot = Pivot(keys, units[0] if units else None, fields, request)
    types = dict.fromkeys([*keys, *units], pa.string()) | dict.fromkeys(fields, pa.float64())
    to_values = to_shares if "pu" in request.status_units.values() else to_floats
    try:
        for batch in table.batches(types | clock.cell_types):
            values = []
            for index, column in fields.items():
                cells, units_in_cells = without_units(batch[index])
                values.append(
                    (to_values(cells, table.decimal, column.name, request.log), units_in_cells)
                )
            yield from pivot.add(clock.stamps(batch), batch, values)
    except TruncatedError:
        yield from pivot.finish(is_cut=True)
        raise
    yield from pivot.finish()


def _status_unit(label: str, request: Request) -> str | None:
    is_named_so = not request.strict and re.search(r"(?i)(?<![a-z])stat(us)?$", label)
    return request.status_units.get(label, "bits" if is_named_so else None)


def _cell_type(label: str, request: Request) -> pa.DataType:
    return pa.string() if _status_unit(label, request) else pa.float64()


def _rows(
    stamps_ns: IntArray,
    cells: Mapping[str, pa.Array],
    chosen: Mapping[str, Column],
    table: Table,
    request: Request,
) -> Rows:
    values, columns = {}, {}
    for label, column in chosen.items():
        is_word = _status_unit(label, request) in ("bits", "hex")
        bare, units = (cells[label], None) if is_word else without_units(cells[label])
        numbers = _values(bare, label, table, request)
        values[label], columns[label] = in_one_unit(numbers, units, column, request.strict)
    return Rows(stamps_ns, values, columns)


def _values(cells: pa.Array, label: str, table: Table, request: Request) -> FloatArray:
    if (unit := _status_unit(label, request)) == "pu":
        return to_shares(cells, table.decimal, label, request.log)
    if pa.types.is_temporal(cells.type):
        return np.full(len(cells), np.nan)
    if unit:
        values = to_status_words(cells, unit, label, request.log)
    else:
        values = to_floats(cells, table.decimal, label, request.log if request.strict else None)
    # Without a fleet file, a column of nothing but words may be a breaker's.
    if not request.strict and np.isnan(values).all():
        return to_shares(cells, table.decimal, label, None)
    return values
