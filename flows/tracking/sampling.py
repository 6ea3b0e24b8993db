"""Which windows become points of a series. MLflow takes points slowly, and takes none back."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from flows.warehouse.mlflow.series import Description
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.signals import NS_PER_S

_POINTS = 32
_HOUR_NS = 3600 * NS_PER_S
# Shorter histories are logged to their end, although later data may revise their last windows.
_SHORT_NS = 5 * SEGMENT_NS


@dataclass(frozen=True)
class Sampling:
    """The choice among a microgrid's windows from `from_ns` on."""

    description: Description
    from_ns: int
    # Out of its turn, a microgrid gets no more than about a point for each segment.
    is_sparing: bool = False

    @property
    def spacing_ns(self) -> int:
        """2ⁿ seconds. As the history grows the choice only thins out, and so stays as logged."""
        span_s = (self.description.last_ns - self.description.first_ns) / NS_PER_S
        least_s = SEGMENT_NS / NS_PER_S if self.is_sparing else 1
        return NS_PER_S << math.ceil(math.log2(max(span_s / _POINTS, least_s)))

    @property
    def is_short(self) -> bool:
        return self.description.last_ns - self.description.first_ns < _SHORT_NS

    @property
    def final_ns(self) -> int:
        """The last start of a window that new data at the end cannot change.

        A window rests on the segments that it overlaps, and they may borrow from the next.
        """
        description = self.description
        if self.is_short:
            return description.last_ns
        settings = description.settings
        reach_ns = round((settings["window_s"] + settings["validation_s"]) * NS_PER_S)
        return (description.last_ns // SEGMENT_NS - 1) * SEGMENT_NS - reach_ns

    def choose(self, firsts_ns: Iterable[int], last_ns: int, logged_ns: int | None) -> set[int]:
        """Each spacing's first window, and the last unless a logged one lies close before it."""
        spacing_ns = self.spacing_ns
        # A spacing that begins before `from_ns` has had its first window already.
        earliest_ns = self.from_ns - self.description.step_ns
        chosen = {start for start in firsts_ns if start // spacing_ns * spacing_ns > earliest_ns}
        if logged_ns is None or last_ns - logged_ns >= min(spacing_ns // 2, _HOUR_NS):
            chosen.add(last_ns)
        return chosen
