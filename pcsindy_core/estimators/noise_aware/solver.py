"""Finds the unknowns and the noise levels of a batch of windows, by turns."""

from dataclasses import dataclass, replace

import numpy as np

from pcsindy_core.estimators.noise_aware.equations import LARGEST_DELAY_S, Equations
from pcsindy_core.estimators.noise_aware.linearisation import Linearisation
from pcsindy_core.estimators.noise_aware.noise import NoiseModel, NoiseScore
from pcsindy_core.estimators.noise_aware.spectra import Spectra
from pcsindy_core.estimators.noise_aware.whitening import as_real, invert, squared_norm
from pcsindy_core.signals import ComplexArray, FloatArray, IntArray

MOST_ITERATIONS = 20
# Converged when a step moves the unknowns by less than this many squared standard errors…
SMALL_STEP = 0.5
# …and the noise levels gain less than this in log likelihood.
SMALL_GAIN = 2.0
DELAY_SEARCH_STEP_S = 0.01


@dataclass(frozen=True)
class Problem:
    """Only the first `free` unknowns are fitted; later ones are delays held at zero."""

    equations: Equations
    spectra: Spectra
    noise: NoiseModel
    pulses: ComplexArray | None
    free: int

    def take(self, rows: IntArray) -> "Problem":
        pulses = None if self.pulses is None else self.pulses[rows]
        return replace(self, spectra=self.spectra.take(rows), pulses=pulses)

    def at(self, x: FloatArray, levels: FloatArray) -> Linearisation:
        spectra = self.spectra.aligned(self.equations, x)
        return Linearisation(self.equations, spectra, x, self.noise.variances(levels), self.pulses)


@dataclass(frozen=True)
class NormalEquations:
    """Weighted Gauss–Newton equations with the priors, scaled so that `gram` is an information."""

    gram: FloatArray
    slope: FloatArray

    @classmethod
    def of(cls, at: Linearisation, jacobian: ComplexArray, weight: FloatArray) -> "NormalEquations":
        windows, count = jacobian.shape[:2]
        weighted = as_real(jacobian * (2 * weight[:, None, None])).reshape(windows, count, -1)
        residual = np.stack([at.residual[i] for i in range(jacobian.shape[2])], axis=1)
        mean, precision = (values[:count] for values in at.equations.prior)
        gram = weighted @ as_real(jacobian).reshape(weighted.shape).mT + np.diag(precision)
        slope = (weighted @ as_real(residual).reshape(windows, -1, 1))[..., 0]
        return cls(gram, slope + precision * (at.x[:, :count] - mean))

    def step(self, count: int) -> tuple[FloatArray, FloatArray]:
        """The change of the first unknowns, and its size in squared standard errors."""
        slope = self.slope[:, :count]
        change = -(invert(self.gram[:, :count, :count]) @ slope[..., None])[..., 0]
        return change, -(change * slope).sum(axis=1)


def fit_weight(at: Linearisation) -> FloatArray:
    return at.signal_share * np.sqrt(at.inlier_weight)


def solve(problem: Problem) -> tuple[FloatArray, FloatArray]:
    """(window, unknown) values and (window, source, knot) noise levels."""
    levels = problem.noise.start(problem.spectra)
    x = _first_guess(problem, levels)
    active = np.arange(len(x))
    for _ in range(MOST_ITERATIONS):
        at = problem.at(x[active], levels[active])
        normal = NormalEquations.of(at, at.jacobian(at.cleaned, problem.free), fit_weight(at))
        change, size = normal.step(problem.free)
        levels[active], gain = NoiseScore(problem.noise, at, levels[active]).step()
        x[active] = moved(problem.equations, at.x, change)
        going = np.flatnonzero((size > SMALL_STEP) | (gain > SMALL_GAIN))
        if not going.size:
            break
        if going.size < active.size:
            active, problem = active[going], problem.take(going)
    return x, levels


def moved(equations: Equations, x: FloatArray, change: FloatArray) -> FloatArray:
    x = x.copy()
    x[:, : change.shape[1]] += change
    delays = x[:, len(equations.law.unknowns) :]
    np.clip(delays, -LARGEST_DELAY_S, LARGEST_DELAY_S, out=delays)
    return x


def _first_guess(problem: Problem, levels: FloatArray) -> FloatArray:
    """Plain least squares on the bins where every channel stands clear of its floor."""
    equations, spectra = problem.equations, problem.spectra
    clear = np.min(
        [1 - 3 * spectra.floor[name][:, None] / own for name, own in spectra.smooth_power.items()],
        axis=0,
    )
    weight = np.maximum(clear, 0) ** 2 + 1e-6
    count = len(equations.law.unknowns)
    x = np.tile(equations.prior[0], (len(levels), 1))
    # The typical values only weigh the bins; the second pass no longer depends on them much.
    for last in (False, True):
        at = problem.at(x, levels)
        if last:
            for unknown in range(count, problem.free):
                x[:, unknown] = _search_delay(at, weight, unknown)
                at = problem.at(x, levels)
        jacobian = at.jacobian(dict(at.spectra.columns), count)
        jacobian[:, [equations.unknowns.index(name) for name in equations.law.corrections]] = 0
        normal = NormalEquations.of(at, jacobian, weight)
        x = moved(equations, x, normal.step(count)[0])
    return x


def _search_delay(at: Linearisation, weight: FloatArray, unknown: int) -> FloatArray:
    """The delay with the least residual, on a coarse grid, since the fit only finds a near one."""
    equations, count = at.equations, len(at.equations.law.unknowns)
    shifted = equations.delays[equations.unknowns[unknown]]
    steps = round(LARGEST_DELAY_S / DELAY_SEARCH_STEP_S)
    delays_s = np.array(sorted(range(-steps, steps + 1), key=abs)) * DELAY_SEARCH_STEP_S
    costs = []
    for delay_s in delays_s:
        phase = np.exp(delay_s * at.spectra.grid.s)
        columns = {
            column: values * phase if column.signal in shifted else values
            for column, values in at.spectra.columns.items()
        }
        trial = replace(at, spectra=replace(at.spectra, columns=columns), pulses=None)
        # The noise does not depend on the delay, so its factorisation is kept.
        trial.__dict__["whitener"] = at.whitener
        _, explained = NormalEquations.of(trial, trial.jacobian(columns, count), weight).step(count)
        cost = 2 * (weight * squared_norm(trial.residual)).sum(axis=1) - explained
        costs.append(cost + (delay_s / LARGEST_DELAY_S) ** 2)
    return delays_s[np.argmin(costs, axis=0)]
