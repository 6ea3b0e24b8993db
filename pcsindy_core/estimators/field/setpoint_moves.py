"""Finds the moments at which an AGC or an EMS moves the setpoint, if it does so regularly."""

import numpy as np
from scipy import fft

from pcsindy_core.estimators.field.trace import Trace
from pcsindy_core.signals import BoolArray, FloatArray

# With fewer samples from one move to the next, nothing is left between them.
FEWEST_SAMPLES, LONGEST_PERIOD_S, FEWEST_MOVES = 3.5, 12.5, 8
# Of a line in the spectrum, over the mean power. Chance reaches about 12 in an hour of data.
LEAST_PEAK = 20.0
# A phase holds a move if the residual changes this many times as much as between the moves.
LOUDER = 2.0
_PADDING = 8


def periodic_moves(trace: Trace, residual: FloatArray) -> tuple[float | None, BoolArray]:
    """Their period in s, if they have one, and the rows on which they act."""
    steps = np.abs(np.diff(residual, prepend=residual[0]))
    steps[trace.run_starts] = 0
    moves, periods = np.zeros(len(steps), bool), []
    for own in np.split(np.arange(len(steps)), trace.run_starts[1:]):
        places = trace.rows[own] - trace.rows[own[0]]
        sizes = np.minimum(steps[own], np.quantile(steps[own], 0.97))
        if period := _period(places, sizes, LONGEST_PERIOD_S / trace.step_s):
            moves[own] = _loud_phases(places, sizes, period)
            periods += [period] * int(moves[own].any()) * len(own)
    if 2 * len(periods) < len(steps):
        return None, moves
    return float(np.median(periods)) * trace.step_s, moves


def _period(places: np.ndarray, sizes: FloatArray, longest: float) -> float | None:
    """In samples. A train of moves has lines at every multiple of its rate; the lowest counts."""
    longest = min(longest, len(sizes) / FEWEST_MOVES)
    if longest <= FEWEST_SAMPLES:
        return None
    count = fft.next_fast_len(_PADDING * int(places[-1] + 1), real=True)
    laid = np.zeros(count)
    laid[places] = sizes - sizes.mean()
    first = int(count / longest)
    power = np.abs(fft.rfft(laid)[first : int(count / FEWEST_SAMPLES) + 1]) ** 2
    # Bursts raise the spectrum's floor towards its low end.
    floors = [np.median(part) / np.log(2) for part in np.array_split(power, 3)]
    floor = np.exp(np.interp(np.linspace(-0.5, 2.5, len(power)), range(3), np.log(floors)))
    strong = power > np.maximum(LEAST_PEAK * floor, power.max() / 3)
    if not strong.any():
        return None
    lowest = int(strong.argmax())
    return count / (first + lowest + int(power[lowest : lowest + 2 * _PADDING].argmax()))


def _loud_phases(places: np.ndarray, sizes: FloatArray, period: float) -> BoolArray:
    count = round(period)
    phases = np.rint(places / period % 1 * count).astype(int) % count
    power = np.bincount(phases, sizes**2, count) / np.maximum(np.bincount(phases, None, count), 1)
    is_loud = power > LOUDER * np.quantile(power, 0.3)
    if is_loud.any():
        is_loud |= np.roll(is_loud, 1) & (count - is_loud.sum() > 3)
    return is_loud[phases] if count - is_loud.sum() >= 2 else np.zeros(len(places), bool)
