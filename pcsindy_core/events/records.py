"""What is known of an event."""

import math
from dataclasses import dataclass
from enum import StrEnum


class EventKind(StrEnum):
    UNDER_FREQUENCY = "under_frequency"
    OVER_FREQUENCY = "over_frequency"
    ISLANDING = "islanding"
    RECONNECTION = "reconnection"
    # Only one that hardly moved the frequency. Any other is the source of a frequency event.
    TRIP = "trip"
    OSCILLATION = "oscillation"


@dataclass(frozen=True)
class Event:
    """One disturbance of a microgrid. A number that does not apply, or is not known, is NaN.

    `rocof` is the steepest slope over half a second, in Hz/s. `source_der` tripped, or feeds the
    oscillation. `damping_percent` is negative for an oscillation that grows.
    """

    kind: EventKind
    start_ns: int
    end_ns: int
    before_hz: float = math.nan
    extreme_hz: float = math.nan
    extreme_ns: int | None = None
    rocof: float = math.nan
    oscillation_hz: float = math.nan
    amplitude_hz: float = math.nan
    damping_percent: float = math.nan
    source_der: str | None = None
    detail: str = ""

    @property
    def change_hz(self) -> float:
        return self.extreme_hz - self.before_hz
