"""Long tables, in which a key column says which signal or device each row belongs to."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_contracts import limits
from data_contracts.channels import standard_unit
from data_contracts.errors import ArchiveError
from data_contracts.formats.base import NO_TIME, Column, Request, Rows
from data_contracts.formats.cell_units import in_one_unit
from data_contracts.formats.headers import named_column
from data_contracts.formats.numbers import is_number, is_quantity
from data_contracts.names import fold
from pcsindy_core.signals import FloatArray, IntArray

# In the order in which they make the best column names.
_KEY_NAMES = (
    r"(point)?tag(name)?|(signal|channel|point|measurement|variable|metric|series)?(name)?",
    r"(measurement)?key",
    r"(pmu|station|device|der|unit|source|sensor|site|inverter)(name)?(?<!^unit)",
    r"(signal|channel|point|measurement|historian|pmu|station|device|der|sensor)?id(code)?",
)
_PIVOT_CELLS = 200_000_000
# A table is sorted by signal if its signals keep their turn for this many rows on average.
_LONG_TURN_ROWS = 20


def find_key_columns(
    columns: Sequence[Column],
    sample: Sequence[Sequence[str]],
    candidates: Sequence[int],
    stamps: Sequence[tuple[str, ...]],
    format_name: str | None,
) -> list[int]:
    """The columns that name a row's signal, best first. A wide table has none."""
    names = {index: fold(columns[index].name).replace(" ", "") for index in candidates}
    named = [i for pattern in _KEY_NAMES for i in candidates if re.fullmatch(pattern, names[i])]
    has_value = any(name in ("value", "val") for name in names.values())
    if named and (has_value or format_name == "long-csv"):
        return named
    # The sample of a table that is sorted by signal shows only one.
    numeric = [index for index in candidates if any(map(is_quantity, sample[index]))]
    if len(numeric) == 1 and any(
        re.match(r"tag|signal|series|metric|variable", names[i]) and _is_text(sample[i])
        for i in named
    ):
        return [index for index in named if index not in numeric]
    repeats = len(stamps) - len(set(stamps))
    if repeats < 0.3 * len(stamps) and format_name != "long-csv":
        return [index for index in named if _is_text(sample[index]) and len({*sample[index]}) > 1]
    return [
        index
        for index in named or [i for i in candidates if _is_text(sample[i])]
        if len(set(sample[index])) > 1
        and len(set(zip(stamps, sample[index], strict=False))) > len(stamps) - repeats / 2
    ] or [index for index in named if len(set(sample[index])) > 1]


def _is_text(cells: Sequence[str]) -> bool:
    return all(cell and not is_number(cell) for cell in cells)


