"""Gives one DER's monitor its windows, segment statistics and decisions, in one fixed order.

The order depends only on their times, so how the data arrived cannot change a result.
"""

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Protocol

from pcsindy_core.assessment.records import SegmentRow
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.drift.handover import Handover, take_over
from pcsindy_core.drift.monitor import Decision, DriftRules, Monitor
from pcsindy_core.drift.observations import Observation
from pcsindy_core.drift.schedule import Schedule
from pcsindy_core.results import Status

# A pin comes with the windows of its period, and an accept or a handover with None.
Decided = tuple[Decision | Handover, Iterable[Observation] | None]

_END_NS = 2**63 - 1


class Recorder(Protocol):
    """Takes what a replay finds."""

    def add_scores(self, der: str, start_ns: int, scores: Mapping[str, float]) -> None: ...

    def add_checkpoint(self, monitor: Monitor, position_ns: int) -> None: ...

    def start_afresh(self, der: str) -> None: ...

    def add_conclusions(self, monitor: Monitor) -> None: ...


class DerReplay:
    """Carries on from `position_ns`. `is_checkpoint` chooses among the segments' starts.

    The monitor is of the DER as the schedule has it at that position.
    """

    def __init__(
        self,
        monitor: Monitor,
        schedule: Schedule,
        position_ns: int,
        decisions: Iterable[Decided] = (),
        recorder: Recorder | None = None,
        is_checkpoint: Callable[[int], bool] = lambda _: False,
    ) -> None:
        self._monitor, self._recorder, self._is_checkpoint = monitor, recorder, is_checkpoint
        self._schedule, self._decisions = schedule, deque(decisions)
        self._periods = deque(one for one in schedule.periods[1:] if one.start_ns > position_ns)
        self._segments: deque[SegmentRow] = deque()
        # Segments whose statistics still hold data that are now left out.
        self._spoilt_ns: set[int] = set()
        self._position_ns = self._weighed_until_ns = position_ns

    def take(
        self,
        starts_ns: Iterable[int],
        windows: Iterable[Observation],
        segments: Iterable[SegmentRow],
    ) -> None:
        """`starts_ns` are those of all the microgrid's windows, so its DERs keep in step."""
        self._segments += segments
        by_start = {window.start_ns: window for window in windows}
        for start_ns in starts_ns:
            while self._periods and self._periods[0].start_ns <= start_ns:
                self._begin_period()
            segment_ns = start_ns // SEGMENT_NS * SEGMENT_NS
            if segment_ns > self._position_ns:
                self._enter(segment_ns)
            self._decide(start_ns)
            if window := by_start.get(start_ns):
                self._observe(window, segment_ns)

    def finish(self) -> None:
        """A change that is declared for after the last window has yet to come."""
        self._decide(_END_NS)
        self._weigh(_END_NS)
        if self._schedule.retired_ns is not None:
            self._monitor.retire(self._schedule.retired_ns)
        if self._recorder:
            self._recorder.add_conclusions(self._monitor)

    def _observe(self, window: Observation, segment_ns: int) -> None:
        span_ns = self._span(window)
        if self._schedule.leaves_out(*span_ns):
            if window.status in (Status.OK, Status.POOR_FIT):
                self._spoilt_ns.add(segment_ns)
        elif not self._schedule.changes_within(*span_ns):
            scores = self._monitor.observe(window)
            if self._recorder:
                self._recorder.add_scores(self._monitor.der.name, window.start_ns, scores)

    def _begin_period(self) -> None:
        period = self._periods[0]
        self._decide(period.start_ns - 1)
        self._weigh(period.start_ns // SEGMENT_NS * SEGMENT_NS)
        self._monitor.begin(self._periods.popleft())

    def _enter(self, segment_ns: int) -> None:
        self._decide(segment_ns - 1)
        self._weigh(segment_ns)
        self._position_ns = segment_ns
        is_clean = self._weighed_until_ns <= segment_ns
        if self._recorder and is_clean and self._is_checkpoint(segment_ns):
            self._recorder.add_checkpoint(self._monitor, segment_ns)

    def _weigh(self, before_ns: int) -> None:
        """Take the statistics of the segments that start before this time, in this period."""
        if self._periods:
            before_ns = min(before_ns, self._periods[0].start_ns)
        while self._segments and self._segments[0].stretch_start_ns < before_ns:
            segment = self._segments.popleft()
            if self._is_usable(segment.stretch_start_ns):
                self._monitor.weigh(segment)
        self._weighed_until_ns = max(self._weighed_until_ns, before_ns)

    def _is_usable(self, start_ns: int) -> bool:
        is_mixed = self._schedule.changes_within(start_ns, start_ns + SEGMENT_NS)
        return not is_mixed and start_ns not in self._spoilt_ns

    def _decide(self, until_ns: int) -> None:
        while self._decisions and self._decisions[0][0].effective_ns <= until_ns:
            decision, period = self._decisions.popleft()
            # Whoever decided had seen the statistics of every segment that the last window is in.
            self._weigh(decision.effective_ns - 1 + self._monitor.rules.window_ns)
            if isinstance(decision, Handover):
                take_over(self._monitor, decision)
                if self._recorder:
                    self._recorder.start_afresh(self._monitor.der.name)
            elif period is None:
                self._monitor.accept(decision)
            else:
                kept = (one for one in period if not self._schedule.leaves_out(*self._span(one)))
                self._monitor.pin(decision, kept)

    def _span(self, window: Observation) -> tuple[int, int]:
        return window.start_ns, window.start_ns + self._monitor.rules.window_ns


def assessed(
    schedule: Schedule, rules: DriftRules, starts_ns: Iterable[int], segments: Iterable[SegmentRow]
) -> Monitor:
    """A monitor with the assessments and verdicts of these segments, given the windows' starts."""
    monitor = Monitor(schedule.periods[0].der, rules)
    replay = DerReplay(monitor, schedule, -_END_NS)
    replay.take(starts_ns, (), segments)
    replay.finish()
    return monitor
