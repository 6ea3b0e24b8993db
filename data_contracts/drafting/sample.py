"""The first minutes of each column, at repaired times, for physics to judge."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from data_contracts import limits
from data_contracts.archive.contents import contents_of
from data_contracts.drafting.column_names import PHASOR_QUANTITIES, read_names
from data_contracts.drafting.inspection import first_phasors
from data_contracts.drafting.sources import DraftSource
from data_contracts.errors import ArchiveError
from data_contracts.formats.base import Column, ReadLog, Request, concatenate
from data_contracts.formats.registry import read_content
from data_contracts.physics.power import POWERS
from data_contracts.timing.repair import Frames, repair_time
from data_contracts.timing.segmenting import first_segments
from pcsindy_core.signals import NS_PER_S, FloatArray, IntArray

SAMPLE_FRAMES = 20_000
_RATE_IF_UNKNOWN_HZ = 30.0
# A faster recording is thinned, so that the sample spans more than its start.
_AMPLE_HZ = 500


@dataclass(frozen=True, eq=False)
class Series:
    """A column's known values, in its own unit."""

    column: Column
    source: DraftSource
    time_ns: IntArray
    values: FloatArray
    rate_hz: float
    # What the file's values were multiplied by, to be in a unit that we know.
    factor: float = 1.0

    def times(self, factor: float) -> "Series":
        return replace(self, values=self.values * factor, factor=self.factor * factor)

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def is_slow(self) -> bool:
        return self.rate_hz < limits.FAST_RATE_HZ

    @cached_property
    def typical(self) -> float:
        return float(np.median(self.values))

    @cached_property
    def largest(self) -> float:
        """The largest size in the whole of what was inspected, unless that is a wild value."""
        summary = self.source.found.columns[self.name]
        usual = float(np.quantile(np.abs(self.values), 0.999))
        whole = (
            max(abs(summary.lowest), abs(summary.highest)) * self.column.to_primary * self.factor
        )
        return whole if whole < 4 * usual else usual

    @property
    def is_constant(self) -> bool:
        return len(self.values) >= 10 and not np.ptp(self.values)

    def at(self, time_ns: IntArray, is_angle: bool = False) -> FloatArray:
        """The values at other times; NaN outside its span. Angles may wrap, so take the nearest."""
        if time_ns is self.time_ns or np.array_equal(time_ns, self.time_ns):
            return self.values
        own, other = self.time_ns - self.time_ns[0], time_ns - self.time_ns[0]
        if not is_angle:
            return np.interp(other, own, self.values, left=np.nan, right=np.nan)
        place = np.rint(np.interp(other, own, np.arange(len(own)))).astype(int)
        return np.where((other < 0) | (other > own[-1]), np.nan, self.values[place])


def read_sample(source: DraftSource) -> list[Series]:
    """Each column of its first file that holds numbers."""
    found: dict[str, Series] = {}
    with suppress(ArchiveError, OSError):  # inspecting it has reported that
        for frames in _first_frames(source):
            stride = max(
                1, min(len(frames.rows) // SAMPLE_FRAMES, int(frames.rate_hz // _AMPLE_HZ))
            )
            for name, values in frames.rows.values.items():
                known = np.flatnonzero(np.isfinite(values))[::stride][:SAMPLE_FRAMES]
                held = len(found[name].values) if name in found else 0
                if len(known) > held and name in source.found.columns:
                    column = _with_due_ratio(frames.rows.columns[name])
                    time_ns = frames.rows.stamps_ns[known]
                    rate_hz = frames.rate_hz / stride or _RATE_IF_UNKNOWN_HZ
                    primary = values[known] * column.to_primary
                    found[name] = Series(column, source, time_ns, primary, rate_hz)
    for name, summary in source.found.columns.items():
        values = summary.sample[np.isfinite(summary.sample)]
        if name not in found and len(values):  # its time cannot be read, but its values can
            time_ns = np.arange(len(values)) * round(NS_PER_S / _RATE_IF_UNKNOWN_HZ)
            found[name] = Series(summary.column, source, time_ns, values, _RATE_IF_UNKNOWN_HZ)
    return [found[name] for name in source.found.columns if name in found]


def _with_due_ratio(column: Column) -> Column:
    """Where no unit says whether a transformer scales a column, its name must."""
    if column.to_primary == 1 or column.unit:
        return column
    [label] = read_names([column])
    is_scaled = label.quantity in (*POWERS, "power_setpoint", *PHASOR_QUANTITIES)
    return column if is_scaled and label.role != "angle" else replace(column, to_primary=1.0)


def _first_frames(source: DraftSource) -> Iterator[Frames]:
    file = source.sampled
    if source.found.holds_waveforms:
        if pieces := list(first_phasors(file, source.settings, ReadLog())):
            yield replace(pieces[0], rows=concatenate([each.rows for each in pieces]))
        return
    seen: set[str] = set()
    for content in contents_of(file):
        if seen >= source.found.columns.keys():
            return
        request = Request(
            source.settings, lambda columns: {c.name: c for c in columns}, strict=False
        )
        for rows in first_segments(read_content(content, request), request.log):
            seen.update(rows.values)
            yield from repair_time(rows, None, request.log)
