"""Which of a table's columns tell the time."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from data_contracts.errors import TimeError
from data_contracts.formats.base import Column
from data_contracts.formats.numbers import is_number, is_quantity
from data_contracts.formats.options import TimeSpec
from data_contracts.formats.selection import find_columns, suggest_column
from data_contracts.formats.stamps.text import has_clock, has_date, looks_like_stamp
from data_contracts.names import fold
from data_contracts.section import as_list

_TIME_WORDS = (
    r"(utc|gps|unix|epoch|posix|rel(ative)?|elapsed|sim(ulation)?|local)? ?"
    r"(date ?time|time ?stamps?|time|ts|t|zeit(stempel)?|tiempo|temps|tempo|tid|tijd|hora|soc"
    r"|epoch|unix|ticks|seconds|secs?|elapsed|utc|ns|ms|domain|(b:)?tnow|sim ?time)"
)
_TIME_UNITS = r"(utc|unix|epoch|ticks|h(ours)?|min(utes)?|(milli|micro|nano|[mnuμ])?s\w*+)"
_TIME_NAME = re.compile(
    _TIME_WORDS + r"( ?[\[(].*[\])]|( in| en| ?[/,])?((?<=[/,]) ?| )(" + _TIME_UNITS + " ?)+)?"
)
# Words that mark a second clock of the same rows, rather than the time of other signals.
_OTHER_CLOCK = re.compile(r"local|utc|gmt|gps|unix|epoch|elapsed|rec[ev]|arriv|server|creat|updat")
_FRACTION_NAMES = {
    "ms": r"ms|msecs?|milli(sec(ond)?)?s?",
    "us": r"[uμ]s|usecs?|micro(sec(ond)?)?s?",
    "ns": r"ns|nsecs?|nano(sec(ond)?)?s?",
    "fracsec": r"frac ?sec|fraction( of second)?",
}


@dataclass(frozen=True)
class TimeColumns:
    """The columns whose cells, joined, are the stamp; and one that adds parts of a second."""

    stamp: tuple[int, ...]
    name: str = ""
    example: str = ""
    fraction: int | None = None
    fraction_unit: str = ""
    # What the header says below the name, such as a unit.
    description: str = ""

    @property
    def indices(self) -> tuple[int, ...]:
        return self.stamp if self.fraction is None else (*self.stamp, self.fraction)


def find_time_columns(
    columns: Sequence[Column], sample: Sequence[Sequence[str]], spec: TimeSpec, optional: bool
) -> TimeColumns:
    """Those that `spec` names, or else those that look like time. None if rows are counted."""
    names = [fold(column.name) for column in columns]
    stamp = _named(columns, spec) if spec.column else _recognised(names, sample)
    if not stamp:
        if spec.rate_hz or optional:
            return TimeColumns(())
        raise TimeError(
            "no column looks like time; name it with time.column, or if there is none, "
            "set time.start and time.rate_hz"
        )
    is_whole = not any(re.search(r"\d[.,]\d*[1-9]\d*\D*$", cell) for cell in sample[stamp[-1]])
    fraction, unit = None, ""
    for name, pattern in _FRACTION_NAMES.items():
        for index, column_name in enumerate(names):
            if re.fullmatch(pattern, column_name) and index != stamp[0] and fraction is None:
                is_part = index in stamp or (is_whole and _repeats(sample[stamp[-1]]))
                fraction, unit = (index, name) if is_part else (None, "")
    stamp = [index for index in stamp if index != fraction]
    example = " ".join(_example(sample[index]) for index in stamp)
    description = fold(columns[stamp[-1]].description)
    return TimeColumns(tuple(stamp), names[stamp[-1]], example, fraction, unit, description)


def find_own_times(
    columns: Sequence[Column], sample: Sequence[Sequence[str]]
) -> dict[TimeColumns, list[int]]:
    """Each time column with its signals' columns, in a table of series set side by side.

    It is empty for any other table. The time columns must be named alike, and each must stand
    before its signals, or each after them.
    """
    names = [fold(column.name) for column in columns]
    times = [index for index in range(len(columns)) if _is_own_time(names[index], sample[index])]
    if len(times) < 2 or len({frozenset(_OTHER_CLOCK.findall(names[i])) for i in times}) > 1:
        return {}
    if not set.intersection(*({*re.findall(r"[^\W\d]+", names[i])} for i in times)):
        return {}
    dates = [i - 1 for i in times if i and i - 1 not in times and _mostly(has_date, sample[i - 1])]
    filled = [i for i, cells in enumerate(sample) if any(cells) and i not in (*times, *dates)]
    follows = times[-1] > max(filled, default=0)
    edges = [-1, *times] if follows else [-1, *times[1:], len(columns)]
    signals = [[index for index in filled if a < index < b] for a, b in pairwise(edges)]
    if not all(any(_mostly(is_quantity, sample[index]) for index in own) for own in signals):
        return {}
    # A last column of time is more often the end of each row's period.
    if follows and len({*map(len, signals)}) > 1:
        return {}
    found = {}
    for index, own in zip(times, signals, strict=True):
        stamp = (index - 1, index) if index - 1 in dates else (index,)
        example = " ".join(_example(sample[each]) for each in stamp)
        description = fold(columns[index].description)
        found[TimeColumns(stamp, names[index], example, description=description)] = own
    return found


def _is_own_time(name: str, cells: Sequence[str]) -> bool:
    if _mostly(lambda cell: looks_like_stamp(cell) and has_clock(cell), cells):
        return True
    if not re.search(r"\b(time|timestamp|t|zeit|tiempo|temps)(\b|\d)", name):
        return False
    # T is also a temperature, and "run time" a duration.
    numbers = [float(c.replace(",", ".")) for c in cells if re.fullmatch(r"-?\d+[.,]?\d*", c)]
    return sum(b > a for a, b in pairwise(numbers)) > max(0.9 * (len(numbers) - 1), 0)


def _example(cells: Sequence[str]) -> str:
    """The first cell that could be a time, or else the first of any kind."""
    times = (cell for cell in cells if is_number(cell) or looks_like_stamp(cell))
    return next(times, None) or next(filter(None, cells), "")


def is_time_name(name: str) -> bool:
    """Whether it can hardly mean anything else. SOC and `ms` may."""
    name = fold(name)
    return bool(_TIME_NAME.fullmatch(name)) and not re.match(r"soc|[mn]s|sec|utc", name)


def _named(columns: Sequence[Column], spec: TimeSpec) -> list[int]:
    wanted = as_list(spec.column)
    if wanted == [""]:
        return [0]
    found = find_columns(wanted, columns)
    for name in wanted:
        if name not in found:
            raise TimeError(f"time.column {name!r} is not in it; {suggest_column(name, columns)}")
    return [columns.index(found[name]) for name in wanted]


def _repeats(cells: Sequence[str]) -> bool:
    return len(set(cells)) < len(cells)


def _mostly(test: Callable[[str], bool], cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell][:20]
    return 2 * sum(map(test, filled)) > len(filled)


def _recognised(names: Sequence[str], sample: Sequence[Sequence[str]]) -> list[int]:
    stamps = [index for index, cells in enumerate(sample) if _mostly(looks_like_stamp, cells)]
    dates = [index for index in stamps if _mostly(has_date, sample[index])]
    clocks = [index for index in stamps if _mostly(has_clock, sample[index])]
    numbers = [
        index
        for index, name in enumerate(names)
        if _TIME_NAME.fullmatch(name) and _mostly(is_number, sample[index])
    ]
    full = [index for index in dates if index in clocks]
    # A workbook or data frame keeps a date as its midnight.
    moving = [index for index in full if len(set(sample[index])) > 1 or len(sample[index]) == 1]
    only_clocks = [index for index in clocks if index not in dates]
    if moving and not (only_clocks and all(map(_is_midnight, sample[moving[0]]))):
        return [min(moving, key=lambda i: ("utc" not in names[i], -len(set(sample[i]))))]
    if dates and only_clocks:
        return [dates[0], only_clocks[0]]
    if numbers and not any(
        re.fullmatch("|".join(_FRACTION_NAMES.values()), names[i]) for i in numbers if full
    ):
        # SOC is also a battery's state of charge, and T a temperature.
        return [min(numbers, key=lambda i: ("time" not in names[i], len(set(sample[i])) < 2))]
    if full or only_clocks:
        return (full or only_clocks)[:1]
    return next(([i] for i in range(min(len(sample), 2)) if _counts_time(names[i], sample[i])), [])


def _is_midnight(cell: str) -> bool:
    return not cell or bool(re.search(r"00:00:00(\.0*)?$", cell))


def _counts_time(name: str, cells: Sequence[str]) -> bool:
    """Whether a column with no telling name holds epoch numbers, or evenly rising seconds."""
    try:
        values = [float(cell.replace(",", ".")) for cell in cells if cell]
    except ValueError:
        return False
    if not values:
        return False
    middle = sorted(values)[len(values) // 2]
    steps = sorted(abs(b - a) for a, b in pairwise(values))
    usual = steps[len(steps) // 2] if steps else 0
    is_unnamed = bool(re.fullmatch(r"column \d+|unnamed.*|index|index level 0", name))
    if middle > 6e8:
        return is_unnamed or "time" in name
    rises = sum(b > a for a, b in pairwise(values)) > 0.9 * len(steps)
    # A name in any language, with a unit of time.
    has_unit = bool(re.search(r"([\[(]| in | en )m?s[\])]?$", name))
    return (is_unnamed or has_unit or "time" in name) and rises and usual != 1
