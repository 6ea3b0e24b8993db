"""What SCADA, meters and historians do to a recording."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pcsindy_core.errors import UsageError
from pcsindy_core.signals import FloatArray, Signals

# The channels that SCADA keeps, and their resolution in Hz and pu. A status is kept as it is.
SCADA_STEPS = {
    "frequency": 1e-3,
    "active_power": 1e-3,
    "reactive_power": 1e-3,
    "voltage_magnitude": 1e-4,
}
STATUS = "in_service"


def quantised(signals: Signals, steps: Mapping[str, float]) -> Signals:
    """Each channel named in `steps` is rounded to a multiple of its step."""
    rounded = {
        name: step * np.round(signals.channels[name] / step)
        for name, step in steps.items()
        if step and name in signals.channels
    }
    return replace(signals, channels={**signals.channels, **rounded})


def polled(
    signals: Signals,
    every_s: float = 1.0,
    mean_s: float = 0.2,
    steps: Mapping[str, float] | None = None,
) -> Signals:
    """SCADA's view: every `every_s`, the mean of the last `mean_s`, with no angle or ROCOF.

    `steps` replaces some of `SCADA_STEPS`; a step of 0 leaves a channel unrounded.
    """
    stride = round(every_s * signals.rate_hz)
    if stride < 1 or not math.isclose(stride, every_s * signals.rate_hz):
        raise UsageError(f"{every_s:g} s is no whole number of frames at {signals.rate_hz:g}/s")
    steps = {**SCADA_STEPS, **(steps or {})}
    polls = np.arange(0, signals.frame_count, stride)
    frames = np.maximum(0, polls[:, None] - np.arange(max(1, round(mean_s * signals.rate_hz))))
    channels = {
        name: values[polls] if name == STATUS else values[frames].mean(axis=1)
        for name, values in signals.channels.items()
        if name in steps or name == STATUS
    }
    return quantised(replace(signals, rate_hz=1 / every_s, channels=channels), steps)


def compressed(signals: Signals, tolerances: Mapping[str, float]) -> Signals:
    """A historian's swinging-door compression of the named channels, read back along lines.

    No value is off by more than its channel's tolerance, and missing frames stay missing.
    """
    channels = dict(signals.channels)
    for name, tolerance in tolerances.items():
        values = channels[name] = channels[name].copy()
        frames = np.flatnonzero(np.isfinite(values))
        if frames.size:
            kept = _swinging_door(frames.tolist(), values, tolerance)
            values[frames] = np.interp(frames, kept, values[kept])
    return replace(signals, channels=channels)


def _swinging_door(frames: list[int], values: FloatArray, tolerance: float) -> list[int]:
    """The frames to store: each is the last whose line from the one before passes all between."""
    kept, last = frames[:1], frames[0]
    lowest, highest = -math.inf, math.inf
    levels = values.tolist()
    for frame in frames[1:]:
        if not lowest <= (levels[frame] - levels[kept[-1]]) / (frame - kept[-1]) <= highest:
            kept.append(last)
            lowest, highest = -math.inf, math.inf
        rise, run = levels[frame] - levels[kept[-1]], frame - kept[-1]
        lowest = max(lowest, (rise - tolerance) / run)
        highest = min(highest, (rise + tolerance) / run)
        last = frame
    return [*kept, last]
