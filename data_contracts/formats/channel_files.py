"""Reads the files of a device's phases side by side, for channels that need several of them."""

from collections.abc import Iterator, Sequence

import numpy as np

from data_contracts.formats.base import Rows, concatenate


def side_by_side(readers: Sequence[Iterator[Rows]]) -> Iterator[Rows]:
    """Wide rows from readers that each run forward in time, holding one batch of each."""
    active = dict(enumerate(readers))
    held: dict[int, Rows] = {}
    behind = list(active)
    while active:
        for index in behind:
            rows = next(filter(len, active[index]), None)
            if rows is None or not rows.values:
                del active[index]
            else:
                held[index] = concatenate([held[index], rows]) if index in held else rows
        # Up to here, every reader has given all that it has.
        ends = {index: held[index].stamps_ns[-1] for index in active}
        horizon_ns = min(ends.values(), default=np.iinfo(np.int64).max)
        behind = [index for index, end_ns in ends.items() if end_ns == horizon_ns]
        if held:
            yield _aligned([rows.take(rows.stamps_ns <= horizon_ns) for rows in held.values()])
        held = {index: rows.take(rows.stamps_ns > horizon_ns) for index, rows in held.items()}


def _aligned(parts: Sequence[Rows]) -> Rows:
    columns = {label: column for part in parts for label, column in part.columns.items()}
    if all(np.array_equal(part.stamps_ns, parts[0].stamps_ns) for part in parts):
        values = {label: column for part in parts for label, column in part.values.items()}
        return Rows(parts[0].stamps_ns, values, columns)
    stamps_ns = np.unique(np.concatenate([part.stamps_ns for part in parts]))
    values = {label: np.full(len(stamps_ns), np.nan) for label in columns}
    for part in parts:
        for label, column in part.values.items():
            values[label][np.searchsorted(stamps_ns, part.stamps_ns)] = column
    return Rows(stamps_ns, values, columns)
