"""Fits one law to a trace by generalised least squares, with Gauss–Newton steps in its shape."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from pcsindy_core.estimators.field import law as family
from pcsindy_core.estimators.field.disturbance import Disturbance
from pcsindy_core.estimators.field.law import BALANCE, BAND, DELAY, INSTANT, KNEE, Law, rate_of
from pcsindy_core.estimators.field.trace import MARGIN_S, SETTLING_S, Trace
from pcsindy_core.signals import FloatArray

MOST_STEPS = 12
# Of the cost, in which 1 is a move by one standard error.
SMALL_GAIN = 0.5
# A quicker lag cannot be told from none, or from an instant response and its derivatives.
QUICKEST_RATE_PER_STEP, QUICKEST_BESIDE_INSTANT = 6.0, 1.5
LEAST_LAG_SPACING = 0.3
# A share of each column's energy.
RIDGE = 1e-11


@dataclass(frozen=True, eq=False)
class Fit:
    """The best gains for the shape of `law`."""

    law: Law
    disturbance: Disturbance

    @property
    def trace(self) -> Trace:
        return self.disturbance.trace

    def under(self, disturbance: Disturbance) -> "Fit":
        """The same law beside another disturbance of the same trace."""
        fit = Fit(self.law, disturbance)
        vars(fit).update(_sides=self._sides, drive=self.drive, columns=self.columns)
        return fit

    @cached_property
    def drive(self) -> FloatArray:
        return family.drive(self.law, self.trace, self._sides)

    @cached_property
    def _sides(self) -> dict[int, FloatArray]:
        return {sign: family.side_drive(self.law, self.trace, sign) for sign in self.law.sides}

    @cached_property
    def columns(self) -> FloatArray:
        """(gain, sample): what each gain multiplies."""
        trace, law = self.trace, self.law
        terms = [family.term_column(trace, name, self.drive) for name in law.terms]
        lags = [family.lag_column(trace, self.drive, law.shape[name]) for name in law.lags]
        return np.array([*terms, *lags]).reshape(-1, len(trace.output))

    def whiten(self, columns: FloatArray) -> FloatArray:
        """From (column, sample) to (column, row), without what the initial states can explain."""
        whitened = self.disturbance.whiten(columns.take(self.trace.rows, axis=-1))
        for _, state in self._initial_states:
            whitened -= self._along(whitened, state) * state
        return whitened

    def further_lags(self, rates_per_s: FloatArray) -> FloatArray:
        """(lag, row): whitened responses of unit steady gain, each less its own unknown start."""
        trace = self.trace
        whitened = self.whiten(trace.integrals(self.drive, rates_per_s) * -rates_per_s[:, None])
        if (is_slow := rates_per_s * SETTLING_S <= 4).any():
            states = self.disturbance.whiten(
                np.expm1(-np.outer(rates_per_s[is_slow], trace.ages_s))
            )
            for _, earlier in self._initial_states:
                states -= self._along(states, earlier) * earlier
            sizes = self._along(states, states) + 1e-30
            whitened[is_slow] -= self._along(whitened[is_slow], states) / sizes * states
        return whitened

    @cached_property
    def _linear(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The whitened columns, their gains, and the whitened residual."""
        whitened = self.whiten(np.concatenate([self.columns, self.trace.output[None]]))
        design, wanted = whitened[:-1], whitened[-1]
        gains = solve(design @ design.T, design @ wanted)
        return design, gains, wanted - gains @ design

    @property
    def gains(self) -> FloatArray:
        """In the order of `columns`."""
        return self._linear[1]

    @property
    def whitened_residual(self) -> FloatArray:
        return self._linear[2]

    @cached_property
    def cost(self) -> float:
        cost = float(self.whitened_residual @ self.whitened_residual)
        return cost if np.isfinite(cost) else np.inf

    @cached_property
    def unknowns(self) -> dict[str, float]:
        """In the order of the rows of `slopes`."""
        return dict(zip(self.law.gains, self.gains.tolist(), strict=True)) | {**self.law.shape}

    @cached_property
    def prediction(self) -> FloatArray:
        return self.gains @ self.columns

    @cached_property
    def residual(self) -> FloatArray:
        """On the rows, in the output's unit."""
        left = (self.trace.output - self.prediction)[self.trace.rows]
        return left - self._free_response[0] if self._initial_states else left

    @cached_property
    def _free_response(self) -> FloatArray:
        """What the slow lags' unknown starts add to the output, and then its slope by each lag."""
        whitened = self.disturbance.whiten((self.trace.output - self.prediction)[self.trace.rows])
        parts = [self._along(whitened, state) * plain for plain, state in self._initial_states]
        return sum(parts[1:], parts[0])

    @cached_property
    def slopes(self) -> FloatArray:
        """(unknown, row): how the whitened prediction follows each unknown."""
        law, trace, slopes, drives = self.law, self.trace, {}, {}
        for name, value in law.shape.items():
            nudge = 1e-3 * self.reach(name)
            if name in law.lags:
                column = self.columns[law.gains.index(f"gain of {name}")]
                change = family.lag_column(trace, self.drive, value + nudge) - column
                slopes[name] = change * (self.unknowns[f"gain of {name}"] / nudge)
                if name in self._slow_lags:
                    slopes[name][trace.rows] += self._free_response[1 + self._slow_lags.index(name)]
            else:
                drives[name] = family.drive_slope(law, trace, name, nudge, self._sides)
        if drives:
            outputs = family.through_lags(self.unknowns, trace, np.array(list(drives.values())))
            slopes |= zip(drives, outputs, strict=True)
        return (
            np.concatenate(
                [self._linear[0], self.whiten(np.array([slopes[name] for name in law.shape]))]
            )
            if slopes
            else self._linear[0]
        )

    @cached_property
    def information(self) -> FloatArray:
        """With a weak prior on the shape, for what the data leave open."""
        prior = [0.0] * len(self.law.gains) + [(3 * self.reach(n)) ** -2 for n in self.law.shape]
        return self.slopes @ self.slopes.T + np.diag(prior)

    @cached_property
    def covariance(self) -> FloatArray:
        return solve(self.information, np.eye(len(self.information)))

    def reach(self, name: str) -> float:
        """How far one step may move an unknown of the shape."""
        if name == DELAY:
            return max(1.0, self.trace.step_s / 2)
        return (
            1.0 if name == BALANCE or name in self.law.lags else self.trace.input_spread / 2 + 1e-12
        )

    @cached_property
    def _slow_lags(self) -> list[str]:
        """Those that remember what came before a run."""
        return [name for name in self.law.lags if rate_of(self.law.shape[name]) * SETTLING_S < 4]

    @cached_property
    def _initial_states(self) -> list[tuple[FloatArray, FloatArray]]:
        """How each slow lag forgets its unknown start: plain, and whitened and orthonormal.

        The plain one is followed by its slopes, as in `_free_response`.
        """
        states: list[tuple[FloatArray, FloatArray]] = []
        ages_s = self.trace.ages_s
        for place, lag in enumerate(map(self.law.shape.__getitem__, self._slow_lags)):
            plain = np.zeros((1 + len(self._slow_lags), len(ages_s)))
            plain[0] = np.expm1(-(rate_of(lag) or 1e-9) * ages_s)
            plain[1 + place] = (plain[0] + 1) * ages_s * (-family.SLOW_RATE_PER_S * math.cosh(lag))
            state = self.disturbance.whiten(plain[0])
            size = np.sqrt(self._along(state, state))
            for earlier_plain, earlier in states:
                share = self._along(state, earlier)
                plain, state = plain - share * earlier_plain, state - share * earlier
            size = np.sqrt(self._along(state, state)) + 1e-7 * size + 1e-100
            states.append((plain / size, state / size))
        return states

    def _along(self, values: FloatArray, state: FloatArray) -> FloatArray:
        """Their product summed over each run, given on each of its rows."""
        starts = self.trace.run_starts
        if len(starts) == 1:
            return np.vecdot(values, state)[..., None]
        sums = np.add.reduceat(values * state, starts, axis=-1)
        return sums.repeat(self.trace.run_lengths, axis=-1)


