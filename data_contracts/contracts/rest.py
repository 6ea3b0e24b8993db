"""Recognise a converter at rest in data without noise, where no value changes and none is stuck."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from data_contracts.channels import CHANNELS
from pcsindy_core.signals import BoolArray, FloatArray

# In canonical units; far below the noise of any sensor.
MAX_MOVEMENT = 1e-5
# These allow for rounding in the file.
MAX_ANGLE_JITTER_RAD = 2e-4
MAX_DISAGREEMENT_HZ = 1e-3


class Rest(NamedTuple):
    """Per window: all channels agree on a steady state, and an angle turns, proving them alive."""

    steady: BoolArray
    turning: BoolArray


def find_rest(windows: Mapping[str, FloatArray], nominal_hz: float, rate_hz: float) -> Rest:
    """Judge one DER's (window, frame) arrays."""
    dynamic = {name: values for name, values in windows.items() if CHANNELS[name].dynamic}
    angles = [dynamic.pop(name) for name in list(dynamic) if CHANNELS[name].is_angle]
    count, frame_count = next(iter(windows.values())).shape
    steady, turning = np.full(count, frame_count > 1), np.zeros(count, dtype=bool)
    for name, values in dynamic.items():
        steady &= (np.abs(values).max(1) if name == "rocof" else np.ptp(values, 1)) <= MAX_MOVEMENT
        if not steady.any():
            return Rest(steady, turning)

    deviation_hz = dynamic["frequency"][:, 0] - nominal_hz if "frequency" in dynamic else None
    if deviation_hz is not None and not angles:
        steady &= np.abs(deviation_hz) <= MAX_DISAGREEMENT_HZ
    for angle in angles if frame_count > 1 else ():
        steps = np.angle(np.exp(1j * np.diff(angle, axis=1)))
        steady &= np.ptp(steps, axis=1) <= MAX_ANGLE_JITTER_RAD
        turning |= np.abs(steps.sum(axis=1)) > MAX_MOVEMENT
        if deviation_hz is not None:
            slope_hz = steps.mean(axis=1) * rate_hz / (2 * np.pi)
            steady &= np.abs(slope_hz - deviation_hz) <= MAX_DISAGREEMENT_HZ
    return Rest(steady, steady & turning)
