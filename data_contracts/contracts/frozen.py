"""Tell a stuck sensor from a signal that is coarsely rounded, at rest, or at a limit."""

import numpy as np

from pcsindy_core.signals import BoolArray, FloatArray, IntArray

MIN_HOLD_S = 0.25
MIN_HOLD_FRAMES = 12
# A channel that repeats itself more often than this is rounded, so long holds are natural.
MAX_LIVE_REPEATS = 0.2
# White noise turns on two frames in three; a noise-free signal seldom does.
MIN_NOISY_TURNS = 0.3
# A noise-free signal slows down before it comes to rest; a stuck one stops at full pace.
MIN_ENTRY_PACE = 0.2
ENTRY_FRAMES = 4
# A rounded signal that moves by single units of its last digit may well stay on one value.
MIN_ENTRY_DIGITS = 1.5
# Finer digits are the noise of arithmetic, not of a sensor.
MEANINGFUL_DECIMALS = 9
MAX_BEYOND_LIMIT = 0.02
SATURATING_CHANNELS = ("active_power", "current_magnitude")
# A value that is refreshed less often than it is polled makes many runs of about one length.
MIN_TIMES_USUAL_RUN = 4
# Over a minute or so, a live sensor with fine steps takes many more values than this.
MAX_COARSE_VALUES = 8


def runs(mask: BoolArray) -> tuple[IntArray, IntArray]:
    """Start and end (exclusive) of each run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def frozen_fractions(windows: FloatArray, rate_hz: float, saturates: bool) -> FloatArray:
    """The share of each window's values that are stuck; 1 when they never change.

    A channel that `saturates` may rest at its highest or lowest value.
    """
    min_hold = max(round(MIN_HOLD_S * rate_hz), MIN_HOLD_FRAMES)
    repeats = np.count_nonzero(windows[:, 1:] == windows[:, :-1], axis=1)
    fractions = np.zeros(len(windows))
    for index in np.flatnonzero(repeats >= min_hold):
        values = windows[index].round(MEANINGFUL_DECIMALS)
        fractions[index] = _frozen_fraction(values[~np.isnan(values)], min_hold, saturates)
    return fractions


def _frozen_fraction(values: FloatArray, min_hold: int, saturates: bool) -> float:
    steps = np.diff(values)
    if not steps.any():
        return 1.0
    starts, ends = runs(steps == 0)
    lengths = np.diff(np.flatnonzero(steps))
    usual_run = np.median(lengths) if len(lengths) > 2 else 1
    long = ends - starts >= max(min_hold, MIN_TIMES_USUAL_RUN * usual_run)
    holds = list(zip(starts[long], ends[long], strict=True))
    is_live = np.ones(len(steps), dtype=bool)
    for start, end in holds:
        is_live[start:end] = False
    live = steps[is_live]
    if not holds or len(live) < MIN_HOLD_FRAMES or np.mean(live == 0) > MAX_LIVE_REPEATS:
        return 0.0

    is_noisy = np.mean(live[1:] * live[:-1] < 0) > MIN_NOISY_TURNS
    pace = np.median(np.abs(live))
    last_digit = np.abs(live[live != 0]).min()
    stuck_frames = 0
    for start, end in holds:
        entry = np.abs(steps[max(start - ENTRY_FRAMES, 0) : start])
        beside = entry if len(entry) == ENTRY_FRAMES else np.abs(steps[end : end + ENTRY_FRAMES])
        if beside.max(initial=0) < MIN_ENTRY_DIGITS * last_digit:
            continue
        stops_abruptly = len(entry) > 0 and entry.all() and entry.max() > MIN_ENTRY_PACE * pace
        if (is_noisy or stops_abruptly) and not (saturates and _is_limit(values, values[start])):
            stuck_frames += end - start + 1
    return stuck_frames / len(values)


def is_coarse(around: FloatArray) -> bool:
    """Whether the frames around a window show a live channel that is rounded or seldom read."""
    return 1 < len(np.unique(around[~np.isnan(around)])) <= MAX_COARSE_VALUES


def moves_in_steps(windows: FloatArray) -> BoolArray:
    """Whether each window's values change, but so seldom that they must be rounded or held."""
    repeats = np.mean(windows[:, 1:] == windows[:, :-1], axis=1)
    return (repeats > MAX_LIVE_REPEATS) & (repeats < 1)


def _is_limit(values: FloatArray, level: float) -> bool:
    beyond = min(np.mean(values > level), np.mean(values < level))
    return bool(level != 0 and beyond <= MAX_BEYOND_LIMIT)
