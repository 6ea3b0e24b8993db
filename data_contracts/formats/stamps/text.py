"""Dates and times written as text."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from data_contracts.errors import TimeError
from data_contracts.formats.base import NO_TIME, ReadLog
from data_contracts.formats.numbers import cast_or_fail_early
from pcsindy_core.signals import NS_PER_S, BoolArray, IntArray

# English, Spanish, Portuguese, French, German, Italian, Dutch and Nordic names, by their start.
_MONTHS = (
    "jan ene gen", "feb fev", "mar mrz mrt maa maer", "apr abr avr", "may mai mag mei maj",
    "jun juin giu", "jul juil lug", "aug ago aou", "sep set", "oct okt out ott", "nov",
    "dec dez dic des",
)  # fmt: skip
_WORD = r"[^\W\d_]{3,10}\.?"
_DATE = re.compile(
    rf"(?<![\d.])(?:\d{{1,4}}([-/.])\s?\d{{1,2}}\1\s?\d{{1,4}}"
    rf"|\d{{1,4}}(?:st|nd|rd|th)?[-/. ]*(?:de )?{_WORD}[-/., ]*(?:de )?\d{{2,4}}"
    rf"|{_WORD}[-/ ]+\d{{1,2}}(?:st|nd|rd|th)?[-/, ]+\d{{2,4}}|(?:19|20)\d{{6}}(?=[T _]))"
)
_CLOCK = re.compile(r"\d:\d\d|\d[T_ ]\d{6}(?!\d)|\d{4} \d\d\.\d\d\.\d\d")
_PARTS = (
    r"^(?P<minute>.*?\d{1,2}:\d{1,2})(?::(?P<second>\d{1,2})(?:[.,:](?P<fraction>\d*))?)?"
    r"(?P<tail>.*)$"
)
_MINUTE = re.compile(r"(.*?)[T_ ,:-]*(\d{1,2}):(\d{1,2})\|\s*(?:([ap])\.? ?m\b\.?)?\s*(.*)", re.I)
_ZONE = re.compile(
    r"(?:z|utc|gmt)?\s*(?:([+-])(\d{1,2}):?(\d\d)?)?(?:\s*\[.*\]| [a-z]{3,4})?", re.I
)
_UNAMBIGUOUS_ZONES_H = {
    "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "WET": 0, "WEST": 1, "EDT": -4, "EST": -5,
    "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8, "JST": 9, "AEST": 10, "AEDT": 11,
}  # fmt: skip
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_DAY_S = 86_400


def has_date(cell: str) -> bool:
    match = _DATE.search(cell)
    word = match and re.search(r"[^\W\d_]{3,}", match[0])
    return bool(match) and (not word or _month(word[0]) is not None)


def has_clock(cell: str) -> bool:
    return bool(_CLOCK.search(cell))


def looks_like_stamp(cell: str) -> bool:
    """Whether the cell is a date, a time of day or both, and little else."""
    if len(cell) > 60 or not re.match(rf"['\"]?(?:{_WORD},? ){{0,2}}\d|{_WORD}-\d", cell):
        return False
    if re.search(r"[;|\t]|,.*,.*,|:\d\d\.\d+[, ]-?\d+\.\d", cell):
        return False
    return has_date(cell) or bool(re.match(r"\d{1,2}:\d\d", cell))


@dataclass(frozen=True)
class WallTimes:
    """Nanoseconds from 1970: in UTC where `zoned`, else as the wall clock showed them."""

    ns: IntArray
    zoned: BoolArray | bool
    dated: bool = True


@dataclass(frozen=True)
class _Minute:
    # One reading of the date, or two: day first, then month first. None where it does not exist.
    days: tuple[int | None, ...]
    seconds: int
    zoned: bool
    text: str


class TextStamps:
    """Parses one file's stamps, and remembers the order of day and month once it is proven."""

    def __init__(self, time_format: str | None, log: ReadLog) -> None:
        self._pattern = time_format if time_format and "%" in time_format else None
        self._order = {"day_first": 0, "month_first": 1}.get(time_format or "")
        self._log = log

    def parse(self, cells: pa.Array) -> WallTimes:
        if self._pattern:
            return self._by_pattern(cells, self._pattern)
        return _as_iso(cells) or self._by_parts(cells)

    def _by_pattern(self, cells: pa.Array, pattern: str) -> WallTimes:
        texts = pc.utf8_trim_whitespace(cells).to_pandas()
        zoned = "%z" in pattern or "%Z" in pattern
        try:
            times = pd.to_datetime(texts, format=pattern, errors="coerce", utc=True)
            # Exporters leave out the fraction on whole seconds.
            if times.isna().any() and re.search(r"[.,]%f", pattern):
                whole = re.sub(r"[.,]%f", "", pattern)
                again = pd.to_datetime(texts, format=whole, errors="coerce", utc=True)
                times = (
                    again.where(times.isna(), times) if times.isna().all() else times.fillna(again)
                )
        except (ValueError, re.error) as error:
            raise TimeError(f"time.format {pattern!r} is not a valid pattern ({error})") from None
        dated = bool(re.search("%[Yycxs]", pattern))
        if not dated:
            times += pd.Timestamp(1970, 1, 1) - pd.Timestamp(1900, 1, 1)
        times = times.where(times.dt.year.between(1900, 2200)).dt.tz_localize(None)
        return WallTimes(times.dt.as_unit("ns").to_numpy().view(np.int64), zoned, dated)

    def _by_parts(self, cells: pa.Array) -> WallTimes:
        """Each distinct minute is parsed once in Python; the seconds are parsed by Arrow."""
        keys, within_ns = _split_plainly(cells) or _split_by_regex(cells)
        encoded = keys.fill_null("").dictionary_encode()
        index = encoded.indices.to_numpy()
        minutes = [_parse_minute(key) for key in encoded.dictionary.to_pylist()]
        counts = np.bincount(index, minlength=len(minutes))
        dated = any(minute and minute.days for minute in minutes)
        order = self._day_order(minutes, counts)
        starts_ns = np.array([_start_ns(minute, order, dated) for minute in minutes], np.int64)
        zoned = np.array([bool(minute and minute.zoned) for minute in minutes])[index]
        known = starts_ns[index] != NO_TIME
        is_leap = known & (within_ns >= 60 * NS_PER_S)
        # A stamp rounded up to :60.000 is simply the next minute.
        if is_leap.sum() > (within_ns[is_leap] == 60 * NS_PER_S).sum():
            self._log.count("leap_second_rows_dropped", is_leap.sum())
            self._log.count("rows_without_time_dropped", -is_leap.sum())
            known &= ~is_leap
        return WallTimes(np.where(known, starts_ns[index] + within_ns, NO_TIME), zoned, dated)

    def _day_order(self, minutes: Sequence[_Minute | None], counts: IntArray) -> int:
        """0 for day first, 1 for month first."""
        weighted = [(m, n) for m, n in zip(minutes, counts, strict=True) if m and len(m.days) == 2]
        # A few stray rows prove nothing about the rest.
        enough = 0.02 * sum(count for _, count in weighted)
        invalid = [sum(n for m, n in weighted if m.days[order] is None) for order in (0, 1)]
        open_ = [(m, n) for m, n in weighted if None not in m.days and m.days[0] != m.days[1]]
        if self._order is not None:
            if invalid[self._order] > max(enough, invalid[1 - self._order]):
                example = next(m.text for m, _ in weighted if m.days[self._order] is None)
                name = ("day_first", "month_first")[self._order]
                raise TimeError(f"the date {example!r} is not {name}; correct time.format")
        elif abs(invalid[0] - invalid[1]) > enough:
            self._order = int(invalid[0] > invalid[1])
        elif sum(count for _, count in open_) > enough:
            self._order = _continuous_order([m for m, _ in weighted], open_[0][0].text)
        return self._order or 0


