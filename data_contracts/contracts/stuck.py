"""Tell a stuck sensor in a slow log from values that are rounded, held, idle or at a limit.

A window has too few frames for that, so each run of equal values is judged by those before it.
"""

from collections.abc import Callable, Iterator

import numpy as np

from data_contracts import limits
from data_contracts.channels import CHANNELS
from data_contracts.contracts.frozen import (
    MEANINGFUL_DECIMALS,
    MIN_ENTRY_DIGITS,
    MIN_HOLD_FRAMES,
    SATURATING_CHANNELS,
)
from data_contracts.contracts.optional import may_be_constant
from pcsindy_core.signals import BoolArray, Der, FloatArray, IntArray, Signals

# A run is compared with this many values before it.
_EARLIER_VALUES = 30
_POWERS = ("active_power", "reactive_power")


def stuck_frames(der: Der, signals: Signals) -> Signals:
    """For each measured channel, 1 in the frames where it is stuck, and 0 in the others."""
    channels = {
        name: values.round(MEANINGFUL_DECIMALS)
        for name, values in signals.channels.items()
        if CHANNELS[name].dynamic
    }
    longest = round(limits.LONGEST_HOLD_S * signals.rate_hz)
    whole_rows = _repeated_rows(channels, longest)
    stuck = dict.fromkeys(channels, whole_rows)
    for name in channels.keys() - {*may_be_constant(der), "rocof"}:
        # An idle unit gives no power, and an isochronous one holds the nominal frequency.
        at_rest = der.nominal_frequency_hz if name == "frequency" else 0.0
        saturates = name in SATURATING_CHANNELS
        stuck[name] = whole_rows | _stuck(channels[name], longest, at_rest, saturates)
    flags = {name: mask.astype(float) for name, mask in stuck.items()}
    return Signals(signals.start_ns, signals.rate_hz, flags)


def _stuck(values: FloatArray, longest: int, at_rest: float, saturates: bool) -> BoolArray:
    def was_moving(earlier: IntArray, first: int) -> bool:
        before, level = values[max(first - longest, 0) : first], values[first]
        is_limit = saturates and not np.nanmin(before) < level < np.nanmax(before)
        last_digit = np.diff(np.unique(before[~np.isnan(before)])).min()
        pace = np.median(np.abs(np.diff(values[earlier])))
        return not is_limit and pace > MIN_ENTRY_DIGITS * last_digit

    return _long_runs(values, longest, was_moving) & (values != at_rest)


def _repeated_rows(channels: dict[str, FloatArray], longest: int) -> BoolArray:
    """Where a logger repeats its last row, of a unit that is not idle."""
    if len(channels) < 2:
        return np.zeros(len(next(iter(channels.values()), ())), bool)
    rows = np.array(list(channels.values()))
    is_present = ~np.isnan(rows).any(axis=0)
    numbers = np.full(len(is_present), np.nan)
    numbers[is_present] = np.cumsum(np.diff(rows[:, is_present], prepend=np.nan).any(axis=0))
    is_idle = next((channels[name] == 0 for name in _POWERS if name in channels), False)
    return _long_runs(numbers, longest, lambda earlier, first: True) & ~np.asarray(is_idle)


def _long_runs(
    values: FloatArray, longest: int, was_moving: Callable[[IntArray, int], bool]
) -> BoolArray:
    """The frames of runs that span `longest` frames, or far outlast those of a moving signal.

    `was_moving` is given the first frames of the earlier runs, and that of the long one.
    """
    frames = np.flatnonzero(~np.isnan(values))
    stuck = np.zeros(len(values), bool)
    starts = np.flatnonzero(np.diff(values[frames], prepend=np.nan) != 0)
    counts = np.diff(starts, append=len(frames))
    for run, earlier in _with_earlier_runs(frames[starts], counts, longest):
        own = frames[starts[run] : starts[run] + counts[run]]
        stuck[own] = own[-1] - own[0] >= longest or (
            len(earlier) >= MIN_HOLD_FRAMES
            and counts[run] >= MIN_HOLD_FRAMES * counts[earlier].max()
            and was_moving(frames[starts[earlier]], own[0])
        )
    return stuck


def _with_earlier_runs(
    first_frames: IntArray, counts: IntArray, longest: int
) -> Iterator[tuple[int, IntArray]]:
    for run in np.flatnonzero(counts >= MIN_HOLD_FRAMES).tolist():
        oldest = int(np.searchsorted(first_frames, first_frames[run] - longest))
        yield run, np.arange(max(oldest, run - _EARLIER_VALUES), run)
