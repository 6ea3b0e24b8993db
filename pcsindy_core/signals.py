"""What an estimator is given: a converter's description, its signals, and the windows to fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]

NS_PER_S = 1_000_000_000


@dataclass(frozen=True)
class Der:
    """One converter. The nameplate is a reference for metrics; no estimator reads it."""

    name: str
    kind: str
    nominal_frequency_hz: float
    output_filter: bool = True
    measured_at: str = "controller"
    nameplate: Mapping[str, float] = field(default_factory=dict)
    # Whether `frequency_watt` and `volt_var` are declared to act, where that is declared.
    functions: Mapping[str, bool] = field(default_factory=dict)
    # Labels of its settings file that we do not verify.
    unverified: tuple[str, ...] = ()
    # Its apparent power rating, where a settings file gives one that is not its power base.
    rating_pu: float = 1.0
    # By the slope of each side of volt-var, the reactive power at which that file ends it.
    var_limits_pu: Mapping[str, float] = field(default_factory=dict)

    @property
    def nominal_rad_s(self) -> float:
        return 2 * np.pi * self.nominal_frequency_hz


@dataclass(frozen=True)
class Signals:
    """A converter's channels on one uniform grid, NaN where a frame is missing.

    Units: Hz (absolute), Hz/s, rad and pu. Angles are relative to the nominal rotation and may
    be wrapped. A slowly logged setpoint is NaN between its samples. `clocks` names the source
    that stamped each channel, since two sources may disagree about the time.
    """

    start_ns: int
    rate_hz: float
    channels: Mapping[str, FloatArray]
    clocks: Mapping[str, str] = field(default_factory=dict)

    @property
    def frame_count(self) -> int:
        return len(next(iter(self.channels.values()), ()))

    def frames_in(self, duration_s: float) -> int:
        """The frames of a window. One that is shorter than a slow log's step still has one."""
        return max(round(duration_s * self.rate_hz), 1)

    def first_frames(self, starts_ns: IntArray) -> IntArray:
        """Index of the first frame at or after each time; it may lie outside the signals."""
        frames = (starts_ns - self.start_ns) * (self.rate_hz / NS_PER_S)
        # Frame times are rounded to the nanosecond, so allow a sliver of a frame.
        return np.ceil(frames - 1e-3).astype(np.int64)

    def cut(self, starts_ns: IntArray, duration_s: float) -> dict[str, FloatArray]:
        """Each channel as a (window, frame) array, NaN beyond either end of the signals."""
        index = self.first_frames(starts_ns)[:, None] + np.arange(self.frames_in(duration_s))
        outside = (index < 0) | (index >= self.frame_count)
        if self.frame_count == 0:
            return {name: np.full(index.shape, np.nan) for name in self.channels}
        windows = {name: values.take(index, mode="clip") for name, values in self.channels.items()}
        if outside.any():
            for values in windows.values():
                values[outside] = np.nan
        return windows


@dataclass(frozen=True)
class WindowPlan:
    """Windows to fit, each followed by a span on which its model's predictions are scored."""

    starts_ns: IntArray
    window_s: float
    validation_s: float
    step_s: float | None = None
