"""The unit of work: consecutive windows of one microgrid, few enough to hold in memory.

A window's results may rest on the whole of each segment that it overlaps, and a segment with few
frames borrows from its neighbours. So a chunk reads, and has the contracts judge, more windows
than it identifies.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from data_contracts import limits
from data_contracts.archive.blocks import Span, spans_of
from data_contracts.archive.joining import JOIN_MARGIN_NS, SLOW_MARGIN_NS, join_blocks
from data_contracts.archive.measurements import MeasurementBlock, Recording, is_slow_log
from data_contracts.archive.periods import (
    Unread,
    WindowPeriod,
    der_settings,
    in_service,
    window_periods,
)
from data_contracts.archive.slow_logs import on_grids
from data_contracts.archive.windows import place_windows
from data_contracts.fleet import Fleet, Microgrid
from data_contracts.timing.windowing import placement_reach_ns, window_starts
from pcsindy_core.assessment.segments import SEGMENT_NS, context_span_ns, segment_starts
from pcsindy_core.identification import identify_microgrid
from pcsindy_core.reasons import Reason
from pcsindy_core.results import INTUITIVE, Results
from pcsindy_core.signals import NS_PER_S, IntArray, Signals, WindowPlan

# Raise this when the same measurements give other results, so that stored windows are redone.
RESULTS_VERSION = 3
# About an hour of four DERs at 120 frames/s.
_MAX_FRAMES = 1_800_000
# The one repair that shows only when files are joined.
REPEATED_FRAMES = "frames_repeated_across_files"


@dataclass(frozen=True)
class WindowSettings:
    """The fleet-wide settings that decide a window's results."""

    window_s: float
    step_s: float
    validation_s: float
    methods: tuple[str, ...]
    intuitive_every: int

    @classmethod
    def of(cls, fleet: Fleet) -> Self:
        return cls(
            float(fleet.window_s),
            float(fleet.step_s),
            float(fleet.validation_s),
            tuple(sorted(fleet.methods)),
            fleet.intuitive_every if INTUITIVE in fleet.methods else 1,
        )

    @property
    def window_ns(self) -> int:
        return round(self.window_s * NS_PER_S)

    @property
    def step_ns(self) -> int:
        return round(self.step_s * NS_PER_S)

    @property
    def margin_ns(self) -> int:
        """How far beyond a window frames can decide its signals, or where it lies."""
        return JOIN_MARGIN_NS + placement_reach_ns(self.window_s, self.step_s)

    @property
    def context_ns(self) -> int:
        """How far from a window's start its chunk may read, either way."""
        return 2 * SEGMENT_NS + self.window_ns + self.reach_ns + self.margin_ns

    @property
    def reach_ns(self) -> int:
        """How far past its start a window looks."""
        return round((self.window_s + self.validation_s) * NS_PER_S)

    def methods_at(self, start_ns: int) -> frozenset[str]:
        """The methods that fit the window which starts here."""
        skips = start_ns // self.step_ns % self.intuitive_every
        return frozenset(self.methods) - ({INTUITIVE} if skips else set())

    def windows_touching(self, first_ns: int, last_ns: int) -> IntArray:
        """Starts of the windows that themselves look at frames in this span."""
        earliest_ns = first_ns - JOIN_MARGIN_NS - round(self.validation_s * NS_PER_S)
        return window_starts(earliest_ns, last_ns + JOIN_MARGIN_NS, self.window_s, self.step_s)

    def segments_touching(self, first_ns: int, last_ns: int) -> IntArray:
        """Starts of the segments that hold frames of this span, or a window judged by them."""
        first_ns, last_ns = first_ns - self.margin_ns, last_ns + self.margin_ns
        holding = np.arange(first_ns // SEGMENT_NS, last_ns // SEGMENT_NS + 1) * SEGMENT_NS
        judged_ns = window_starts(first_ns, last_ns, self.window_s, self.step_s)
        return np.union1d(holding, segment_starts(judged_ns, self.window_s))

    def windows_overlapping(self, segment_starts_ns: IntArray) -> IntArray:
        """Starts of the windows that overlap any of these segments, in order."""
        starts = [
            window_starts(start_ns, start_ns + SEGMENT_NS, self.window_s, self.step_s)
            for start_ns in segment_starts_ns.tolist()
        ]
        return np.unique(np.concatenate([np.empty(0, np.int64), *starts]))

    def with_ders(self, microgrid: Microgrid) -> dict[str, Any]:
        """All that decides a microgrid's results, given its measurements."""
        first, *later = window_periods(microgrid, self.window_ns)
        changes = [[each.start_ns, der_settings(each.microgrid)] for each in later]
        return (
            asdict(self)
            | {"nominal_frequency_hz": microgrid.nominal_frequency_hz, "version": RESULTS_VERSION}
            | der_settings(first.microgrid)
            | ({"changes": changes} if changes else {})
        )


@dataclass(frozen=True)
class Chunk:
    """`starts_ns` are candidates, in order: those that turn out to hold no frames get no row.

    A short recording's window may start up to a step later than its candidate. `load` is its
    share of a full chunk's work. `slow_margin_ns` is how much further it reads for slow logs.

    `microgrid` has the DERs as they are for these windows, and `declared` as in the fleet file.
    `periods` are those that share a segment with it.
    """

    microgrid: Microgrid
    settings: WindowSettings
    starts_ns: IntArray
    load: float = 1.0
    slow_margin_ns: int = 0
    declared: Microgrid | None = None
    periods: Sequence[WindowPeriod] = ()

    @property
    def site(self) -> Microgrid:
        return self.declared or self.microgrid

    @property
    def der_names(self) -> list[str]:
        """Of the DERs whose stored results it replaces, also those that it leaves out."""
        return [der.name for der in self.site.ders]

    @property
    def title(self) -> str:
        """Its microgrid, and the start of its first candidate window."""
        return f"{self.microgrid.name} {np.datetime64(int(self.starts_ns[0]) // NS_PER_S, 's')}Z"

    @property
    def span_ns(self) -> Span:
        """The measurements it needs."""
        first_ns, last_ns = self._judged_span_ns
        return first_ns - self.slow_margin_ns, last_ns + self.slow_margin_ns

    @property
    def _judged_span_ns(self) -> Span:
        settings = self.settings
        from_ns, until_ns = context_span_ns(self.starts_ns, settings.window_s)
        until_ns = max(until_ns + settings.window_ns, int(self.starts_ns[-1]) + settings.reach_ns)
        return from_ns - settings.window_ns - settings.margin_ns, until_ns + settings.margin_ns

    def context_plan(self, blocks: Sequence[MeasurementBlock]) -> WindowPlan:
        """The windows that the contracts must judge: its own, and those around them."""
        settings = self.settings
        slots_ns = window_starts(*self._judged_span_ns, settings.window_s, settings.step_s)
        blocks = on_grids(list(in_service(blocks, self.microgrid)), self.microgrid)
        placed_ns = place_windows(blocks, slots_ns, settings.window_s, settings.step_s)
        own_ns = segment_starts(self._own(placed_ns), settings.window_s)
        near_ns = np.unique([own_ns - SEGMENT_NS, own_ns, own_ns + SEGMENT_NS])
        # A window overlaps the segments that start in this span.
        after = np.searchsorted(near_ns, placed_ns - SEGMENT_NS, side="right")
        is_near = after < np.searchsorted(near_ns, placed_ns + settings.window_ns)
        return WindowPlan(
            placed_ns[is_near], settings.window_s, settings.validation_s, settings.step_s
        )

    def own_plan(self, context: WindowPlan) -> WindowPlan:
        """The windows to identify."""
        return replace(context, starts_ns=self._own(context.starts_ns))

    def _own(self, placed_ns: IntArray) -> IntArray:
        step_ns = self.settings.step_ns
        return placed_ns[np.isin(placed_ns // step_ns * step_ns, self.starts_ns)]

    def repeated_frames(self, recordings: Mapping[str, Recording]) -> int:
        """How many frames were given twice, counting none that another chunk would count."""
        bounds_ns = np.array([self.starts_ns[0], self.starts_ns[-1] + self.settings.step_ns])
        count = 0
        for each in recordings.values():
            first, end = each.signals.first_frames(bounds_ns)
            count += int(((each.repeated_at >= first) & (each.repeated_at < end)).sum())
        return count

    def join(self, blocks: Sequence[MeasurementBlock]) -> dict[str, Recording]:
        first_ns, last_ns = self._judged_span_ns
        span_ns = first_ns + JOIN_MARGIN_NS, last_ns - JOIN_MARGIN_NS
        used = in_service(blocks, self.microgrid)
        return join_blocks(used, self.microgrid, *span_ns, self.slow_margin_ns)

    def examines(self, der: str, segment_ns: int) -> bool:
        """Whether it decides a DER's segment. Of periods that share one, the first with the DER."""
        for start_ns, end_ns, microgrid in self.periods:
            overlaps = start_ns < segment_ns + SEGMENT_NS and end_ns > segment_ns
            if overlaps and any(each.name == der for each in microgrid.ders):
                return start_ns <= self.starts_ns[0] < end_ns
        return True

    def own_statistics(self, statistics: pd.DataFrame) -> pd.DataFrame:
        """The rows of the segments that it decides."""
        keys = zip(statistics["der"], statistics["stretch_start_ns"], strict=True)
        return statistics[np.array([self.examines(*key) for key in keys], bool)]

    def identify(
        self,
        signals: Mapping[str, Signals],
        context: WindowPlan,
        rejections: Mapping[str, Mapping[int, Reason]],
    ) -> Results:
        """Its own windows' results, given what the contracts made of its `context_plan`."""
        ders, settings, plan = self.microgrid.core_ders(), self.settings, self.own_plan(context)
        results = identify_microgrid(
            ders, signals, plan, rejections, settings.methods, settings.intuitive_every
        )
        return replace(results, evidence=self.own_statistics(results.evidence))


def reached_by_slow_log(span: Span) -> Span:
    """The span in which rows of a slow log can change frames, or the contracts' verdicts."""
    return span[0] - SLOW_MARGIN_NS, span[1] + SLOW_MARGIN_NS


def chunks_covering(
    microgrid: Microgrid, settings: WindowSettings, blocks: Sequence[MeasurementBlock]
) -> Iterator[Chunk]:
    """The chunks of an archive that is held in memory."""
    spans = {
        reached_by_slow_log(span) if is_slow else span
        for block in blocks
        for is_slow in [is_slow_log(block)]
        for span in spans_of(block)
    }
    starts_ns = np.unique(np.concatenate([settings.windows_touching(*span) for span in spans]))
    rate_hz = max(block.rate_hz for block in blocks)
    return split_into_chunks(microgrid, settings, starts_ns, rate_hz, any(map(is_slow_log, blocks)))


def split_into_chunks(
    microgrid: Microgrid,
    settings: WindowSettings,
    starts_ns: IntArray,
    rate_hz: float,
    has_slow_logs: bool = False,
    unread: Unread | None = None,
) -> Iterator[Chunk]:
    """Cut sorted window starts into chunks, given the microgrid's fastest frame rate."""
    is_slow = rate_hz < limits.FAST_RATE_HZ
    margin_ns = SLOW_MARGIN_NS * (is_slow or has_slow_logs)
    # However few its frames, a window has its cost.
    affordable_s = _MAX_FRAMES / (len(microgrid.ders) * max(rate_hz, 5.0 if is_slow else 30.0))
    # Overlapping windows each take their own copy of the frames.
    overlap = max(settings.window_s / settings.step_s, 1.0)
    span_ns = round(affordable_s / overlap * NS_PER_S)
    first, periods = 0, window_periods(microgrid, settings.window_ns, unread)
    while first < len(starts_ns):
        # Cut between segments, since two chunks that share one would both examine it.
        segments = max(span_ns // SEGMENT_NS, 1)
        end_ns = (starts_ns[first] // SEGMENT_NS + segments) * SEGMENT_NS
        own = next(each for each in periods if each.end_ns > starts_ns[first])
        end = int(np.searchsorted(starts_ns, min(end_ns, own.end_ns)))
        from_ns, until_ns = context_span_ns(starts_ns[first:end], settings.window_s)
        near = [each for each in periods if each.end_ns > from_ns and each.start_ns < until_ns]
        # Slower frames are no quicker to fit.
        frames = (end - first) * settings.window_s * len(microgrid.ders) * max(rate_hz, 120.0)
        load = min(frames / _MAX_FRAMES, 1.0)
        yield Chunk(own.microgrid, settings, starts_ns[first:end], load, margin_ns, microgrid, near)
        first = end
