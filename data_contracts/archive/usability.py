"""Recordings that can be read, but not identified from."""

import numpy as np

from data_contracts import limits
from data_contracts.timing.cadence import Cadence
from data_contracts.timing.repair import Frames

WAVEFORMS = (
    "it holds waveforms (point-on-wave samples), not phasors; identification needs frequency, "
    "angle and power from a PMU or a converter's log"
)
_WAVEFORM_RATE_HZ = 400
_ROWS_THAT_SHOW_A_RATE = 5


def is_too_slow(rate_hz: float, rows: int) -> bool:
    """A few rows that lie far apart may be all that a faster log kept of their time."""
    return rows >= _ROWS_THAT_SHOW_A_RATE and rate_hz > 0 and Cadence(1 / rate_hz, True).is_too_slow


def describe_rate(rate_hz: float) -> str:
    if rate_hz >= 1:
        return f"{rate_hz:g} frames/s"
    return f"a row every {float(f'{1 / rate_hz:.2g}'):,g} s"


def too_slow(rate_hz: float) -> str:
    return (
        f"{describe_rate(rate_hz)} is too slow to identify from, which takes one every "
        f"{limits.LONGEST_STEP_S} s or more often; export it at the full rate, or if its times "
        "are not in seconds, set time.format"
    )


def is_waveform(frames: Frames) -> bool:
    """Whether most columns swing about zero at the line frequency."""
    if frames.rate_hz < _WAVEFORM_RATE_HZ or len(frames.rows) < frames.rate_hz / 30:
        return False
    head = frames.rows.take(slice(round(frames.rate_hz / 10)))
    time_s = (head.stamps_ns - head.stamps_ns[0]) / 1e9
    carriers = np.exp(-2j * np.pi * np.outer((50, 60), time_s))
    columns = [values for values in map(np.nan_to_num, head.values.values()) if values.any()]
    shares = [2 * np.abs(carriers @ x).max() ** 2 / (len(x) * (x @ x)) for x in columns]
    return bool(shares) and bool(np.mean(np.array(shares) > 0.8) >= 0.5)
