"""What an alert says."""

import math
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import NamedTuple

from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.devices import device_for
from pcsindy_core.devices.grid_support import scale_of
from pcsindy_core.drift.rates import Tally
from pcsindy_core.levels import Level
from pcsindy_core.quantities import Z_95
from pcsindy_core.signals import Der


class Kind(StrEnum):
    PARAMETER_DRIFT = "parameter_drift"
    SENSOR_DEGRADED = "sensor_degraded"
    MODEL_MISMATCH = "model_mismatch"
    NAMEPLATE_DEVIATION = "nameplate_deviation"
    # These two come from events and predictions, and not from the drift detectors.
    NO_RESPONSE = "no_response"
    SHEDDING_MARGIN = "shedding_margin"


SETTING_KINDS = (Kind.PARAMETER_DRIFT, Kind.NAMEPLATE_DEVIATION)


def same_cause_ns(window_ns: int) -> int:
    """Onsets this close are one event. A step is dated to about two windows."""
    return max(SEGMENT_NS // 2, 2 * window_ns)


def customary(der: Der, parameter: str) -> tuple[str, float]:
    """A setting's name in the unit that people use, such as droop in percent, and the factor."""
    restatements = device_for(der).restatements.items()
    return {old: (name, factor) for name, (old, factor) in restatements}.get(
        parameter, (parameter, 1.0)
    )


class State(StrEnum):
    OPEN = "open"
    ENDED = "ended"
    ACCEPTED = "accepted"
    # It was raised, but the data and the fleet file as they are now no longer give it.
    WITHDRAWN = "withdrawn"


class ClosedReason(StrEnum):
    """Why an alert closed, if neither by the data nor by a person's decision."""

    DECLARED = "declared"
    RETIRED = "retired"
    REMOVED = "removed"
    RECOMPUTED = "recomputed"


class Course(StrEnum):
    """How a setting came to its value. A function that does not act has none."""

    STEPPED = "stepped"
    CREPT = "crept"
    STOPPED = "stopped"


class Interval(NamedTuple):
    """A value and its 95% interval."""

    value: float
    low: float
    high: float

    def times(self, factor: float) -> "Interval":
        return Interval(*(factor * each for each in self))

    @classmethod
    def of_level(cls, level: Level) -> "Interval":
        half_width = Z_95 * level.std_error
        return cls(*(math.exp(level.value + offset) for offset in (0, -half_width, half_width)))

    @classmethod
    def of_value(cls, value: float, std_error: float) -> "Interval":
        return cls(value, value - Z_95 * std_error, value + Z_95 * std_error)

    @classmethod
    def of_rate(cls, tally: Tally) -> "Interval":
        """The share of failed windows, with Wilson's interval."""
        rate = tally.failures / tally.windows
        weight = Z_95**2 / tally.windows
        centre = (rate + weight / 2) / (1 + weight)
        half_width = math.sqrt(weight * rate * (1 - rate) + weight**2 / 4) / (1 + weight)
        return cls(rate, max(centre - half_width, 0.0), min(centre + half_width, 1.0))


@dataclass
class Alert:
    """One change of one DER. Times are data time; `detected_at_ns` ends the data that proved it.

    `before` and `after` are values of `parameter`, which may name a channel's noise. Without a
    parameter they are shares of windows that failed.
    """

    kind: Kind
    parameter: str | None
    onset_ns: int
    detected_at_ns: int
    before: Interval
    after: Interval
    detail: str = ""
    state: State = State.OPEN
    closed_at_ns: int | None = None
    course: Course | None = None
    # Whether an earlier release raised it.
    is_carried: bool = False
    closed_reason: ClosedReason | None = None
    # Whether the setting is still where it was before a declared retune.
    is_overdue: bool = False
    # The start of the assessment that went on with it after a declared change of other settings.
    resumed_ns: int | None = None
    # The key of the alert that tells of the same cause, and there each follower's `brief`.
    follows: str | None = None
    others: dict[str, str] = field(default_factory=dict)

    def restated(self, der: Der) -> "Alert":
        """With its setting in the customary unit."""
        if self.parameter is None or self.kind not in SETTING_KINDS:
            return self
        name, factor = customary(der, self.parameter)
        before, after = self.before.times(factor), self.after.times(factor)
        return replace(self, parameter=name, before=before, after=after)

    @property
    def is_stop(self) -> bool:
        """Whether it is about a function that acts or does not, and so has no value."""
        return self.course is Course.STOPPED

    @property
    def message(self) -> str:
        others = ", ".join(f"{name} ({brief})" for name, brief in sorted(self.others.items()))
        overdue = "; the declared retune has not taken effect" * self.is_overdue
        return self._finding + (f"; with it {others}" if others else "") + overdue

    @property
    def brief(self) -> str:
        """What it says of its setting, for the message of the alert that it follows."""
        before, after = self.before.value, self.after.value
        if self.is_stop:
            return "does not act"
        if self.kind is Kind.NAMEPLATE_DEVIATION:
            return f"{after:.4g}, declared {before:.4g}"
        return f"from {before:.4g} to {after:.4g}"

    @property
    def _finding(self) -> str:
        before, after = self.before.value, self.after.value
        if self.parameter is None:
            shares = f"{after:.0%} of windows, up from {before:.0%}"
            if self.kind is Kind.SENSOR_DEGRADED:
                return f"data went bad in {shares} ({self.detail})"
            advice = "check the mode and firmware"
            return f"the law stopped fitting in {shares} ({self.detail}); {advice}"
        if self.kind is Kind.SENSOR_DEGRADED:
            others = f", and so did that of {self.detail}" if self.detail else ""
            return f"{self.parameter} noise rose {after / before:.1f}-fold{others}"
        if self.is_stop:
            return f"{self.parameter}: {self.detail}"
        # A share of a knee voltage, or of a deadband of nothing, would mislead.
        has_size = before > 0 and scale_of(self.parameter, before) == before
        size = f" {abs(after / before - 1):.1%}" if has_size else ""
        unit = "%" * self.parameter.endswith("_percent")
        was, now = f"{before:.4g}{unit}", f"{after:.4g}{unit}"
        if self.kind is Kind.NAMEPLATE_DEVIATION:
            side = "above" if after > before else "below"
            return f"{self.parameter} is {now},{size} {side} its nameplate of {was}"
        side = "up" if after > before else "down"
        return f"{self.parameter} {self.course} {side}{size}, from {was} to {now}"