def solve(information: FloatArray, wanted: FloatArray) -> FloatArray:
    """information⁻¹·wanted, also where columns are alike or empty."""
    if information.ndim == 2 and len(information):
        # Cholesky's method needs no scaling, and takes a third of the time.
        damped = information.copy()
        damped.flat[:: len(damped) + 1] = information.diagonal() * (1 + RIDGE) + RIDGE * 1e-60
        _, solved, fault = lapack.dposv(damped.T, wanted, overwrite_a=True)
        if not fault:
            return solved
    inverse_size = 1 / (np.sqrt(np.maximum(information.diagonal(0, -2, -1), 0))[..., None] + 1e-30)
    scaled = information * inverse_size * inverse_size.swapaxes(-1, -2)
    scaled += _ridge(scaled.shape[-1])
    is_vector = wanted.ndim < information.ndim
    wanted = (wanted[..., None] if is_vector else wanted) * inverse_size
    # For one small system, numpy's checks take longer than the solution.
    if scaled.ndim == 2 and len(scaled):
        solved = lapack.dgesv(scaled, wanted)[2] * inverse_size
    else:
        solved = np.linalg.solve(scaled, wanted) * inverse_size
    return solved[..., 0] if is_vector else solved


@cache
def _ridge(count: int) -> FloatArray:
    return RIDGE * np.eye(count)


