"""What a topic, such as a PLL or the segment statistics, must provide."""

from abc import ABC, abstractmethod
from collections.abc import Collection

from pcsindy_core.assessment.records import Assessment, Plain, PresentSettings, SegmentRow
from pcsindy_core.assessment.segments import Segment
from pcsindy_core.signals import Der


class Pool(ABC):
    """Takes a topic's evidence in order of time, in bounded time and memory for each segment.

    All that it remembers is in `state`, which it changes in place and which starts empty.
    """

    def __init__(self, der: Der, min_change: float, state: Plain) -> None:
        self.der, self.min_change, self.state = der, min_change, state

    @abstractmethod
    def take(self, evidence: SegmentRow) -> list[Assessment]:
        """Returns the assessments that this evidence closes."""

    @abstractmethod
    def present_settings(self) -> PresentSettings:
        """Changes nothing."""

    def plots(self) -> dict[str, Plain]:
        """What the report draws, by subject."""
        return {}


class Examiner(ABC):
    name: str
    pool: type[Pool]

    @abstractmethod
    def applies(self, der: Der, channels: Collection[str]) -> bool: ...

    @abstractmethod
    def examine(self, der: Der, segment: Segment) -> Plain:
        """The segment's evidence. It is stored for good, so it must be small, and it must not
        depend on the nameplate."""