def _continuous_order(minutes: Sequence[_Minute], example: str) -> int:
    """The only order in which the recording runs on through midnight."""
    crossings = [0, 0]
    for before, after in pairwise(minutes):
        for order in (0, 1):
            first, second = before.days[order], after.days[order]
            if first is not None and second is not None and first != second:
                step_s = (second - first) * _DAY_S + after.seconds - before.seconds
                crossings[order] += abs(step_s) <= 3600
    if bool(crossings[0]) == bool(crossings[1]):
        raise TimeError(
            f"the date {example!r} is ambiguous: it could be day first or month first; "
            "set the source's time.format to day_first or month_first"
        )
    return int(bool(crossings[1]))


def _as_iso(cells: pa.Array) -> WallTimes | None:
    for zone in (None, "UTC"):
        try:
            times = cast_or_fail_early(cells, pa.timestamp("ns", zone))
        except pa.ArrowInvalid:
            continue
        return WallTimes(times.cast(pa.int64()).fill_null(NO_TIME).to_numpy(), zone is not None)
    return None


def _split_plainly(cells: pa.Array) -> tuple[pa.Array, IntArray] | None:
    """The quick way, for stamps that all end in :SS or :SS.fff."""
    if cells.null_count or not re.search(r"\d:\d\d:\d\d(\.\d+)?$", cells[0].as_py()):
        return None
    pieces = pc.split_pattern(cells, ":", max_splits=1, reverse=True).flatten()
    if len(pieces) != 2 * len(cells):
        return None
    rows = np.arange(0, len(pieces), 2)
    try:
        seconds = pieces.take(rows + 1).cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    if not ((seconds >= 0) & (seconds < 61)).all():
        return None
    keys = pc.binary_join_element_wise(pieces.take(rows), "", "|")
    return keys, np.rint(seconds * NS_PER_S).astype(np.int64)


