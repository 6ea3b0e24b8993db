"""What the detectors take from identification, one window at a time."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from pcsindy_core.devices.gfm import DROOP
from pcsindy_core.levels import Sample
from pcsindy_core.reasons import Code
from pcsindy_core.results import NOISE_AWARE, Columns, Mode, Status

# Noise-free data give errors far below the bias of any model, so relative errors get a floor.
MIN_PARAMETER_ERROR = 0.001
MIN_NOISE_ERROR = 0.1
# Beyond this an estimate is no longer near normal, and says little anyway.
MAX_PARAMETER_ERROR = 0.1
# Below these levels, in canonical units, "noise" is rounding or model error and follows the signal.
NOISE_FLOORS = {
    "frequency": 1e-4,
    "rocof": 2e-3,
    "angle": 4e-5,
    "voltage_angle": 4e-5,
    "voltage_magnitude": 1e-4,
    "active_power": 1e-4,
    "v_q": 4e-6,
}
# What an alert says of a poor fit. The window's own reason has advice for a DER that never fitted,
# as when it is miswired.
_FINDINGS = {
    Code.NO_LAW: "no law in the library fits",
    Code.MISFIT: "it leaves too much of the movement unexplained",
    Code.OUT_OF_STEP: "the channels seem out of step",
    Code.NO_RESPONSE: "the unit does not respond",
    Code.WRONG_SIGN: "the response has the wrong sign",
    Code.UNPHYSICAL: "a setting comes out unphysical",
}


class Residual(NamedTuple):
    """What the law leaves unexplained of a channel, in logarithms of standard deviations.

    `colour` is how far `level` lies above the channel's quietest band; `signal` is all of it.
    """

    level: Sample
    colour: float
    signal: float


@dataclass(frozen=True)
class Observation:
    """One DER-window: its status, and samples of its parameters and of each channel's noise."""

    start_ns: int
    status: str
    reason: str = ""
    parameters: dict[str, Sample] = field(default_factory=dict)
    noise: dict[str, Residual] = field(default_factory=dict)
    code: Code | None = None
    mode: Mode | None = None

    @property
    def is_idle(self) -> bool:
        """Whether the unit was not acting by its law, and so says nothing of it."""
        idle_codes = (Code.OFF, Code.AT_LIMIT, Code.OTHER_MODE)
        return self.mode in (Mode.OFF, Mode.AT_LIMIT) or self.code in idle_codes

    def witnesses(self, parameter: str) -> bool:
        """Whether its estimate rests on its own data, and not on those of the minutes around it."""
        if self.code is Code.SEGMENT_LAW:
            return parameter == DROOP
        return self.status == Status.OK and self.code not in (Code.SEGMENT_LEVEL, Code.POOLED_ONLY)


def observations(windows: Columns, estimates: Columns, noise: Columns) -> list[Observation]:
    """One DER's rows of the `Results` tables of these names, in order of time."""
    described = _rows(windows, "window_start_ns", "status", "reason", "reason_code", "mode")
    by_start = {row[0]: _observation(*row) for row in described}
    columns = ("window_start_ns", "method", "parameter", "value", "std_error")
    for start_ns, method, name, value, error in _rows(estimates, *columns):
        is_precise = value > 0 and error < MAX_PARAMETER_ERROR * value
        if method == NOISE_AWARE and is_precise and by_start[start_ns].witnesses(name):
            sample = _sample(start_ns, value, error, MIN_PARAMETER_ERROR)
            by_start[start_ns].parameters[name] = sample

    levels = ("channel", "window_start_ns", "std_error", "noise_std", "floor_std", "signal_std")
    for channel, start_ns, error, *stds in sorted(_rows(noise, *levels)):
        # The misfit of a wrong model would pass for noise.
        is_noise = math.isfinite(stds[0]) and by_start[start_ns].status != Status.POOR_FIT
        if is_noise and (least := NOISE_FLOORS.get(channel)):
            level, floor, signal = (std if std > least else least for std in stds)
            sample = _sample(start_ns, level, error, MIN_NOISE_ERROR)
            residual = Residual(sample, math.log(level / floor), math.log(signal))
            by_start[start_ns].noise[channel] = residual
    return [by_start[start_ns] for start_ns in sorted(by_start)]


def _observation(start_ns: int, status: str, reason: str, code: str, mode: object) -> Observation:
    known = Mode(mode) if isinstance(mode, str) else None
    finding = _FINDINGS.get(Code(code), reason)
    return Observation(start_ns, status, finding, code=Code(code), mode=known)


def _sample(start_ns: int, value: float, std_error: float, min_error: float) -> Sample:
    error = 0.0 if math.isnan(std_error) else min(std_error / value, 10)
    return Sample(start_ns, math.log(value), math.hypot(error, min_error))


def _rows(table: Columns, *columns: str) -> Iterable[tuple]:
    return zip(*(table[column].tolist() for column in columns), strict=True)
