"""What is declared of one DER over time, as its detectors take it."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from pcsindy_core.signals import Der

_BEGINNING_NS = -(2**63)


class Period(NamedTuple):
    """The DER from `start_ns` on.

    `is_declared` says that somebody changed the unit then, and `is_rescaled` that per-unit values
    cannot be compared with earlier ones.
    """

    start_ns: int
    der: Der
    is_declared: bool = False
    is_rescaled: bool = False


@dataclass(frozen=True)
class Schedule:
    """The first period has no beginning. Spans are (start, end before), in order and apart."""

    periods: Sequence[Period]
    left_out_ns: Sequence[tuple[int, int]] = ()
    # Given once that time has come.
    retired_ns: int | None = None

    @classmethod
    def constant(cls, der: Der) -> "Schedule":
        return cls([Period(_BEGINNING_NS, der)])

    @property
    def name(self) -> str:
        return self.periods[0].der.name

    def at(self, time_ns: int) -> Der:
        return self.periods[self._index(time_ns)].der

    def changes_within(self, start_ns: int, end_ns: int) -> bool:
        """Whether data of this span would mix two periods."""
        return self._index(start_ns) != self._index(end_ns - 1)

    def leaves_out(self, start_ns: int, end_ns: int) -> bool:
        """Whether any of this span is left out."""
        count = bisect_right(self.left_out_ns, (end_ns,))
        return count > 0 and self.left_out_ns[count - 1][1] > start_ns

    def with_outdated(self, spans_ns: Sequence[tuple[int, int]]) -> "Schedule":
        """With periods for results that rest on a rating or scale which was corrected since.

        They are compared neither with the other results nor with the nameplate.
        """
        by_start = {period.start_ns: period for period in self.periods}
        for edge_ns in (max(t, self.periods[0].start_ns) for span in spans_ns for t in span):
            period = by_start.get(edge_ns, Period(edge_ns, self.at(edge_ns)))
            by_start[edge_ns] = period._replace(is_rescaled=True)
        periods = [
            period._replace(der=replace(period.der, nameplate={}, functions={}))
            if any(start_ns <= period.start_ns < end_ns for start_ns, end_ns in spans_ns)
            else period
            for _, period in sorted(by_start.items())
        ]
        return replace(self, periods=periods)

    def _index(self, time_ns: int) -> int:
        return max(bisect_right(self.periods, time_ns, key=lambda each: each.start_ns) - 1, 0)
