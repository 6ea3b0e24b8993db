"""An input and an output as runs of evenly spaced means, laid end to end."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pcsindy_core.signals import BoolArray, FloatArray, IntArray

# The input is bridged over a gap of this length, or of so many samples.
BRIDGED_S, BRIDGED_SAMPLES = 2.0, 3
# A quick lag or a delay still remembers what came before a run for this long.
SETTLING_S = 2.0
# Runs are kept this far apart, so that no delay reaches from one into the next.
MARGIN_S = 5.0
FEWEST_RUN_SAMPLES = 6
LONGEST_STEP_S = 16.0


class Sensor(NamedTuple):
    """The errors of one mean: `noise` is new in each, and `coarseness` follows the signal."""

    noise: float
    coarseness: float = 0.0
    # Whether the means are differences of a noisy signal, as a frequency from an angle is.
    is_difference: bool = False


@dataclass(frozen=True, eq=False)
class Trace:
    """All arrays are at `step_s`, but for `fine_input`, which has `factor` values to each step."""

    step_s: float
    factor: int
    fine_input: FloatArray
    output: FloatArray
    # Further signals that act on the output.
    covariates: Mapping[str, FloatArray]
    # Since the Unix epoch, in steps.
    times: FloatArray
    is_first: BoolArray
    # The samples whose output counts.
    rows: IntArray
    input_sensor: Sensor
    output_sensor: Sensor
    # Whether each value is a plain mean of its fine ones, and so has noise of its own.
    is_plain: bool = False
    # Whether each value is then blended with its neighbours.
    is_smoothed: bool = False

    def averaged(self, fine: FloatArray) -> FloatArray:
        values = _averaged(fine, self.factor, self.is_plain)
        return _smoothed(values) if self.is_smoothed else values

    def smoothed(self) -> "Trace":
        """Without what lies near the Nyquist frequency, where aliases follow no law."""
        is_used = np.zeros(len(self.output))
        is_used[self.rows] = 1
        return replace(
            self,
            output=_smoothed(self.output),
            covariates={name: _smoothed(each) for name, each in self.covariates.items()},
            rows=np.flatnonzero(_smoothed(is_used) == 1),
            is_smoothed=True,
        )

    @cached_property
    def input(self) -> FloatArray:
        return self.averaged(self.fine_input)

    @cached_property
    def blur(self) -> FloatArray:
        """Half the range that the true input covers about each fine sample."""
        noise, coarseness, _ = self.input_sensor
        travel = np.gradient(self.fine_input) / 2
        return np.sqrt(3 * (noise**2 + coarseness**2) + travel**2) + 1e-12

    @cached_property
    def step_blur(self) -> FloatArray:
        return self.averaged(self.blur)

    @cached_property
    def firsts(self) -> IntArray:
        """For each sample, the first of its run."""
        return np.maximum.accumulate(np.arange(len(self.is_first)) * self.is_first)

    @cached_property
    def run_starts(self) -> IntArray:
        """Where in `rows` each run begins."""
        firsts = self.firsts[self.rows]
        return np.concatenate([[0], (firsts[1:] != firsts[:-1]).nonzero()[0] + 1])

    @cached_property
    def ages_s(self) -> FloatArray:
        """How far each of `rows` lies from the first one of its run."""
        ages = self.rows - np.repeat(self.rows[self.run_starts], self.run_lengths)
        return ages.astype(float) * self.step_s

    @cached_property
    def run_lengths(self) -> IntArray:
        return np.concatenate([self.run_starts[1:], [len(self.rows)]]) - self.run_starts

    @cached_property
    def longest_run_s(self) -> float:
        return float(self.ages_s.max())

    @cached_property
    def input_spread(self) -> float:
        """Its standard deviation on the rows."""
        return float(self.input[self.rows].std())

    @cached_property
    def columns(self) -> dict[str, FloatArray]:
        """Those of the terms that depend on no unknown, as far as they have been made."""
        return {}

    @property
    def is_coarse(self) -> bool:
        """Whether either signal is rounded, held or compressed."""
        return bool(self.input_sensor.coarseness or self.output_sensor.coarseness)

    @property
    def duration_s(self) -> float:
        return len(self.rows) * self.step_s

    def integrate(self, values: FloatArray, rate_per_s: float) -> FloatArray:
        """z along the last axis, where dz/dt = value − rate·z and each run starts at rest.

        It is exact for values that follow a parabola through each three samples.
        """
        weights = _integration_weights(rate_per_s, self.step_s)
        values = values - values.take(self.firsts, axis=-1)
        drive = weights[0] * values
        drive[..., 1:] += weights[1] * values[..., :-1]
        drive[..., 2:] += weights[2] * values[..., :-2]
        # A run begins with a margin in which the input stands still.
        drive[..., self._restarts] = 0
        return _accumulated(drive, weights[3] * self._goes_on)

    def integrals(self, values: FloatArray, rates_per_s: FloatArray) -> FloatArray:
        """(rate, sample): one series integrated at each of the rates."""
        weights = np.array([_integration_weights(r, self.step_s) for r in rates_per_s.tolist()])
        recent = np.zeros((3, len(values)))
        recent[0] = values - values[self.firsts]
        recent[1, 1:], recent[2, 2:] = recent[0, :-1], recent[0, :-2]
        recent[:, self._restarts] = 0
        drives = weights[:, :3] @ recent
        decays = weights[:, 3:] * self._goes_on
        return _accumulated(drives.ravel(), decays.ravel()).reshape(drives.shape)

    def lagged(self, values: FloatArray, lag_s: float) -> FloatArray:
        return self.integrate(values, 1 / lag_s) / lag_s + values[..., self.firsts]

    def delayed(self, values: FloatArray, delay_s: float) -> FloatArray:
        """By a cubic through the four nearest samples, since a straight line would also smooth."""
        steps, u = divmod(delay_s / self.step_s, 1)
        weights = (
            -u * (u - 1) * (u - 2) / 6,
            (u + 1) * (u - 1) * (u - 2) / 2,
            -(u + 1) * u * (u - 2) / 2,
            (u + 1) * u * (u - 1) / 6,
        )
        count = values.shape[-1]
        padded = values.take(np.arange(-2, count + 1) - int(steps), axis=-1, mode="clip")
        total = weights[0] * padded[..., 3:]
        for n in (1, 2, 3):
            total += weights[n] * padded[..., 3 - n : 3 - n + count]
        return total

    @cached_property
    def _restarts(self) -> IntArray:
        return np.flatnonzero(np.arange(len(self.firsts)) - self.firsts < 2)

    @cached_property
    def _goes_on(self) -> FloatArray:
        return np.concatenate([~self.is_first[1:], [0.0]])


def _integration_weights(rate_per_s: float, step_s: float) -> tuple[float, float, float, float]:
    """Of the present value and the two before it, in s; and of the last result."""
    h = rate_per_s * step_s
    if abs(h) > 1e-3:
        whole = -math.expm1(-h) / h
        now, bend = (1 - whole) / h, (2 - h - (2 + h) * math.exp(-h)) / (2 * h**3)
    else:
        whole, now, bend = 1 - h / 2 + h * h / 6, 0.5 - h / 6, (h / 2 - 1) / 12
    return step_s * (now + bend), step_s * (whole - now - 2 * bend), step_s * bend, math.exp(-h)


def _accumulated(drive: FloatArray, decays: FloatArray) -> FloatArray:
    """z[k] = decays[k−1]·z[k−1] + drive[k] along the last axis, in the memory of `drive`."""
    # LAPACK is quicker with the transpose of an upper band than with a lower one.
    band = np.empty((2, len(decays)), order="F")
    np.negative(decays[:-1], out=band[0, 1:])
    solved = lapack.dtbtrs(band, drive.T, uplo="U", trans="T", diag="U", overwrite_b=True)[0]
    return solved.T.reshape(drive.shape)


def _averaged(fine: FloatArray, factor: int, is_plain: bool) -> FloatArray:
    """One value for each `factor`. Triangular weights alias less than a plain mean does."""
    if factor == 1:
        return fine
    if is_plain:
        return (fine[..., ::2] + fine[..., 1::2]) / 2
    groups = fine.reshape(*fine.shape[:-1], -1, factor)
    # A plain mean, with its ends spread over the neighbours.
    parts = groups @ _triangle(factor)
    to_previous, total, to_next = parts[..., 0], parts[..., 1].copy(), parts[..., 2]
    total[..., 1:] += to_next[..., :-1]
    total[..., :-1] += to_previous[..., 1:]
    total[..., 0] += to_previous[..., 0]
    total[..., -1] += to_next[..., -1]
    return total


def _smoothed(values: FloatArray) -> FloatArray:
    blended = values.copy()
    blended[..., 1:-1] = (values[..., :-2] + values[..., 2:]) / 4 + values[..., 1:-1] / 2
    return blended


@cache
def _triangle(factor: int) -> FloatArray:
    """(fine sample, mean): its weights in the mean before its own, in that, and in the next."""
    place = (np.arange(factor) + 0.5) / factor - 0.5
    weights = np.maximum(-place, 0), 1 - np.abs(place), np.maximum(place, 0)
    return np.column_stack(weights) / factor


def _factor(values: FloatArray, step_s: float, sensor: Sensor, factor: int) -> int:
    """At least `factor`. Over less time than it takes to move, a coarse input is mostly error."""
    while sensor.coarseness and 2 * factor * step_s <= LONGEST_STEP_S and len(values) > 4 * factor:
        means = values[: len(values) // factor * factor].reshape(-1, factor).mean(axis=1)
        if np.mean(np.abs(np.diff(means))) > 2 * sensor.coarseness:
            break
        factor *= 2
    return factor


def trace_of(
    numbers: IntArray,
    step_s: float,
    signals: tuple[FloatArray, FloatArray],
    covariates: Mapping[str, FloatArray],
    sensors: tuple[Sensor, Sensor],
    wanted_step_s: float,
    is_lagging: bool = False,
) -> Trace | None:
    """`signals` are the input and the output at `numbers` times `step_s`, and NaN where unknown.

    An output that `is_lagging` has too few quick changes to alias in a mean of two. None if no run
    is long enough to use.
    """
    known = np.isfinite(signals[0])
    numbers, values = numbers[known], np.array([*signals, *covariates.values()])[:, known]
    factor = _factor(values[0], step_s, sensors[0], max(round(wanted_step_s / step_s), 1))
    margin = int(np.ceil(MARGIN_S / step_s / factor) + 1) * factor
    cuts = np.flatnonzero(np.diff(numbers) > max(BRIDGED_S / step_s, BRIDGED_SAMPLES) + 1) + 1
    laid, is_used, times, firsts = [], [], [], [0]
    for first, end in pairwise([0, *cuts.tolist(), len(numbers)]):
        own, run = numbers[first:end], values[:, first:end]
        is_whole = np.isfinite(run).all(axis=0)
        if is_whole.sum() < FEWEST_RUN_SAMPLES * factor:
            continue
        first = own[0] // factor * factor - margin
        grid = np.arange(first, (own[-1] // factor + 3) * factor)
        if is_whole.all() and own[-1] - own[0] < len(own):
            laid.append(run.take(grid - own[0], axis=1, mode="clip"))
        else:
            others = (np.interp(grid, own[is_whole], row[is_whole]) for row in run[1:])
            laid.append(np.array([np.interp(grid, own, run[0]), *others]))
        used = np.zeros(len(grid))
        used[own[is_whole] - first] = 1
        if step_s < 2 * MARGIN_S:
            used[grid < own[0] + max(SETTLING_S / step_s, 2 * factor)] = 0
            used[grid > own[-1] - 2 * factor] = 0
        is_used.append(used)
        times.append(grid[::factor] / factor)
        firsts.append(firsts[-1] + len(grid) // factor)
    if not laid:
        return None
    is_plain = is_lagging and factor == 2
    rows = np.flatnonzero(_averaged(np.concatenate(is_used), factor, is_plain) > 0.999)
    if len(rows) < 2 * FEWEST_RUN_SAMPLES:
        return None
    fine = np.concatenate(laid, axis=1)
    output, *further = _averaged(fine[1:], factor, is_plain)
    is_first = np.zeros(len(output), bool)
    is_first[firsts[:-1]] = True
    return Trace(
        step_s * factor,
        factor,
        fine[0],
        output,
        dict(zip(covariates, further, strict=True)),
        np.concatenate(times),
        is_first,
        np.asarray(rows),
        *sensors,
        is_plain,
    )
