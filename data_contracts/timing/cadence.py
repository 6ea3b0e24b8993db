"""The pace of a slow log, the frame that each of its rows means, and values between its rows."""

from typing import NamedTuple

import numpy as np

from data_contracts import limits
from pcsindy_core.signals import NS_PER_S, FloatArray, IntArray

# Loggers are set to round periods. Snapping to them gives every part of a log the same grid.
_ROUND_PERIODS_S = (
    0.125,
    0.2,
    0.25,
    1 / 3,
    0.5,
    0.75,
    1,
    1.5,
    2,
    3,
    4,
    5,
    7.5,
    10,
    15,
    20,
    30,
    40,
    60,
)
# Just under a half, so that samples exactly between two frames all fall the same way.
ROUNDING = 0.47
# A phase is taken anew in each such span from 1970, so that it rests on no distant row.
_PHASE_SPAN_NS = 120 * NS_PER_S
# The length of the mean of the stamps' phasors: 1 without jitter, 0.7 at ±0.23 of a frame.
_STEADY_PHASE = 0.7


class Cadence(NamedTuple):
    """The usual time between rows. A regular log keeps to multiples of it, apart from jitter."""

    step_s: float
    is_regular: bool

    @property
    def is_fast(self) -> bool:
        return self.step_s < 1.05 / limits.FAST_RATE_HZ

    @property
    def is_too_slow(self) -> bool:
        return self.step_s > 1.1 * limits.LONGEST_STEP_S

    @property
    def period_s(self) -> float:
        """The period of the grid that suits it."""
        periods_s = np.append(_ROUND_PERIODS_S, limits.LONGEST_STEP_S)
        misfits = np.abs(np.log(periods_s / self.step_s))
        is_odd = misfits.min() > 0.03 and not self.is_fast and self.step_s < periods_s[-1]
        # One that is too slow keeps its step, for the contracts to refuse.
        if self.is_too_slow or (self.is_regular and is_odd):
            return float(f"{self.step_s:.2g}")
        return float(periods_s[misfits.argmin()])


def cadence_of(distinct_ns: IntArray) -> Cadence:
    """From two or more sorted, distinct stamps. Lost rows and long gaps do not count."""
    steps_s = np.diff(distinct_ns) / NS_PER_S
    is_single = np.abs(steps_s / np.quantile(steps_s, 0.25, method="lower") - 1) < 0.5
    step_s = float(steps_s[is_single].mean())
    strides = steps_s / step_s
    is_whole = np.abs(strides - np.maximum(np.rint(strides), 1)) < 0.2
    if is_single.mean() >= 0.4 and is_whole.mean() >= 0.85:
        return Cadence(step_s, True)
    return Cadence(float(steps_s[steps_s < 5 * np.median(steps_s)].mean()), False)


def frames_of(distinct_ns: IntArray, period_s: float) -> tuple[IntArray, IntArray]:
    """The frames from 1970 that hold a stamp, and the stamp nearest to each."""
    # Three periods are a whole number of nanoseconds, even at 3 frames/s.
    whole, part = np.divmod(distinct_ns, round(3 * period_s * NS_PER_S))
    position = part / (period_s * NS_PER_S)
    # Stamps that jitter about the border of two frames must all fall the same way.
    span = np.unique(distinct_ns // _PHASE_SPAN_NS, return_inverse=True)[1]
    turn = np.exp(2j * np.pi * position)
    mean = (np.bincount(span, turn.real) + 1j * np.bincount(span, turn.imag)) / np.bincount(span)
    phase = (np.angle(mean) / (2 * np.pi) + ROUNDING) % 1 - ROUNDING
    position -= np.where(np.abs(mean) > _STEADY_PHASE, phase, 0)[span]
    nearest = np.floor(position + ROUNDING)
    frames = 3 * whole + nearest.astype(np.int64)
    order = np.lexsort((np.abs(position - nearest), frames))
    frames, first = np.unique(frames[order], return_index=True)
    return frames, distinct_ns[order[first]]


def frame_times_ns(frames: IntArray, period_s: float) -> IntArray:
    whole, part = np.divmod(frames, 3)
    within_ns = np.rint(part * (period_s * NS_PER_S)).astype(np.int64)
    return whole * round(3 * period_s * NS_PER_S) + within_ns


def values_at(
    instants_ns: IntArray, time_ns: IntArray, values: FloatArray, near_s: float, bridged_s: float
) -> FloatArray:
    """A sample within `near_s` as it is; else the line between two at most `bridged_s` apart."""
    after = np.minimum(np.searchsorted(time_ns, instants_ns), len(time_ns) - 1)
    before = np.maximum(after - 1, 0)
    since_s = (instants_ns - time_ns[before]) / NS_PER_S
    until_s = (time_ns[after] - instants_ns) / NS_PER_S
    is_between = (since_s > 0) & (until_s > 0) & (since_s + until_s <= bridged_s)
    share = np.divide(since_s, since_s + until_s, np.full(len(after), np.nan), where=is_between)
    line = values[before] + share * (values[after] - values[before])
    nearest = np.where(np.abs(since_s) < np.abs(until_s), before, after)
    is_near = np.minimum(np.abs(since_s), np.abs(until_s)) <= near_s
    return np.where(is_near, values[nearest], line)


def held_at(
    instants_ns: IntArray, time_ns: IntArray, values: FloatArray, longest_s: float
) -> FloatArray:
    """The latest sample at each instant, unless it is older than `longest_s`."""
    latest = np.searchsorted(time_ns, instants_ns, side="right") - 1
    is_known = (latest >= 0) & (instants_ns - time_ns[latest] <= longest_s * NS_PER_S)
    return np.where(is_known, values[latest], np.nan)
