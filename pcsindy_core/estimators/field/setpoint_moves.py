"""Finds the moments at which an AGC, an EMS or a dispatcher moves the setpoint."""

from collections.abc import Callable, Iterator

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
# The floor of a spectrum is read in parts of at least so many independent bins.
FLOOR_BINS, MOST_FLOOR_PARTS = 40, 12
# How much of each harmonic counts towards a line.
HARMONICS = {2: 0.6, 3: 0.4, 4: 0.3}
# The input's weights, from a move backwards. The move itself holds the noise of the first two.
# Means that are already coarse need only the shorter set.
BEFORE_MOVE = ((0, 0, 4, 4, 3, 2, 2, 1, 1), (0, 0, 1, 1, 1))
_PADDING = 4


def ramps(trace: Trace, residual: FloatArray) -> BoolArray:
    """The rows on which the level moves far beyond its noise, and its usual wander."""
    level = ndimage.median_filter(residual, LEVEL_SAMPLES, mode="nearest")
    moves = np.abs(np.convolve(level, [1, 0, 0, 0, -1], "valid"))
    # A rounded output that mostly rests shows none of its error there.
    usual = max(ranked(np.abs(residual - level)) + ranked(moves), trace.output_sensor.coarseness)
    return ndimage.maximum_filter1d(
        np.concatenate([[False] * 2, moves > RAMP_FACTOR * usual + 1e-9, [False] * 2]), 3
    )


def periodic_moves(trace: Trace, residual: FloatArray) -> tuple[float | None, BoolArray]:
    """Their period in s, if they have one, and the rows on which they act."""
    steps = np.diff(residual, prepend=residual[0])
    steps[trace.run_starts] = 0
    moves, periods = np.zeros(len(steps), bool), []
    for own in np.split(np.arange(len(steps)), trace.run_starts[1:]):
        rows = trace.rows[own]
        if len(own) <= FEWEST_MOVES * FEWEST_SAMPLES:
            continue
        for values, phases_of in _signs_of_moves(steps[own], trace.input[rows], trace.factor):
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


def _signs_of_moves(
    steps: FloatArray, x: FloatArray, factor: int
) -> Iterator[tuple[FloatArray, Callable[[FloatArray], BoolArray]]]:
    """Series that are high at a move, each with what picks the phases of the moves from its means.

    They are clipped, since the few largest moves would spread a line.
    """
    limit = ranked(np.abs(steps), 0.97)
    steps = steps.clip(-limit, limit)
    yield np.abs(steps), _loud_phases
    # Secondary control moves against the input of just before, which shows far below the noise.
    for weights in BEFORE_MOVE[factor > 1 :]:
        level = np.convolve(x, weights)[: len(x)]
        usual = ranked(np.abs(level))
        yield -steps * level.clip(-usual, usual), _leading_phases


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
    spectrum, searched = np.abs(fft.rfft(laid)) ** 2, slice(first, int(count / FEWEST_SAMPLES) + 1)
    floors = _floor(spectrum, searched)
    power, floor = spectrum[searched], floors[searched]
    excess, lines = np.append(spectrum / floors - 1, 0), np.arange(searched.start, searched.stop)
    harmonics = sum(weight * excess.take(n * lines, mode="clip") for n, weight in HARMONICS.items())
    is_line = (power + harmonics * floor > LEAST_PEAK * floor) & (power > LEAST_PEAK / 3 * floor)
    if not is_line.any():
        return None
    lowest = int(np.argmax(is_line & (power > power[is_line].max() / 3)))
    line = first + lowest + int(power[lowest : lowest + 2 * _PADDING].argmax())
    # A lower line of the same train may have fallen just short.
    least = np.maximum(power[line - first] / 5, LEAST_PEAK / 3 * floor)
    places_of = {n: round(line / n) - first for n in (4, 3, 2) if line / n >= first}
    lower = (n for n, place in places_of.items() if power[place] > least[place])
    # The top of a parabola through the peak keeps the phase from drifting over a long run.
    left, top, right = power.take(line - first + np.arange(-1, 2), mode="clip")
    offset = np.clip((right - left) / (2 * (2 * top - left - right) + 1e-300), -0.5, 0.5)
    return float(count / (line + offset) * next(lower, 1))


def _floor(spectrum: FloatArray, searched: slice) -> FloatArray:
    """The mean power without any lines, from the `searched` bins on. Noise makes it rise."""
    count = searched.stop - searched.start
    size = min(max(count // MOST_FLOOR_PARTS, FLOOR_BINS * _PADDING), count // 3)
    first = max(searched.start - size // 2, 0)
    parts = (len(spectrum) - first) // size
    middles = np.sort(spectrum[first : first + parts * size].reshape(parts, size))[:, size // 2]
    places = (np.arange(len(spectrum)) - first) / size - 0.5
    return np.exp(np.interp(places, np.arange(parts), np.log(middles / np.log(2) + 1e-300)))


def _loud_phases(sizes: FloatArray) -> BoolArray:
    return sizes > LOUDER * np.sort(sizes)[len(sizes) // 3]


def _leading_phases(means: FloatArray) -> BoolArray:
    excess = means - np.sort(means)[len(means) // 2]
    return excess > excess.max() / 4
