"""Which windows a span of measurements has."""

from collections.abc import Sequence

import numpy as np

from data_contracts import limits
from data_contracts.archive.measurements import MeasurementBlock, is_slow_log
from data_contracts.timing.windowing import (
    distinct_times,
    needs_own_window,
    placement_reach_ns,
    recordings_in,
    windows_holding_frames,
)
from pcsindy_core.signals import NS_PER_S, IntArray


def place_windows(
    blocks: Sequence[MeasurementBlock], slots_ns: IntArray, window_s: float, step_s: float
) -> IntArray:
    """The starts of these slots' windows, from blocks that reach `placement_reach_ns` beyond."""
    window_ns, step_ns = round(window_s * NS_PER_S), round(step_s * NS_PER_S)
    held_ns = windows_holding_frames(_times(blocks), window_s, step_s)
    # A single frame of a slow log is worth a window.
    slow_ns = distinct_times(_times([block for block in blocks if is_slow_log(block)]))
    holds_slow = slow_ns.searchsorted(slots_ns + window_ns) > slow_ns.searchsorted(slots_ns)
    starts_ns = np.unique(slots_ns[holds_slow | np.isin(slots_ns, held_ns)])
    if not placement_reach_ns(window_s, step_s):
        return starts_ns
    # A slow log of setpoints may run on between recordings.
    fast = [block for block in blocks if block.rate_hz >= limits.FAST_RATE_HZ]
    for frames_ns in recordings_in(distinct_times(_times(fast)), window_ns):
        if needs_own_window(frames_ns, window_s, step_s):
            first_ns, last_ns = int(frames_ns[0]), int(frames_ns[-1])
            starts_ns = starts_ns[(starts_ns <= first_ns - window_ns) | (starts_ns > last_ns)]
            if first_ns // step_ns * step_ns in slots_ns:
                starts_ns = np.sort(np.append(starts_ns, first_ns))
    return starts_ns


def _times(blocks: Sequence[MeasurementBlock]) -> IntArray:
    # DERs of one file have the same times, which need sorting only once.
    own = [
        block.time_ns
        for index, block in enumerate(blocks)
        if not index or not np.array_equal(block.time_ns, blocks[index - 1].time_ns)
    ]
    return np.concatenate([np.empty(0, np.int64), *own])
