"""Recordings that can be read, but not identified from."""

from data_contracts import limits
from data_contracts.timing.cadence import Cadence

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
