"""The spans that evidence is drawn from.

Segments lie on a fixed grid from the Unix epoch, so that evidence cannot depend on how the data
were split over files, runs or chunks.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcsindy_core.signals import NS_PER_S, FloatArray, IntArray, Signals

# Several times the slowest restoration or governor that we expect.
SEGMENT_NS = 120 * NS_PER_S
# A segment with fewer good frames than this share borrows from its neighbours.
FULL_SHARE = 0.75


@dataclass(frozen=True, eq=False)
class Segment:
    """A segment's usable frames: `signals` are NaN in gaps and in rejected windows.

    Where a recording begins or ends, `signals` reach into a neighbour. `own` marks the frames
    that are not borrowed, which are the only ones that a pool may count.
    """

    start_ns: int
    signals: Signals
    own: slice
    # New data in this span may change what the segment holds.
    needs_ns: tuple[int, int]

    @cached_property
    def is_present(self) -> FloatArray:
        return _presence(self.signals)

    @property
    def share(self) -> float:
        """The share of its frames that are its own."""
        return float(self.is_present[self.own].sum() / self.is_present.sum())

    def span_ns(self, frames: slice | None = None) -> tuple[int, int]:
        """From the first frame of these, by default its own, to the end of the last."""
        frames = frames or self.own
        present = frames.start + np.flatnonzero(self.is_present[frames])
        first_ns, end_ns = (
            self.signals.start_ns + round(frame * NS_PER_S / self.signals.rate_hz)
            for frame in (int(present[0]), int(present[-1]) + 1)
        )
        # Rounded, since frame times carry the rounding of wherever their signals began.
        return round(first_ns, -3), round(end_ns, -3)


def segment_starts(window_starts_ns: IntArray, window_s: float) -> IntArray:
    """The starts of the segments that these windows overlap, in order."""
    first = window_starts_ns // SEGMENT_NS
    last = (window_starts_ns + round(window_s * NS_PER_S) - 1) // SEGMENT_NS
    numbers = np.minimum(
        first[:, None] + np.arange((last - first).max(initial=0) + 1), last[:, None]
    )
    return np.unique(numbers) * SEGMENT_NS


def context_span_ns(window_starts_ns: IntArray, window_s: float) -> tuple[int, int]:
    """The span whose signals and rejections the identification of these windows may read."""
    starts_ns = segment_starts(window_starts_ns[[0, -1]], window_s)
    return int(starts_ns[0]) - SEGMENT_NS, int(starts_ns[-1]) + 2 * SEGMENT_NS


def cut_segment(
    signals: Signals, start_ns: int, rejected_ns: Collection[int], window_s: float
) -> Segment | None:
    """None if it holds no usable frame. `rejected_ns` are starts of windows to leave out."""
    end_ns = start_ns + SEGMENT_NS
    own = _usable(signals, start_ns, end_ns, rejected_ns, window_s)
    present = _presence(own)
    if not present.any():
        return None
    if present.mean() >= FULL_SHARE:
        return Segment(start_ns, own, slice(0, own.frame_count), (start_ns, end_ns))

    needs_ns = start_ns - SEGMENT_NS, end_ns + SEGMENT_NS
    around = _usable(signals, *needs_ns, rejected_ns, window_s)
    first, end = around.first_frames(np.array([start_ns, end_ns])).tolist()
    held = first + np.flatnonzero(present)
    # Of the spans of one segment's length that hold all its frames, the fullest.
    length = own.frame_count
    offsets = np.arange(
        max(held[-1] + 1 - length, 0), min(held[0], around.frame_count - length) + 1
    )
    counts = np.concatenate([[0], np.cumsum(_presence(around))])
    offset = int(offsets[np.argmax(counts[offsets + length] - counts[offsets])])
    inside = slice(max(first - offset, 0), min(end - offset, length))
    return Segment(start_ns, _frames(around, offset, offset + length), inside, needs_ns)


def _usable(
    signals: Signals, from_ns: int, until_ns: int, rejected_ns: Collection[int], window_s: float
) -> Signals:
    part = _frames(signals, *signals.first_frames(np.array([from_ns, until_ns])).tolist())
    window_ns = round(window_s * NS_PER_S)
    starts_ns = np.array([t for t in rejected_ns if from_ns - window_ns < t < until_ns], np.int64)
    bounds = part.first_frames(np.stack([starts_ns, starts_ns + window_ns], axis=1)).clip(0)
    for first, end in bounds:
        for values in part.channels.values():
            values[first:end] = np.nan
    return part


def _frames(signals: Signals, first: int, end: int) -> Signals:
    """A copy of these frames, NaN beyond either end of the signals."""
    low, high = np.clip([first, end], 0, signals.frame_count)
    channels = {name: np.full(end - first, np.nan) for name in signals.channels}
    for name, values in channels.items():
        values[low - first : high - first] = signals.channels[name][low:high]
    start_ns = signals.start_ns + round(first * NS_PER_S / signals.rate_hz)
    return Signals(start_ns, signals.rate_hz, channels, signals.clocks)


def _presence(signals: Signals) -> FloatArray:
    """1 for a frame in which anything was measured, and 0 elsewhere."""
    present = np.zeros(signals.frame_count)
    for name, values in signals.channels.items():
        if name not in ("status", "power_setpoint", "in_service"):
            present[np.isfinite(values)] = 1
    return present
