"""All that one DER's detectors remember, as plain data that can be saved and restored."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pcsindy_core.drift.alerts import Alert
from pcsindy_core.drift.levels import LevelDetector
from pcsindy_core.drift.rates import RateDetector
from pcsindy_core.drift.residuals import UsualResidual
from pcsindy_core.levels import Level
from pcsindy_core.results import Mode


class Pooled(NamedTuple):
    """A `Level` in the setting's own unit, so that it may be zero."""

    value: float
    std_error: float
    windows: int
    first_ns: int
    last_ns: int

    @classmethod
    def of_level(cls, level: Level) -> "Pooled":
        value = math.exp(level.value)
        return cls(value, value * level.std_error, *level[2:])


class Baseline(NamedTuple):
    """`origin` is first_windows, pinned, accepted, declared or reassessed."""

    parameter: str
    valid_from_ns: int
    origin: str
    pooled: Pooled

    @property
    def level(self) -> Level | None:
        """For the detector of windows, which cannot follow a setting of zero."""
        value, std_error, *span = self.pooled
        return Level(math.log(value), std_error / value, *span) if value > 0 else None


@dataclass
class Memory:
    parameters: dict[str, LevelDetector] = field(default_factory=dict)
    # Whether each of the latest good windows gave the parameter.
    given: dict[str, list[bool]] = field(default_factory=dict)
    noise: dict[str, LevelDetector] = field(default_factory=dict)
    residuals: dict[str, UsualResidual] = field(default_factory=dict)
    bad_data: RateDetector = field(default_factory=RateDetector)
    poor_fit: RateDetector = field(default_factory=RateDetector)
    # The mode in which the detectors of parameters, noise and poor fits have learnt what is usual.
    mode: Mode | None = None
    open_alerts: dict[str, Alert] = field(default_factory=dict)
    # When the last alert under each key of `open_alerts` was closed.
    closed_ns: dict[str, int] = field(default_factory=dict)
    baselines: dict[str, Baseline] = field(default_factory=dict)
    # Parameters whose difference from the present nameplate somebody has accepted.
    waived: list[str] = field(default_factory=list)
    last_window_end_ns: int | None = None
    # By topic, what its pool remembers.
    pools: dict[str, Any] = field(default_factory=dict)

    # These are set at the start of a `Period`: the origin of the baselines that follow, and when
    # the declared change was made.
    origin: str = "first_windows"
    declared_ns: int | None = None
    # The settings that it was to change, with their values before it.
    retuned_from: dict[str, float] = field(default_factory=dict)
    # Other settings, whose drift alerts it left open, and whether it changed their scale.
    interrupted: dict[str, bool] = field(default_factory=dict)

    # These are set by a `Handover`.
    upgraded_ns: int | None = None
    old_statistics_until_ns: int | None = None
    # What the present estimator makes of each carried baseline, or None until it can tell. New
    # data must be compared with that, or the two estimators' difference would pass for a change.
    remeasured: dict[str, Pooled | None] = field(default_factory=dict)
