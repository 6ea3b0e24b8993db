"""A range of a table's rows as Parquet, which the readers of files then take in."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from data_contracts.archive.sql.layout import Table
from data_contracts.archive.sql.repeated_hour import in_utc, refuse_unstated_zone, repeated_hours
from data_contracts.archive.sql.stamps import Stamp


def read_columns(table: Table) -> list[str]:
    return [*table.time, *table.keys, *table.values, *filter(None, [table.unit])]


def fetch_parquet(table: Table, after: Stamp, until: Stamp) -> bytes:
    """Wide as it is; long with the columns tag and value, by which a long file is known."""
    names, hours = read_columns(table), repeated_hours(table, after, until)
    position = table.storage_order if hours else None
    query = table.select_between(after, until, *map(table.column, names))
    query = query if position is None else query.add_columns(position.label("stored_at"))
    with table.database.connect() as connection:
        rows = connection.execute(query.order_by(*map(table.column, table.time + table.keys))).all()
        by_column = list(zip(*rows, strict=True)) if rows else [()] * len(names)
        cells = dict(zip(names, by_column, strict=False))
        stamps = cells[table.time[0]]
        keys = list(zip(*(cells[name] for name in table.keys), strict=True)) or [()] * len(rows)
        columns = {name: _array(cells[name]) for name in table.time}
        refuse_unstated_zone(connection, table, stamps, keys)
        if hours and rows:
            positions = range(len(rows)) if position is None else by_column[-1]
            columns[table.time[0]] = in_utc(connection, table, hours, stamps, keys, positions)
    if table.keys:
        each_row = np.repeat(np.arange(len(rows)), len(table.values))
        columns = {name: column.take(each_row) for name, column in columns.items()}
        tags = {key: [table.signal_name(key, value) for value in table.values] for key in set(keys)}
        columns["tag"] = pa.array([tag for key in keys for tag in tags[key]], pa.string())
        by_row = zip(*(cells[name] for name in table.values), strict=True)
        columns["value"] = _numbers([cell for row in by_row for cell in row])
        if table.unit:
            columns["unit"] = _texts(cells[table.unit])
    else:
        columns |= {name: _numbers(cells[name]) for name in table.values}
    buffer = pa.BufferOutputStream()
    fetched = pa.table(columns)
    pq.write_table(fetched.sort_by(table.time[0]) if hours and rows else fetched, buffer)
    return buffer.getvalue().to_pybytes()


def _array(cells: Sequence[Any]) -> pa.Array:
    # As text, a Decimal keeps the digits that a float would lose.
    if cells and isinstance(cells[0], Decimal):
        return _texts(cells)
    try:
        array = pa.array(cells)
    except (pa.ArrowException, OverflowError):  # SQLite lets a column mix types
        return _texts(cells)
    is_zoned = pa.types.is_timestamp(array.type) and array.type.tz
    return array.cast(pa.timestamp("us", "UTC")) if is_zoned else array


def _numbers(cells: Sequence[Any]) -> pa.Array:
    try:
        return pa.array(cells, pa.float64())
    except (pa.ArrowException, OverflowError):
        return _texts(cells)


def _texts(cells: Sequence[Any]) -> pa.Array:
    return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())
