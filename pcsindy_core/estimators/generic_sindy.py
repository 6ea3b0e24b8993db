"""SINDy on a library that knows no physics: polynomials of degree two, sines and cosines.

    Ẋ = Θ(X)·Ξ,    Θ(X) = [1, xᵢ, xᵢ·xⱼ, sin xᵢ, cos xᵢ]

The form is that of Du and Wang, arXiv 2502.09592, section III. Variables may be in any units, and
derivatives are per second.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dpotri

from pcsindy_core.signals import FloatArray, IntArray

# Both apply to columns and derivatives scaled to unit norm. The ridge is needed because small
# signals make x and sin x the same column.
THRESHOLDS = (0.003, 0.01, 0.03, 0.1, 0.3)
RIDGE = 1e-3
HELD_OUT_SHARE = 0.2
# A sparser model wins if its held-out squared error is within this factor of the best.
SPARSITY_ALLOWANCE = 1.05
PLAIN_THRESHOLD = 0.1
LONGEST_STEP_S = 1 / 120
# A diverged state acts as this, since infinity would spoil even equations that leave it out.
RUNAWAY = 1e6


def term_names(variables: Sequence[str]) -> list[str]:
    """The names of the terms of Θ, such as `a*b` and `sin(a)`."""
    products = (f"{a}*{b}" for a, b in combinations_with_replacement(variables, 2))
    waves = (f"{wave}({name})" for wave in ("sin", "cos") for name in variables)
    return ["1", *variables, *products, *waves]


def library(variables: FloatArray) -> FloatArray:
    """Θ as (term, sample) from (variable, sample) values, in the order of `term_names`."""
    count = len(variables)
    terms = np.empty((1 + 3 * count + count * (count + 1) // 2, variables.shape[1]))
    terms[0] = 1
    terms[1 : 1 + count] = variables
    row = 1 + count
    for index, variable in enumerate(variables):
        np.multiply(variable, variables[index:], out=terms[row : row + count - index])
        row += count - index
    np.sin(variables, out=terms[row : row + count])
    np.cos(variables, out=terms[row + count :])
    return terms


def term_sizes(spread: FloatArray) -> FloatArray:
    """Roughly how far each term moves when the (variable, sample) values move by `spread`."""
    sizes = library(spread)
    sizes[-2 * len(spread) :] = np.minimum(np.concatenate([spread, spread**2 / 2]), 1)
    return sizes


def fit(variables: FloatArray, derivatives: FloatArray) -> FloatArray:
    """Ξ as (equation, term), from one window's (variable, frame) and (equation, frame) values.

    Each equation takes the threshold that best predicts the window's own last fifth.
    """
    columns = np.concatenate([library(variables)[1:], derivatives])
    mean = columns.mean(axis=1)
    columns -= mean[:, None]
    split = round(columns.shape[1] * (1 - HELD_OUT_SHARE))
    early, late = (part @ part.T for part in (columns[:, :split], columns[:, split:]))
    spread = np.sqrt(np.diag(early) + np.diag(late))
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-10)
    early, late = (gram * np.outer(scale, scale) for gram in (early, late))

    count = len(columns) - len(derivatives)
    trial, final = _Regression(early, count), _Regression(early + late, count)
    scaled = np.zeros((len(derivatives), count))
    for equation, row in enumerate(scaled):
        path = trial.path(equation, THRESHOLDS)
        errors = _squared_errors(path, late, count + equation)
        chosen = np.flatnonzero(errors <= SPARSITY_ALLOWANCE * errors.min())[-1]
        row[:] = final.path(equation, THRESHOLDS[: chosen + 1])[-1]
    slopes = scaled * spread[count:, None] * scale[:count]
    return np.column_stack([mean[count:] - slopes @ mean[:count], slopes])


def fit_plain(variables: FloatArray, derivatives: FloatArray) -> FloatArray:
    """Ξ by textbook STLSQ: no ridge, and one threshold on the unscaled coefficients.

    Small signals make many terms nearly the same, so their coefficients grow huge and cancel only
    within the range that was fitted.
    """
    basis, terms = np.linalg.qr(library(variables).T)
    xi = np.zeros((len(derivatives), terms.shape[1]))
    for row, target in zip(xi, derivatives @ basis, strict=True):
        active = np.arange(len(row))
        while active.size:
            values = np.linalg.lstsq(terms[:, active], target)[0]
            if (large := np.abs(values) >= PLAIN_THRESHOLD).all():
                row[active] = values
                break
            active = active[large]
    return xi


class _Regression:
    """Thresholded ridge regression from the Gram matrix of the terms and then the derivatives."""

    def __init__(self, gram: FloatArray, term_count: int) -> None:
        self._system = gram[:term_count, :term_count] + RIDGE * np.eye(term_count)
        self._moments = gram[:term_count, term_count:]
        half = dpotri(dpotrf(self._system, lower=True)[0], lower=True)[0]
        self._inverse = half + np.tril(half, -1).T
        self._dense = self._moments.T @ self._inverse

    def path(self, equation: int, thresholds: Sequence[float]) -> FloatArray:
        """Coefficients (threshold, term); each rising threshold goes on from the one before."""
        path = np.zeros((len(thresholds), len(self._system)))
        active, values = np.arange(len(self._system)), self._dense[equation]
        for row, threshold in zip(path, thresholds, strict=True):
            while not (large := np.abs(values) >= threshold).all():
                active = active[large]
                if not active.size:
                    return path
                values = self._solve(equation, active)
            row[active] = values
        return path

    def _solve(self, equation: int, active: IntArray) -> FloatArray:
        if 2 * len(active) <= len(self._system):
            rows = self._system.take(active, 0)
            return _solve_positive(rows.take(active, 1), self._moments[active, equation])
        # While most terms remain, it is cheaper to force the others to zero in the dense solution.
        is_dropped = np.ones(len(self._system), bool)
        is_dropped[active] = False
        dropped, dense = is_dropped.nonzero()[0], self._dense[equation]
        rows = self._inverse.take(dropped, 0)
        return (dense - _solve_positive(rows.take(dropped, 1), dense[dropped]) @ rows)[active]


def _solve_positive(system: FloatArray, right: FloatArray) -> FloatArray:
    return dposv(system.T, right, lower=True, overwrite_a=True, overwrite_b=True)[1]


def _squared_errors(path: FloatArray, gram: FloatArray, target: int) -> FloatArray:
    terms = slice(path.shape[1])
    fitted = ((path @ gram[terms, terms]) * path).sum(axis=1)
    return np.abs(gram[target, target] - 2 * path @ gram[terms, target] + fitted)


@dataclass(frozen=True)
class GenericModels:
    """One model a window: Ξ as (window, equation, term), and the variable each equation moves."""

    xi: FloatArray
    states: IntArray

    def derivatives(self, variables: FloatArray) -> FloatArray:
        """(window, equation, frame) from (window, variable, frame) values."""
        return np.array([xi @ library(x) for xi, x in zip(self.xi, variables, strict=True)])

    def free_run(self, variables: FloatArray, rate_hz: float) -> tuple[FloatArray, FloatArray]:
        """The variables and their derivatives when the states follow the model from frame zero.

        Classical Runge–Kutta, with the inputs linear between frames.
        """
        substeps = int(np.ceil(1 / (rate_hz * LONGEST_STEP_S) - 1e-6))
        step_s = 1 / (rate_hz * substeps)
        run = variables.transpose(2, 1, 0).copy()
        slopes = np.full((len(run), len(self.states), len(self.xi)), np.nan)
        state = run[0, self.states]
        for frame in range(len(run) - 1):
            start, change = run[frame], (run[frame + 1] - run[frame]) / substeps
            for substep in range(substeps):
                first = self._slope(state, start + substep * change)
                if substep == 0:
                    slopes[frame] = first
                middle = start + (substep + 0.5) * change
                second = self._slope(state + step_s / 2 * first, middle)
                third = self._slope(state + step_s / 2 * second, middle)
                fourth = self._slope(state + step_s * third, start + (substep + 1) * change)
                state = state + step_s / 6 * (first + 2 * (second + third) + fourth)
            run[frame + 1, self.states] = state
        slopes[-1] = self._slope(state, run[-1])
        return run.transpose(2, 1, 0), slopes.transpose(2, 1, 0)

    def _slope(self, state: FloatArray, variables: FloatArray) -> FloatArray:
        variables[self.states] = state.clip(-RUNAWAY, RUNAWAY)
        # Each term of `library` is the product of two of these, and most have no coefficient.
        factors = np.concatenate(
            [variables[:1] ** 0, variables, np.sin(variables), np.cos(variables)]
        ).ravel()
        equations, xi, first, second = self._nonzero
        terms = xi * factors.take(first) * factors.take(second)
        return np.asarray(np.bincount(equations, terms, state.size), float).reshape(state.shape)

    @cached_property
    def _nonzero(self) -> tuple[IntArray, FloatArray, IntArray, IntArray]:
        """Each such coefficient's equation, its value and its two factors, as flat indices."""
        windows, (window, equation, term) = len(self.xi), self.xi.nonzero()
        # There are (n² + 7n + 2)/2 terms of n variables.
        count = (math.isqrt(8 * self.xi.shape[2] + 41) - 7) // 2
        alone = np.array([np.arange(1 + 3 * count), np.zeros(1 + 3 * count, int)])
        products = 1 + np.array(np.triu_indices(count))
        pairs = np.hstack([alone[:, : 1 + count], products, alone[:, 1 + count :]])
        first, second = pairs[:, term] * windows + window
        return equation * windows + window, self.xi[window, equation, term], first, second