def polished(fit: Fit, most_steps: int = MOST_STEPS) -> Fit:
    """With the shape that fits best near its own."""
    for _ in range(most_steps if fit.law.shape else 0):
        least = SMALL_GAIN * max(fit.cost / len(fit.whitened_residual), 1)
        better = _stepped(fit, [], least)
        # The cost is rough in the knees of a step band, which must not hold back the rest.
        if better is None and fit.law.is_stepped:
            better = _stepped(fit, [BAND, *KNEE.values()], least)
        if better is None:
            break
        fit, gained = better, fit.cost - better.cost
        if gained < least:
            break
    return fit


def _stepped(fit: Fit, held: list[str], least_gain: float) -> Fit | None:
    """After one step of the unknowns that are not `held` or at a bound, if that helps."""
    shape, pull = fit.law.shape, fit.slopes @ fit.whitened_residual
    is_free = np.array([name not in held for name in fit.unknowns])
    step = np.zeros(len(pull))
    step[is_free] = (
        solve(fit.information[is_free][:, is_free], pull[is_free])
        if held
        else fit.covariance @ pull
    )
    if not step @ pull > least_gain:
        return None
    moves = dict(zip(shape, step[-len(shape) :].tolist(), strict=True))
    nudged = {name: shape[name] + 1e-6 * move for name, move in moves.items()}
    if bound := [
        name
        for name, x in _within_bounds(fit, nudged).items()
        if x != nudged[name] and name not in held
    ]:
        return _stepped(fit, [*held, *bound], least_gain)
    longest = 1 / max(1, *(abs(move) / fit.reach(name) for name, move in moves.items()))
    for length in (longest, 0.25 * longest):
        moved = _within_bounds(
            fit, {name: shape[name] + length * move for name, move in moves.items()}
        )
        if (other := Fit(fit.law.with_shape(moved), fit.disturbance)).cost < fit.cost:
            return other
    return None


def _within_bounds(fit: Fit, shape: dict[str, float]) -> dict[str, float]:
    trace = fit.trace
    # A rate below zero is no real lag, but its error must be free to reach there.
    quickest = QUICKEST_BESIDE_INSTANT if INSTANT in fit.law.terms else QUICKEST_RATE_PER_STEP
    rates = -1 / max(trace.longest_run_s, 1), quickest / trace.step_s
    lag_bounds = tuple(math.asinh(rate / family.SLOW_RATE_PER_S) for rate in rates)
    bounds = dict.fromkeys(fit.law.lags, lag_bounds)
    bounds |= {DELAY: (0, max(MARGIN_S, trace.step_s)), BAND: (0, np.inf), BALANCE: (-5, 5)}
    shape = shape | {
        n: min(max(shape[n], low), high) for n, (low, high) in bounds.items() if n in shape
    }
    # Two lags that merge would need gains without bound.
    ordered = sorted(fit.law.lags, key=shape.__getitem__, reverse=True)
    for quicker, slower in pairwise(ordered):
        shape[slower] = min(shape[slower], shape[quicker] - LEAST_LAG_SPACING)
    return shape
