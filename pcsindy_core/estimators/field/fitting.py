"""Fits one law to a trace by generalised least squares, with Gauss–Newton steps in its shape."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcsindy_core.estimators.field import law as family
from pcsindy_core.estimators.field.disturbance import Disturbance
from pcsindy_core.estimators.field.law import BALANCE, BAND, DELAY, INSTANT, Law, rate_of
from pcsindy_core.estimators.field.trace import MARGIN_S, SETTLING_S, Trace
from pcsindy_core.signals import FloatArray

MOST_STEPS = 12
# Of the cost, in which 1 is a move by one standard error.
SMALL_GAIN = 0.5
# A quicker lag cannot be told from none, or from an instant response and its derivatives.
QUICKEST_RATE_PER_STEP, QUICKEST_BESIDE_INSTANT = 6.0, 1.5


@dataclass(frozen=True, eq=False)
class Fit:
    """The best gains for the shape of `law`."""

    law: Law
    disturbance: Disturbance

    @property
    def trace(self) -> Trace:
        return self.disturbance.trace

    @cached_property
    def drive(self) -> FloatArray:
        return family.drive(self.law, self.trace)

    @cached_property
    def columns(self) -> FloatArray:
        """(gain, sample): what each gain multiplies."""
        trace, law = self.trace, self.law
        terms = [family.term_column(trace, name, self.drive) for name in law.terms]
        lags = [family.lag_column(trace, self.drive, law.shape[name]) for name in law.lags]
        return np.array([*terms, *lags]).reshape(-1, len(trace.output))

    def whiten(self, columns: FloatArray) -> FloatArray:
        """From (column, sample) to (column, row), without what the initial states can explain."""
        whitened = self.disturbance.whiten(columns[..., self.trace.rows])
        for _, state in self._initial_states:
            whitened -= self._along(whitened, state) * state
        return whitened

    @cached_property
    def _linear(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The whitened columns, their gains, and the whitened residual."""
        whitened = self.whiten(np.vstack([self.columns, self.trace.output]))
        design, wanted = whitened[:-1], whitened[-1]
        gains = solve(design @ design.T, design @ wanted)
        return design, gains, wanted - gains @ design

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
        return dict(zip(self.law.gains, self._linear[1].tolist(), strict=True)) | {**self.law.shape}

    @cached_property
    def prediction(self) -> FloatArray:
        return self._linear[1] @ self.columns

    @cached_property
    def residual(self) -> FloatArray:
        """On the rows, in the output's unit."""
        left = (self.trace.output - self.prediction)[self.trace.rows]
        whitened = self.disturbance.whiten(left)
        for plain, state in self._initial_states:
            left = left - self._along(whitened, state) * plain
        return left

    @cached_property
    def slopes(self) -> FloatArray:
        """(unknown, row): how the whitened prediction follows each unknown."""
        law, trace, slopes = self.law, self.trace, []
        for name, value in law.shape.items():
            nudge = 1e-3 * self.reach(name)
            if name in law.lags:
                column = self.columns[law.gains.index(f"gain of {name}")]
                change = family.lag_column(trace, self.drive, value + nudge) - column
                slopes.append(change * (self.unknowns[f"gain of {name}"] / nudge))
            else:
                change = family.drive(law.with_shape({name: value + nudge}), trace) - self.drive
                slopes.append(family.through_lags(self.unknowns, trace, change / nudge))
        return np.vstack([self._linear[0], self.whiten(np.array(slopes))]) if slopes else self._linear[0]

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
        return 1.0 if name == BALANCE or name in self.law.lags else self._input_spread / 2

    @cached_property
    def _input_spread(self) -> float:
        return float(self.trace.input[self.trace.rows].std()) + 1e-12

    @cached_property
    def _initial_states(self) -> list[tuple[FloatArray, FloatArray]]:
        """How each slow lag forgets its unknown start: plain, and whitened and orthonormal."""
        states: list[tuple[FloatArray, FloatArray]] = []
        for rate in (rate_of(self.law.shape[name]) for name in self.law.lags):
            if rate * SETTLING_S < 4:
                plain = np.expm1(-(rate or 1e-9) * self.trace.ages_s)
                state = self.disturbance.whiten(plain)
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
            return (values @ state)[..., None]
        sums = np.add.reduceat(values * state, starts, axis=-1)
        return np.repeat(sums, np.diff(starts, append=len(state)), axis=-1)


def solve(information: FloatArray, wanted: FloatArray) -> FloatArray:
    """information⁻¹·wanted, also where columns are alike or empty."""
    size = np.sqrt(np.diagonal(information, axis1=-2, axis2=-1).clip(0))[..., None] + 1e-30
    scaled = information / size / size.swapaxes(-1, -2) + 1e-11 * np.eye(size.shape[-2])
    is_vector = wanted.ndim < information.ndim
    solved = np.linalg.solve(scaled, (wanted[..., None] if is_vector else wanted) / size) / size
    return solved[..., 0] if is_vector else solved


def polished(fit: Fit, most_steps: int = MOST_STEPS) -> Fit:
    """With the shape that fits best near its own."""
    names = list(fit.law.shape)
    for _ in range(most_steps if names else 0):
        pull = fit.slopes @ fit.whitened_residual
        step = fit.covariance @ pull
        noise = max(fit.cost / len(fit.whitened_residual), 1)
        if not step @ pull > SMALL_GAIN * noise:
            break
        moves = step[-len(names) :]
        moves = moves / max(1, *(abs(m) / fit.reach(n) for n, m in zip(names, moves, strict=True)))
        for length in (1, 0.3, 0.08):
            moved = {n: fit.law.shape[n] + length * m for n, m in zip(names, moves.tolist(), strict=True)}
            other = Fit(fit.law.with_shape(_within_bounds(fit, moved)), fit.disturbance)
            if other.cost < fit.cost:
                break
        gained = fit.cost - other.cost
        fit = other if gained > 0 else fit
        if not gained > SMALL_GAIN * noise:
            break
    return fit


def _within_bounds(fit: Fit, shape: dict[str, float]) -> dict[str, float]:
    trace = fit.trace
    # A rate below zero is no real lag, but its error must be free to reach there.
    quickest = QUICKEST_BESIDE_INSTANT if INSTANT in fit.law.terms else QUICKEST_RATE_PER_STEP
    rates = np.array([-1 / max(trace.ages_s.max(), 1), quickest / trace.step_s])
    bounds = dict.fromkeys(fit.law.lags, tuple(np.arcsinh(rates / family.SLOW_RATE_PER_S)))
    bounds |= {DELAY: (0, max(MARGIN_S, trace.step_s)), BAND: (0, np.inf), BALANCE: (-5, 5)}
    return {name: float(np.clip(x, *bounds[name])) if name in bounds else x for name, x in shape.items()}
