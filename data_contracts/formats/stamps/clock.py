"""Turns a table's time cells into nanoseconds of UTC, a batch at a time."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from data_contracts.errors import TimeError
from data_contracts.formats.base import NO_TIME, Request
from data_contracts.formats.grouping import base_name
from data_contracts.formats.numbers import is_number, is_text, to_floats
from data_contracts.formats.options import parse_timezone
from data_contracts.formats.stamps.columns import TimeColumns
from data_contracts.formats.stamps.numeric import (
    SCALES,
    as_numbers,
    recognise_scale,
    to_nanoseconds,
)
from data_contracts.formats.stamps.text import TextStamps, WallTimes
from data_contracts.formats.stamps.zones import WallClock
from pcsindy_core.signals import NS_PER_S, IntArray

_DAY_NS = 86_400 * NS_PER_S
_STAMP_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d{6})[_T-](\d{6})(?!\d)")
_FRACTION_NS = {"ms": 1e6, "us": 1e3, "ns": 1.0}


class Clock:
    def __init__(
        self, columns: TimeColumns, request: Request, path: str, decimal: str, is_jsis: bool
    ) -> None:
        self._columns, self._request, self._decimal = columns, request, decimal
        self._spec = spec = request.source.time
        self._zone = parse_timezone(spec.timezone) if spec.timezone else None
        self._wall_clock = WallClock(self._zone)
        self._text = TextStamps(spec.format or ("month_first" if is_jsis else None), request.log)
        self._scale = SCALES.get(spec.format or "")
        self._is_numeric = self._scale is not None or (
            spec.format is None and len(columns.stamp) == 1 and is_number(columns.example)
        )
        self._named_start, self._is_jsis = _start_in_name(path), is_jsis
        self._start_ns: int | None = None
        self._last_of_day_ns: int | None = None
        self._rows = 0

    @property
    def cell_types(self) -> dict[int, pa.DataType]:
        return dict.fromkeys(self._columns.indices, pa.string())

    def stamps(self, batch: Mapping[int, pa.Array]) -> IntArray:
        count = len(next(iter(batch.values())))
        if self._request.ignore_time or not count:
            return np.full(count, NO_TIME)
        if not self._columns.stamp or self._lost_its_hours():
            return self._counted(count)
        stamps_ns = self._read([batch[index] for index in self._columns.stamp])
        if self._columns.fraction is not None:
            stamps_ns = self._with_fraction(stamps_ns, batch[self._columns.fraction])
        self._check_readable(stamps_ns, batch[self._columns.stamp[-1]])
        return stamps_ns

    def _lost_its_hours(self) -> bool:
        if self._spec.format or not re.fullmatch(r"\d\d:\d\d[.,]\d", self._columns.example):
            return False
        if self._spec.start and self._spec.rate_hz:
            return True
        raise TimeError(
            f"times such as {self._columns.example!r} have lost their date and hour, as when Excel "
            "saves a CSV; export it again, or if no row is missing, set time.start and time.rate_hz"
        )

    def _counted(self, count: int) -> IntArray:
        frames = np.arange(self._rows, self._rows + count)
        self._rows += count
        self._request.log.count("rows_timed_by_counting", count)
        elapsed_ns = np.rint(frames * (NS_PER_S / (self._spec.rate_hz or 1))).astype(np.int64)
        return self._from_start(elapsed_ns)

    def _read(self, cells: list[pa.Array]) -> IntArray:
        first = cells[0]
        if len(cells) == 1 and pa.types.is_timestamp(first.type):
            return self._in_utc(WallTimes(_count_ns(first), first.type.tz is not None))
        if len(cells) == 1 and pa.types.is_duration(first.type):
            return self._from_start(_count_ns(first))
        if self._is_numeric:
            return self._from_numbers(as_numbers(first, self._decimal))
        texts = [each if is_text(each.type) else each.cast(pa.string()) for each in cells]
        if len(texts) > 1:
            texts[0] = pc.replace_substring_regex(texts[0], r"[T ]00:00:00(\.0*)?$", "")
            first = pc.binary_join_element_wise(*map(pc.utf8_trim_whitespace, texts), " ")
        times = self._text.parse(first if len(texts) > 1 else texts[0])
        return self._in_utc(times) if times.dated else self._from_time_of_day(times)

    def _from_numbers(self, numbers: pa.Array) -> IntArray:
        header = f"{self._columns.name} {self._columns.description}"
        self._scale = scale = self._scale or recognise_scale(numbers, header)
        if scale is None:
            return np.full(len(numbers), NO_TIME)
        ns = to_nanoseconds(numbers, scale)
        if scale.at_epoch is None:
            return self._from_start(ns)
        return self._wall_clock.to_utc(ns) if scale.local else ns

    def _in_utc(self, times: WallTimes) -> IntArray:
        if np.all(times.zoned | (times.ns == NO_TIME)):
            return times.ns
        says_local = r"\b(local|[ecmp][sd]?t|ces?t|bst)\b|(utc|gmt) ?[+-]0?[1-9]"
        if self._zone is None and re.search(says_local, self._columns.name):
            raise TimeError(
                f"its time column {self._columns.name!r} is not in UTC; set time.timezone, "
                "such as Europe/Madrid or +01:00"
            )
        utc_ns = self._wall_clock.to_utc(np.where(times.zoned, NO_TIME, times.ns))
        return np.where(times.zoned, times.ns, utc_ns)

    def _from_start(self, elapsed_ns: IntArray) -> IntArray:
        known = elapsed_ns != NO_TIME
        if self._start_ns is None and known.any():
            # Only JSIS promises that times count from the moment in the file's name.
            from_name = self._is_jsis or abs(elapsed_ns[known].min()) < NS_PER_S
            start = self._spec.start or (self._named_start if from_name else None)
            self._start_ns = self._moment_ns(start) if start else 0
            self._request.log.dated = start is not None
        return np.where(known, elapsed_ns + (self._start_ns or 0), NO_TIME)

    def _from_time_of_day(self, times: WallTimes) -> IntArray:
        """On the date of the start, and on the next after each midnight."""
        known = times.ns != NO_TIME
        if not known.any():
            return times.ns
        start = self._spec.start or self._named_start
        self._request.log.dated = start is not None
        of_day_ns = times.ns[known]
        if self._last_of_day_ns is None:
            midnight_ns = pd.Timestamp(start.date()).as_unit("ns").value if start else 0
            self._last_of_day_ns = midnight_ns + int(of_day_ns[0])
        days = np.cumsum(np.rint(np.diff(of_day_ns, prepend=self._last_of_day_ns) / _DAY_NS))
        wall_ns = times.ns.copy()
        wall_ns[known] -= days.astype(np.int64) * _DAY_NS
        self._last_of_day_ns = int(wall_ns[known][-1])
        return self._in_utc(WallTimes(wall_ns, times.zoned))

    def _moment_ns(self, moment: datetime) -> int:
        zoned = moment if moment.tzinfo else moment.replace(tzinfo=self._zone or UTC)
        return pd.Timestamp(zoned).as_unit("ns").value

    def _with_fraction(self, stamps_ns: IntArray, cells: pa.Array) -> IntArray:
        parts = to_floats(cells, self._decimal, "fraction", None)
        unit_ns = _FRACTION_NS.get(self._columns.fraction_unit) or _fracsec_ns(parts)
        known = (stamps_ns != NO_TIME) & (parts >= 0) & (parts * unit_ns <= NS_PER_S)
        added_ns = np.rint(np.where(known, parts, 0) * unit_ns).astype(np.int64)
        return np.where(known, stamps_ns + added_ns, NO_TIME)

    def _check_readable(self, stamps_ns: IntArray, cells: pa.Array) -> None:
        """A few bad stamps cost their rows; many mean that the format is not understood."""
        unread = stamps_ns == NO_TIME
        if not unread.any():
            return
        texts = cells.filter(unread).cast(pa.string())
        texts = texts.filter(pc.match_substring_regex(texts, "[1-9]"))
        if len(texts) > 0.5 * len(stamps_ns) or len(texts) > 300 + 0.2 * len(stamps_ns):
            raise TimeError(
                f"the time {texts[0].as_py()[:60]!r} cannot be read; set time.format to a pattern "
                "such as '%d/%m/%Y %H:%M:%S.%f', or name another time.column"
            )


def _count_ns(cells: pa.Array) -> IntArray:
    unit_ns = {"s": NS_PER_S, "ms": 1_000_000, "us": 1000, "ns": 1}[cells.type.unit]
    counts = cells.cast(pa.int64()).fill_null(NO_TIME).to_numpy()
    reach = 7 * 10**18 // unit_ns
    return np.where((counts > -reach) & (counts < reach), counts * unit_ns, NO_TIME)


def _fracsec_ns(parts: np.ndarray) -> float:
    """The unit of FRACSEC, from the usual time base that its largest value nearly reaches."""
    largest = np.nanmax(parts, initial=0)
    for time_base in (1, 1e3, 1e6, 2**24, 1e9):
        if 0.85 * time_base <= largest < time_base:
            return NS_PER_S / time_base
    raise TimeError(
        "the time base of its FRACSEC column cannot be told; set time.column to the seconds "
        "alone and time.rate_hz to the reporting rate"
    )


def _start_in_name(path: str) -> datetime | None:
    stamps = _STAMP_IN_NAME.findall(base_name(path))
    try:
        return datetime.strptime("".join(stamps[0]), "%Y%m%d%H%M%S") if stamps else None
    except ValueError:
        return None
