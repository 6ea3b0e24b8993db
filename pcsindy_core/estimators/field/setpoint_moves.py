"""Finds the moments at which an AGC, an EMS or a dispatcher moves the setpoint."""

import numpy as np
from scipy import fft, ndimage

from pcsindy_core.calculus import ranked
from pcsindy_core.estimators.field.trace import Trace
from pcsindy_core.signals import BoolArray, FloatArray

# With fewer samples from one move to the next, nothing is left between them.
FEWEST_SAMPLES, LONGEST_PERIOD_S, FEWEST_MOVES = 3.5, 12.5, 8
# Of a line in the spectrum, over the mean power. Chance reaches about 12 in an hour of data.
LEAST_PEAK = 18.0
# A phase holds a move if the residual changes this many times as much as between the moves.
LOUDER = 1.4
# A median of so many samples passes a ramp, but no misfit of a few seconds.
LEVEL_SAMPLES, RAMP_FACTOR = 15, 12.0
_PADDING = 8


def ramps(residual: FloatArray) -> BoolArray:
    """The rows on which the level moves far beyond its noise, and its usual wander."""
    level = ndimage.median_filter(residual, LEVEL_SAMPLES, mode="nearest")
    moves = np.abs(np.convolve(level, [1, 0, 0, 0, -1], "valid"))
    usual = ranked(np.abs(residual - level)) + ranked(moves)
    return ndimage.maximum_filter1d(
        np.concatenate([[False] * 2, moves > RAMP_FACTOR * usual + 1e-9, [False] * 2]), 3
    )


def periodic_moves(trace: Trace, residual: FloatArray) -> tuple[float | None, BoolArray]:
    """Their period in s, if they have one, and the rows on which they act."""
    steps = np.diff(residual, prepend=residual[0])
    steps[trace.run_starts] = 0
    moves, periods = np.zeros(len(steps), bool), []
    for own in np.split(np.arange(len(steps)), trace.run_starts[1:]):
        rows, sizes = trace.rows[own], np.abs(steps[own])
        if len(own) <= FEWEST_MOVES * FEWEST_SAMPLES:
            continue
        limit = ranked(sizes, 0.97)
        # Secondary control moves it against the input, which shows moves far below the noise.
        against = -steps[own].clip(-limit, limit) * ndimage.uniform_filter1d(trace.input[rows], 5)
        for values, phases_of in (
            (np.minimum(sizes, limit), _loud_phases),
            (against, _leading_phases),
        ):
            if period := _period(rows - rows[0], values, LONGEST_PERIOD_S / trace.step_s):
                count = round(period)
                phases = np.rint((rows - rows[0]) / period % 1 * count).astype(int) % count
                means = np.bincount(phases, values, count) / np.maximum(
                    np.bincount(phases, None, count), 1
                )
                is_move = phases_of(means)
                # The unit needs a moment to follow, and a slope reads the samples on both sides.
                for shift in (1, -1):
                    is_move |= np.roll(is_move, shift) & (count - is_move.sum() > 3)
                if 0 < is_move.sum() <= count - 2:
                    moves[own] = is_move[phases]
                    periods += [period] * len(own)
                    break
    if 2 * len(periods) < len(steps):
        return None, moves
    return sorted(periods)[len(periods) // 2] * trace.step_s, moves


def unseen_move(trace: Trace, residual: FloatArray) -> float:
    """The size, for each unit of the input, at which moves against it would surely show.

    They leave a sawtooth, whose line has the power N·size²/(2π)² times that of the input.
    """
    noise = np.diff(residual).std() / np.sqrt(2)
    size = np.sqrt(np.sum(trace.input[trace.rows] ** 2)) + 1e-12
    return float(2 * np.pi * np.sqrt(2 * LEAST_PEAK) * noise / size)


def _period(places: np.ndarray, values: FloatArray, longest: float) -> float | None:
    """In samples. A train of moves has lines at every multiple of its rate; the lowest counts."""
    longest = min(longest, len(values) / FEWEST_MOVES)
    if longest <= FEWEST_SAMPLES + 0.5:
        return None
    count = fft.next_fast_len(_PADDING * int(places[-1] + 1), real=True)
    laid = np.zeros(count)
    laid[places] = values - values.mean()
    first = int(count / longest)
    power = np.abs(fft.rfft(laid)[first : int(count / FEWEST_SAMPLES) + 1]) ** 2
    # The floor of the spectrum is not flat.
    thirds = np.sort(power[: len(power) // 3 * 3].reshape(3, -1), axis=1)
    floors = np.log(thirds[:, thirds.shape[1] // 2] / np.log(2) + 1e-300)
    floor = np.exp(np.interp(np.linspace(-0.5, 2.5, len(power)), range(3), floors))
    is_line = power > LEAST_PEAK * floor
    if not is_line.any():
        return None
    lowest = int(np.argmax(is_line & (power > power[is_line].max() / 3)))
    line = first + lowest + int(power[lowest : lowest + 2 * _PADDING].argmax())
    # A lower line of the same train may have fallen just short.
    least = np.maximum(power[line - first] / 5, LEAST_PEAK / 2 * floor)
    places_of = {n: round(line / n) - first for n in (4, 3, 2) if line / n >= first}
    lower = (n for n, place in places_of.items() if power[place] > least[place])
    # The top of a parabola through the peak keeps the phase from drifting over a long run.
    left, top, right = power.take(line - first + np.arange(-1, 2), mode="clip")
    offset = np.clip((right - left) / (2 * (2 * top - left - right) + 1e-300), -0.5, 0.5)
    return float(count / (line + offset) * next(lower, 1))


def _loud_phases(sizes: FloatArray) -> BoolArray:
    return sizes > LOUDER * np.sort(sizes)[len(sizes) // 3]


def _leading_phases(means: FloatArray) -> BoolArray:
    excess = means - np.sort(means)[len(means) // 2]
    return excess > excess.max() / 4
