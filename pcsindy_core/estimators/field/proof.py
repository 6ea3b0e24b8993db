"""How far a fitted law can be trusted: on data that it did not see, and beside a judge with no law.

The random error is the jackknife's: each part of the data is left out in turn, and the law of the
others predicts it. The systematic error holds the laws that fit about as well, the judge's
objection, and the bias from noise in the input.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pcsindy_core.estimators.field import law as family
from pcsindy_core.estimators.field.fitting import Fit, solve
from pcsindy_core.estimators.field.law import Numbers
from pcsindy_core.estimators.field.local_wander import FLATTERED
from pcsindy_core.estimators.field.selection import LEAST_GAIN, bank_rates
from pcsindy_core.signals import FloatArray, IntArray

PARTS = 10
# Leaving a part out counts as raising the variance of a curve by at most this factor.
MOST_LOSS = 4.0
Quantity = Callable[[Numbers], float]


class Measure(NamedTuple):
    """More data of the same kind shrink the random error, but not the systematic one."""

    value: float
    random_error: float
    systematic_error: float = 0.0

    @property
    def error(self) -> float:
        return math.hypot(self.random_error, self.systematic_error)

    @property
    def relative_error(self) -> float:
        return self.error / abs(self.value) if self.value else math.inf

    def widened(self, *errors: float) -> "Measure":
        return self._replace(systematic_error=math.hypot(self.systematic_error, *errors))


class Proof:
    """`slowest_s` bounds the lags that the law may have missed, and `odds` is how likely one is.

    `possible` is an output that some units add to the law's, and others do not.
    """

    def __init__(
        self,
        fit: Fit,
        slowest_s: float = np.inf,
        odds: float = 0.1,
        possible: FloatArray | None = None,
    ) -> None:
        self.fit, self.odds, self.possible = fit, odds, possible
        self.rates = bank_rates(fit.trace, slowest_s)
        self.unknowns = fit.unknowns
        self._noise = max(fit.cost / max(len(fit.whitened_residual) - len(fit.unknowns), 1), 1.0)

    def measure(self, quantity: Quantity) -> Measure:
        """A function of the unknowns. If the judge overrules the law, it is the judge's value."""
        value, own = quantity(self.unknowns), self.gradient(quantity)
        random, bias = self._variance(own), float(own @ self._input_bias)
        effects = self._effects(quantity, own)
        weights, means, variances = self._neighbours
        systematic, objection = float(weights @ (effects**2 * (means**2 + variances))), 0.0
        if self.is_overruled:
            objection, doubt = self._objection(effects)
            # The judge is heard as far as its objection exceeds its own error.
            share = max(1 - doubt / (objection**2 + 1e-300), 0)
            objection, random = share * objection, random + share**2 * doubt
            systematic = max(systematic, objection**2 / 4)
        if self.possible is not None:
            drag, share, variance = self._possible_share
            shift = float(drag @ own)
            value -= share * shift
            systematic += shift**2 * (variance + share**2 / 9)
        errors = (math.sqrt(abs(x)) for x in (random, systematic + bias * bias / 4))
        return Measure(
            value - bias + objection, *(math.inf if math.isnan(e) else e for e in errors)
        )

    def on_trust(self, quantity: Quantity) -> Measure:
        """With its random error alone, for a law that leaves the judge no room."""
        variance = self._variance(self.gradient(quantity))
        return Measure(quantity(self.unknowns), math.sqrt(variance) if variance >= 0 else math.inf)

    def slope_by(self, quantity: Quantity, name: str) -> float:
        """How a quantity follows one unknown that is forced aside, the others making room."""
        place = list(self.unknowns).index(name)
        column = self.fit.covariance[place]
        return float(self.gradient(quantity) @ column / column[place])

    def _variance(self, gradient: FloatArray) -> float:
        stated = float(gradient @ self.fit.covariance @ gradient) * self._noise
        variance = max(stated, self._jackknife(gradient))
        return variance if self.fit.disturbance.wander is None else FLATTERED * variance

    def rival_error(self, quantity: Quantity, rivals: Sequence[family.Law], odds: float) -> float:
        """How far laws with another curve would move a quantity, each as far as it is probable."""
        fit = self.fit
        changes = np.array([family.drive(law, fit.trace) for law in rivals]) - fit.drive
        whitened = fit.whiten(family.through_lags(self.unknowns, fit.trace, changes))
        drag, news = self._split(whitened)
        gains = np.vecdot(news, 2 * fit.whitened_residual - news) / self._noise
        weights = odds / len(rivals) * np.exp(np.minimum(gains / 2, 50))
        shifts = drag @ self.gradient(quantity)
        return math.sqrt(weights @ shifts**2 / (1 + weights.sum()))

    def lawless_error(self, quantity: Quantity) -> float:
        """The error of a quantity, in its own unit, if the law is not taken on trust.

        It is √(o² + σ²), where the judge finds the quantity to be o ± σ from the law's value.
        """
        objection, doubt = self._objection(self._effects(quantity, self.gradient(quantity)))
        return math.sqrt(objection * objection + doubt)

    def _effects(self, quantity: Quantity, gradient: FloatArray) -> FloatArray:
        """What a unit gain of each lag of the bank does to the quantity, the law making room."""
        return self._bank_gradient(quantity) - self._bank.drag @ gradient

    def _objection(self, effects: FloatArray) -> tuple[float, float]:
        """How far the judge moves a quantity, and the variance of that move."""
        judge = self._judge
        influence = effects @ judge.covariance @ self._bank.news
        sums = np.add.reduceat(influence * judge.residual, self._parts[:-1])
        return float(effects @ judge.gains), max(float(influence @ influence), float(sums @ sums))

    def _bank_gradient(self, quantity: Quantity) -> FloatArray:
        """By the steady gain of each lag of the bank."""
        x, nudge = self.unknowns, 1e-6 * self._size
        moved = [quantity(family.with_gain(x, rate, nudge)) for rate in self.rates.tolist()]
        return (np.array(moved) - quantity(x)) / nudge

    def gradient(self, quantity: Quantity) -> FloatArray:
        """(unknown, ...): by central differences."""
        x = self.unknowns
        nudges = {name: 1e-6 * (abs(value) + 1e-3) for name, value in x.items()}
        return np.array(
            [
                (quantity(x | {name: x[name] + h}) - quantity(x | {name: x[name] - h})) / (2 * h)
                for name, h in nudges.items()
            ]
        )

    @cached_property
    def is_overruled(self) -> bool:
        """Whether the judge, which has every lag, explains clearly more than the law."""
        return bool(self._judge.gain > (2 * LEAST_GAIN + 2 * len(self.rates)) * self._noise)

    def measured_response(self, times_s: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The judge's response to a unit step, and its standard error."""
        judge, bank = self._judge, self._bank
        own = self.gradient(lambda x: family.step_response(x, times_s)).T  # type: ignore[arg-type,return-value]
        effects = -np.expm1(-np.outer(times_s, self.rates)) - own @ bank.drag.T
        variances = np.sum(own @ self.fit.covariance * own, axis=1)
        variances += np.sum(effects @ judge.covariance * effects, axis=1)
        values = family.step_response(self.unknowns, times_s) + effects @ judge.gains
        return values, np.sqrt(np.abs(variances) * self._noise)

    @cached_property
    def explained_share(self) -> float:
        """Of the output's movement, as the disturbance weighs it."""
        whole = self.fit.whiten(self.fit.trace.output)
        return float(1 - self.fit.cost / (whole @ whole + 1e-30))

    @cached_property
    def _size(self) -> float:
        """Of the law's response within about a minute, which scales what a further lag may add."""
        return float(abs(family.step_response(self.unknowns, np.array(60.0)))) + 1e-9

    @cached_property
    def _parts(self) -> IntArray:
        """Their edges."""
        count = len(self.fit.whitened_residual)
        return np.linspace(0, count, min(PARTS, count // 3) + 1).astype(int)

    @cached_property
    def _left_out(self) -> tuple[FloatArray, FloatArray]:
        """Without each part: the information on the unknowns, and how they move."""
        fit, edges = self.fit, self._parts
        both = np.vstack([fit.slopes, fit.whitened_residual])
        sums = np.array([both[:, a:b] @ both[:, a:b].T for a, b in pairwise(edges.tolist())])
        informations = fit.information - sums[:, :-1, :-1]
        return informations, solve(informations, sums[:, :-1, -1])

    def _jackknife(self, gradient: FloatArray) -> float:
        informations, moves = self._left_out[0], self._left_out[1] @ gradient
        if self.fit.law.shape.keys() & family.KNEE.values():
            # One excursion may be all that shows a side. The rest then cannot contradict it.
            variances = solve(informations, np.tile(gradient, (len(moves), 1))) @ gradient
            losses = variances / (gradient @ self.fit.covariance @ gradient)
            moves /= np.sqrt(np.fmax(losses / MOST_LOSS, 1))
        moves -= moves.sum() / len(moves)
        return float(moves @ moves * (1 - 1 / len(moves)))

    @cached_property
    def _bank(self) -> "_Bank":
        return _Bank(*self._split(self.fit.further_lags(self.rates)))

    def _split(self, whitened: FloatArray) -> tuple[FloatArray, FloatArray]:
        """How further outputs would move the unknowns, and what the law cannot imitate of them."""
        drag = whitened @ self.fit.slopes.T @ self.fit.covariance
        return drag, whitened - drag @ self.fit.slopes

    @cached_property
    def _neighbours(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """For each law with one more lag: its probability, and its gain's mean and variance."""
        news, spread = self._bank.news, self._size
        variances = 1 / (np.sum(news**2, axis=1) / self._noise + spread**-2)
        means = variances * (news @ self.fit.whitened_residual) / self._noise
        # The Bayes factor of each, times its share of the prior odds.
        weights = np.exp(np.minimum(means**2 / variances / 2, 50)) * np.sqrt(variances) / spread
        weights *= self.odds / max(len(weights), 1)
        return weights / (1 + weights.sum()), means, variances

    @cached_property
    def _judge(self) -> "_Judge":
        news, residual = self._bank.news, self.fit.whitened_residual
        prior = np.eye(len(news)) * self._noise / self._size**2
        covariance = solve(news @ news.T + prior, np.eye(len(news)))
        gains = covariance @ news @ residual
        left = residual - gains @ news
        return _Judge(gains, covariance, left, float(residual @ residual - left @ left))

    @cached_property
    def _possible_share(self) -> tuple[FloatArray, float, float]:
        """How all of it would move the unknowns; the share that shows, and that one's variance."""
        assert self.possible is not None
        fit = self.fit
        drag, news = self._split(fit.whiten(self.possible))
        # Before any data, the share is ½ ± ½.
        variance = 1 / (float(news @ news) / self._noise + 4)
        share = variance * (float(news @ fit.whitened_residual) / self._noise + 2)
        return drag, min(max(share, 0), 1), variance

    @cached_property
    def _input_bias(self) -> FloatArray:
        """By how much noise in the input moves the unknowns, found by adding as much again."""
        fit, trace = self.fit, self.fit.trace
        sensor = trace.input_sensor
        noise = sensor.noise * _unit_noise(len(trace.fine_input), sensor.is_difference)
        # Only the columns are needed, and no whitening of theirs.
        noisier = replace(
            fit.disturbance, trace=replace(trace, fine_input=trace.fine_input + noise)
        )
        changes = fit.whiten(Fit(fit.law, noisier).columns - fit.columns)
        count, added = len(changes), changes @ changes.T
        gains = fit.gains
        bias = -solve(fit.information[:count, :count] + added, added @ gains)
        return np.append(bias, np.zeros(len(fit.law.shape)))


@lru_cache(maxsize=8)
def _unit_noise(count: int, is_difference: bool) -> FloatArray:
    noise = np.random.default_rng(0).normal(size=count + 1)
    return np.diff(noise) / math.sqrt(2) if is_difference else noise[1:]


class _Bank(NamedTuple):
    """For each lag of the bank: the law's unknowns that imitate it, and what they cannot."""

    drag: FloatArray
    news: FloatArray


class _Judge(NamedTuple):
    gains: FloatArray
    covariance: FloatArray
    residual: FloatArray
    # The χ² that it explains beyond the law.
    gain: float
