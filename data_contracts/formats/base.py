"""What every reader is given, and the one shape that it gives back."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import IO

import numpy as np

from data_contracts.formats.options import ReadOptions
from pcsindy_core.signals import FloatArray, IntArray

NO_TIME = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Content:
    """A file's bytes, decompressed. `name` is its path, without any .gz."""

    name: str
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    companions: Sequence["Content"] = ()


@dataclass(frozen=True)
class Column:
    """A column as the file describes it. A fleet file may also call it by an alias."""

    name: str
    unit: str | None = None
    aliases: tuple[str, ...] = ()
    # The channel that the format itself says this is.
    channel: str | None = None
    # The transformer's ratio, where the file says that its values are secondary.
    to_primary: float = 1.0
    # A factor that its values include, and that a `scale` in the fleet file takes the place of.
    stated_scale: float = 1.0
    # What its other header rows say.
    description: str = ""
    # How it behaves between rows, if known: smooth, held, bits, or an angle in deg or rad.
    kind: str | None = None
    # How long after its row's time a waveform was sampled.
    skew_s: float = 0.0
    # Whether its cells carry their own units, and were converted to `unit`.
    has_units_in_cells: bool = False
    # For a part of a waveform's phasor: the waveform.
    waveform: "Column | None" = None


@dataclass(frozen=True)
class Rows:
    """Rows in the file's order, with its values. `values` and `columns` are keyed by label."""

    stamps_ns: IntArray
    values: Mapping[str, FloatArray]
    columns: Mapping[str, Column]
    declared_rate_hz: float | None = None

    def __len__(self) -> int:
        return len(self.stamps_ns)

    def take(self, index: np.ndarray | slice) -> "Rows":
        values = {label: column[index] for label, column in self.values.items()}
        return Rows(self.stamps_ns[index], values, self.columns, self.declared_rate_hz)


@dataclass
class ReadLog:
    """What reading found out, beside the rows."""

    format: str = ""
    repairs: Counter[str] = field(default_factory=Counter)
    damage: str | None = None
    # What someone who inspects the file should know.
    notes: list[str] = field(default_factory=list)
    time_columns: tuple[str, ...] = ()
    # False if times count from an unknown moment.
    dated: bool = True
    nominal_frequency_hz: float | None = None
    holds_waveforms: bool = False
    # Whether further columns may turn up after the first rows.
    columns_may_grow: bool = False

    def count(self, repair: str, number: int | np.integer = 1) -> None:
        if number:
            self.repairs[repair] += int(number)


@dataclass(frozen=True)
class Request:
    """How to read. `select` is shown the file's columns, and labels those that are wanted."""

    source: ReadOptions
    select: Callable[[Sequence[Column]], Mapping[str, Column]]
    log: ReadLog = field(default_factory=ReadLog)
    # The labels of STAT words, with the unit bits or hex, and of breakers' states, with pu.
    status_units: Mapping[str, str] = field(default_factory=dict)
    # Whether a selected column must hold numbers.
    strict: bool = True
    # Give every row NO_TIME, to see the values of a file whose time cannot be read.
    ignore_time: bool = False


@dataclass(frozen=True)
class Format:
    """`recognises` and `refusal` are given the first bytes."""

    # The values of a source's `format`, each with its other spellings.
    names: Mapping[str, str]
    recognises: Callable[[Content, bytes], bool]
    read: Callable[[Content, Request], Iterator[Rows]]
    # Why a file that no format recognises cannot be read, if it is a relative of this one.
    refusal: Callable[[Content, bytes], str | None] = lambda content, head: None
    needs_companions: bool = False


def concatenate(parts: Sequence[Rows]) -> Rows:
    """One after the other, with NaN where a part lacks a column."""
    if len(parts) == 1:
        return parts[0]
    columns = {label: column for part in parts for label, column in part.columns.items()}
    values = {
        label: np.concatenate(
            [
                part.values[label] if label in part.values else np.full(len(part), np.nan)
                for part in parts
            ]
        )
        for label in columns
    }
    stamps_ns = np.concatenate([part.stamps_ns for part in parts])
    return Rows(stamps_ns, values, columns, parts[0].declared_rate_hz)


def with_held(rows: Rows, labels: Collection[str]) -> Rows:
    """The rows, with these columns marked as keeping their value from one row to the next."""
    held = {label: replace(c, kind="held") for label, c in rows.columns.items() if label in labels}
    return replace(rows, columns={**rows.columns, **held})


def distinct_columns(columns: Sequence[Column]) -> list[Column]:
    """Number the names that repeat, so that asking for the bare name is found to be ambiguous."""
    totals, seen = Counter(column.name for column in columns), Counter[str]()
    distinct = []
    for column in columns:
        seen[column.name] += 1
        if totals[column.name] > 1:
            name, aliases = f"{column.name} #{seen[column.name]}", (column.name, *column.aliases)
            column = replace(column, name=name, aliases=aliases)
        distinct.append(column)
    return distinct
