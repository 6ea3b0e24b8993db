"""Gives one DER's monitor its windows, segment statistics and decisions, in one fixed order.

The order depends only on their times, so how the data arrived cannot change a result.
"""

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Protocol

from pcsindy_core.assessment.records import SegmentRow
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.drift.handover import Handover, take_over
from pcsindy_core.drift.monitor import Decision, Monitor
from pcsindy_core.drift.observations import Observation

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
    """Carries on from `position_ns`. `is_checkpoint` chooses among the segments' starts."""

    def __init__(
        self,
        monitor: Monitor,
        position_ns: int,
        decisions: Iterable[Decided],
        recorder: Recorder,
        is_checkpoint: Callable[[int], bool],
    ) -> None:
        self._monitor, self._recorder, self._is_checkpoint = monitor, recorder, is_checkpoint
        self._decisions = deque(decisions)
        self._segments: deque[SegmentRow] = deque()
        self._position_ns = self._weighed_until_ns = position_ns

    def take(self, windows: Iterable[Observation], segments: Iterable[SegmentRow]) -> None:
        self._segments += segments
        for window in windows:
            segment_ns = window.start_ns // SEGMENT_NS * SEGMENT_NS
            if segment_ns > self._position_ns:
                self._enter(segment_ns)
            self._decide(window.start_ns)
            scores = self._monitor.observe(window)
            self._recorder.add_scores(self._monitor.der.name, window.start_ns, scores)

    def finish(self) -> None:
        self._decide(_END_NS)
        self._weigh(_END_NS)
        self._recorder.add_conclusions(self._monitor)

    def _enter(self, segment_ns: int) -> None:
        self._decide(segment_ns - 1)
        self._weigh(segment_ns)
        self._position_ns = segment_ns
        is_clean = self._weighed_until_ns <= segment_ns
        if is_clean and self._is_checkpoint(segment_ns):
            self._recorder.add_checkpoint(self._monitor, segment_ns)

    def _weigh(self, before_ns: int) -> None:
        """Take the statistics of the segments that start before this time."""
        while self._segments and self._segments[0].stretch_start_ns < before_ns:
            self._monitor.weigh(self._segments.popleft())
        self._weighed_until_ns = max(self._weighed_until_ns, before_ns)

    def _decide(self, until_ns: int) -> None:
        while self._decisions and self._decisions[0][0].effective_ns <= until_ns:
            decision, period = self._decisions.popleft()
            # Whoever decided had seen the statistics of every segment that the last window is in.
            self._weigh(decision.effective_ns - 1 + self._monitor.rules.window_ns)
            if isinstance(decision, Handover):
                take_over(self._monitor, decision)
                self._recorder.start_afresh(self._monitor.der.name)
            elif period is None:
                self._monitor.accept(decision)
            else:
                self._monitor.pin(decision, period)