class Pivot:
    """Turns batches of a long table into wide rows."""

    def __init__(
        self, keys: list[int], unit: int | None, fields: Mapping[int, Column], request: Request
    ) -> None:
        self._labels = keys if unit is None else [*keys, unit]
        self._key_count, self._fields, self._request = len(keys), fields, request
        self._signals: dict[tuple[str, ...], int] = {}
        self._offered: dict[Column, tuple[int, int]] = {}
        self._chosen: Mapping[str, Column] = {}
        # Stamps, signals, and for each field its values and then the codes of their cells' units.
        self._held: list[tuple[np.ndarray, ...]] = []
        self._is_by_signal = False

    def add(
        self,
        stamps_ns: IntArray,
        batch: Mapping[int, pa.Array],
        fields: Sequence[tuple[FloatArray, FloatArray | None]],
    ) -> Iterator[Rows]:
        """Wide rows, less those whose signals may go on in a later batch.

        That is the last stamp of a table sorted by time, and all of one sorted by signal.
        """
        if not fields:
            raise ArchiveError("it has a column of signal names, but no column of values")
        if not len(signals := self._signal_numbers(batch)):
            return
        dated = stamps_ns != NO_TIME
        self._request.log.count("rows_without_time_dropped", (~dated & (signals >= 0)).sum())
        turns = int(np.count_nonzero(np.diff(signals)))
        self._is_by_signal |= turns * _LONG_TURN_ROWS < len(signals)
        kept = dated & np.isin(signals, [self._offered[c][0] for c in self._chosen.values()])
        blank = np.zeros(len(kept), np.int8)
        cells = [
            each
            for values, units in fields
            for each in (values, blank if units is None else units.astype(np.int8))
        ]
        self._held.append(tuple(each[kept] for each in (stamps_ns, signals, *cells)))
        held_rows = sum(len(part[0]) for part in self._held)
        if not self._is_by_signal or held_rows * len(fields) > limits.HELD_VALUES:
            yield from self._release(before_last_stamp=True)

    def finish(self, is_cut: bool = False) -> Iterator[Rows]:
        """What was held back. The last stamp of a table that is cut short may lack signals."""
        return self._release(before_last_stamp=is_cut and not self._is_by_signal)

    def _release(self, before_last_stamp: bool) -> Iterator[Rows]:
        if not self._held:
            return
        joined = [np.concatenate(parts) for parts in zip(*self._held, strict=True)]
        end = len(stamps_ns := joined[0])
        if before_last_stamp:
            earlier = np.flatnonzero(stamps_ns != stamps_ns[-1:])
            end = earlier[-1] + 1 if len(earlier) else 0
        self._held = [tuple(each[end:].copy() for each in joined)]
        yield self._widen(*(each[:end] for each in joined))

    def _signal_numbers(self, batch: Mapping[int, pa.Array]) -> IntArray:
        texts = [batch[index].cast(pa.string()).fill_null("") for index in self._labels]
        encoded = pc.binary_join_element_wise(*texts, "\x1f").dictionary_encode()
        known = len(self._signals)
        numbers = []
        for joined in encoded.dictionary.to_pylist():
            labels = tuple(part.strip() for part in joined.split("\x1f"))
            is_named = any(labels[: self._key_count])
            numbers.append(self._signals.setdefault(labels, len(self._signals)) if is_named else -1)
        if len(self._signals) * len(self._fields) > limits.COLUMNS:
            raise ArchiveError(f"it has over the limit of {limits.COLUMNS:,} signals")
        if len(self._signals) > known:
            self._offer()
        return np.array(numbers, np.int64)[encoded.indices.to_numpy()]

    def _offer(self) -> None:
        """Name each signal by its best key, or by all its keys if that one is shared."""
        uses = Counter(labels[0] for labels in self._signals)
        self._offered = {}
        for labels, number in self._signals.items():
            keys = [key for key in labels[: self._key_count] if key]
            joined = ".".join(reversed(keys))
            name = labels[0] if labels[0] and uses[labels[0]] == 1 else joined
            unit = standard_unit(labels[-1]) if len(labels) > self._key_count else None
            for position, field in enumerate(self._fields.values()):
                column = named_column(name)
                # A table of one signal may also be mapped as a wide one.
                lone = [field.name] * (len(self._signals) == 1)
                pairs = (f"{key}.{keys[0]}" for key in keys[1:])
                aliases = (*keys, joined, *pairs, *column.aliases)
                column = replace(column, unit=unit or column.unit, aliases=(*aliases, *lone))
                if len(self._fields) > 1:
                    aliases = (*(f"{alias}.{field.name}" for alias in aliases), field.name)
                    column = Column(f"{name}.{field.name}", field.unit, aliases)
                self._offered[column] = (number, position)
        self._chosen = self._request.select(list(self._offered))

    def _widen(self, stamps_ns: IntArray, signals: IntArray, *cells: np.ndarray) -> Rows:
        wanted = [self._offered[column][0] for column in self._chosen.values()]
        kept = np.flatnonzero(np.isin(signals, wanted))
        kept = kept[np.lexsort((stamps_ns[kept], signals[kept]))]
        stamps_ns, signals = stamps_ns[kept], signals[kept]
        # A signal's nth value at one stamp goes to the nth row of that stamp.
        position = np.arange(len(kept))
        is_new = np.ones(len(kept), bool)
        is_new[1:] = (np.diff(stamps_ns) != 0) | (np.diff(signals) != 0)
        repeat = position - np.maximum.accumulate(np.where(is_new, position, 0))
        distinct, stamp_index = np.unique(stamps_ns, return_inverse=True)
        depth = np.zeros(len(distinct), np.int64)
        np.maximum.at(depth, stamp_index, repeat + 1)
        rows = (np.cumsum(depth) - depth)[stamp_index] + repeat
        if depth.sum() * len(wanted) > _PIVOT_CELLS:
            raise ArchiveError("too many of its signals have stamps of their own; split the file")
        values, columns = {}, {}
        for label, column in self._chosen.items():
            number, field = self._offered[column]
            own = slice(*np.searchsorted(signals, [number, number + 1]))
            values[label] = np.full(depth.sum(), np.nan)
            values[label][rows[own]], columns[label] = in_one_unit(
                cells[2 * field][kept[own]],
                cells[2 * field + 1][kept[own]],
                column,
                self._request.strict,
            )
        return Rows(np.repeat(distinct, depth), values, columns)
