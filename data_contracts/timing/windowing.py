"""Where windows lie: on multiples of the step from the Unix epoch, called slots.

The one exception is a short recording that stands alone and fills no slot's window. It gets a
single window from its first frame, which takes the place of the slot that it starts in.
"""

import math
from collections.abc import Iterator

import numpy as np

from data_contracts import limits
from pcsindy_core.signals import NS_PER_S, IntArray

USUAL_WINDOW_S = 10
# The share of a window that the contracts want covered.
_FILLED = 0.95
# Placing a window takes the frames of three more on each side, which must fit in memory.
_LONGEST_MOVED_S = 300


def window_starts(first_ns: int, last_ns: int, window_s: float, step_s: float) -> IntArray:
    """The slots whose windows hold more than an end frame of the span `first_ns..last_ns`.

    Call it for each unbroken span of frames, so that long gaps get no windows.
    """
    if last_ns <= first_ns:
        return np.empty(0, np.int64)
    window_ns, step_ns = round(window_s * NS_PER_S), round(step_s * NS_PER_S)
    first = (int(first_ns) - window_ns) // step_ns + 1
    last = (int(last_ns) - 1) // step_ns
    return np.arange(first, last + 1, dtype=np.int64) * step_ns


def windows_holding_frames(time_ns: IntArray, window_s: float, step_s: float) -> IntArray:
    """The slots whose windows hold at least two of these frames, given in any order."""
    time_ns, window_ns = distinct_times(time_ns), round(window_s * NS_PER_S)
    spans = recordings_in(time_ns, window_ns)
    found = [window_starts(span[0], span[-1], window_s, step_s) for span in spans]
    starts = np.unique(np.concatenate([np.empty(0, np.int64), *found]))
    frames = np.searchsorted(time_ns, starts + window_ns) - np.searchsorted(time_ns, starts)
    return starts[frames >= 2]


def placement_reach_ns(window_s: float, step_s: float) -> int:
    """How far before its start, and past its end, frames decide where a slot's window lies."""
    may_move = step_s <= window_s <= _LONGEST_MOVED_S
    return 3 * round(window_s * NS_PER_S) * may_move


def fitting_window_s(span_s: float, rate_hz: float) -> float:
    """The window for a recording whose first and last frames are `span_s` apart."""
    length_s = span_s + 1 / rate_hz
    if length_s > 1.99 * USUAL_WINDOW_S or rate_hz < limits.FAST_RATE_HZ:
        return USUAL_WINDOW_S
    digits = 2 - math.floor(math.log10(length_s))
    return math.floor(length_s * 10**digits + 1e-3) / 10**digits


def needs_own_window(frames_ns: IntArray, window_s: float, step_s: float) -> bool:
    window_ns = round(window_s * NS_PER_S)
    first_ns, last_ns = int(frames_ns[0]), int(frames_ns[-1])
    if len(frames_ns) < 2 or last_ns - first_ns >= 2 * window_ns:
        return False
    end_ns = last_ns + int(np.median(np.diff(frames_ns)))
    slots_ns = window_starts(first_ns, last_ns, window_s, step_s)
    covered_ns = np.minimum(slots_ns + window_ns, end_ns) - np.maximum(slots_ns, first_ns)
    return bool(covered_ns.max(initial=0) < _FILLED * window_ns <= end_ns - first_ns)


def distinct_times(time_ns: IntArray) -> IntArray:
    # Merging sorted runs is many times quicker than the hashing in `np.unique`.
    time_ns = np.sort(time_ns, kind="stable")
    return time_ns[np.diff(time_ns, prepend=time_ns[:1] - 1) != 0]


def recordings_in(time_ns: IntArray, window_ns: int) -> Iterator[IntArray]:
    """The runs of frames that lie a window or more apart, so that no window holds two."""
    return filter(len, np.split(time_ns, np.flatnonzero(np.diff(time_ns) >= window_ns) + 1))