def _split_by_regex(cells: pa.Array) -> tuple[pa.Array, IntArray]:
    cells = pc.utf8_trim(cells, " \t\"'\u00a0")
    if not pc.any(pc.match_substring(cells, ":")).as_py():
        compact = r"(\d[T_ ]+)(\d\d)[.-]?(\d\d)[.-]?(\d\d)"
        cells = pc.replace_substring_regex(cells, compact, r"\1\2:\3:\4", max_replacements=1)
    minute, second, fraction, tail = pc.extract_regex(cells, _PARTS).flatten()
    digits = pc.utf8_rpad(pc.utf8_slice_codeunits(fraction, 0, 9), 9, "0")
    within = pc.binary_join_element_wise(second, digits, "").cast(pa.int64())
    return pc.binary_join_element_wise(minute, tail, "|"), within.fill_null(0).to_numpy()


def _parse_minute(key: str) -> _Minute | None:
    match = _MINUTE.fullmatch(unicodedata.normalize("NFKC", key).strip())
    if not match:
        return None
    day, hour, minute, half, tail = match.groups()
    if not day and (later := _DATE.search(tail)):
        day, tail = later[0], tail.replace(later[0], "").strip(" ,")
    hours = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
    days, offset_s = _parse_date(day) if day else (), _offset_s(tail)
    if days is None or int(minute) > 59 or int(hour) > (12 if half else 24) or offset_s is False:
        return None
    seconds = 3600 * hours + 60 * int(minute) - (offset_s or 0)
    return _Minute(days, seconds, offset_s is not None, day)


def _offset_s(text: str) -> int | bool | None:
    """The offset from UTC; None if there is none; False if the text is not a zone."""
    if not text:
        return None
    if text.upper() in _UNAMBIGUOUS_ZONES_H:
        return 3600 * _UNAMBIGUOUS_ZONES_H[text.upper()]
    if match := _ZONE.fullmatch(text):
        sign, hours, minutes = match.groups()
        return (-1 if sign == "-" else 1) * (3600 * int(hours or 0) + 60 * int(minutes or 0))
    return False


def _month(word: str) -> int | None:
    plain = unicodedata.normalize("NFKD", word.lower()).encode("ascii", "ignore").decode()
    starts = (tuple(names.split()) for names in _MONTHS)
    return next((number for number, each in enumerate(starts, 1) if plain.startswith(each)), None)


def _parse_date(text: str) -> tuple[int | None, ...] | None:
    numbers = re.findall(r"[0-9]+", text)
    # The last month name, since a weekday before it may look like one (martes, mardi).
    months = [month for word in re.findall(r"[^\W\d_]{3,}", text) if (month := _month(word))]
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if months and len(numbers) == 2:
        day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
        return (_day_number(year, months[-1], day),)
    if len(numbers) != 3:
        return None
    first, second, third = numbers
    if len(first) == 4:
        return (_day_number(first, second, third),)
    day_first, month_first = _day_number(third, second, first), _day_number(third, first, second)
    # Nobody writes the month first with dots.
    return (day_first,) if "." in text and day_first is not None else (day_first, month_first)


def _day_number(year: str, month: str | int, day: str) -> int | None:
    full_year = int(year) if len(year) > 2 else int(year) + (2000 if int(year) < 69 else 1900)
    try:
        number = date(full_year, int(month), int(day)).toordinal() - _EPOCH_DAY
    except (ValueError, OverflowError):
        return None
    return number if 1900 <= full_year <= 2200 else None


def _start_ns(minute: _Minute | None, order: int, dated: bool) -> int:
    if minute is None or (dated and not minute.days):
        return NO_TIME
    day = minute.days[min(order, len(minute.days) - 1)] if dated else 0
    return NO_TIME if day is None else (day * _DAY_S + minute.seconds) * NS_PER_S
