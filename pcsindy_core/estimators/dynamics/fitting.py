"""Fits one set of terms to spectra, allowing for noise in every signal.

Each band's residual is divided by the noise that the signals bring into it, and by a level for each
group of bands, which is learnt from the residual and takes up what no term explains.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcsindy_core.devices.terms.base import Side, Term
from pcsindy_core.estimators.dynamics.spectra import FREQUENCY, POWER, SETPOINT, TILTS, Spectra
from pcsindy_core.estimators.field.fitting import solve
from pcsindy_core.signals import ComplexArray, FloatArray, IntArray

MOST_STEPS = 25
# Of the cost, in which 1 is a move by one standard error.
SMALL_GAIN = 1.0
# A law whose misfit exceeds another's by this much has no weight beside it.
HOPELESS = 200.0
# No recording obeys a law better than to this share of the signal.
MODEL_TOLERANCE = 1e-3
LEAKAGE_HZ, LOWER_PART_HZ = 0.0005, 0.6
# Bands of mere noise would pass for information.
LEAST_SIGNAL_TO_NOISE = 3.0
# A level is learnt from at least so many bins and bands.
GROUP_BINS, GROUP_BANDS = 14, 3
# Each step tries all of these, in units of the priors (Levenberg and Marquardt).
_DAMPINGS = np.array([0, 3, 30, 1e3, 1e5])[:, None, None]
_NUDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Problem:
    """The bands that a law is fitted to."""

    spectra: Spectra
    bands: IntArray
    # About the unit's 1/droop. It only scales what is expected of the gains.
    stiffness: float
    # Unknowns that other data have told: their values and errors.
    known: Mapping[str, tuple[float, float]]
    # A slow law outlasts the taper, and then leaks this over the frequency, as a share of the
    # signal.
    leakage_hz: float

    @classmethod
    def of(
        cls, spectra: Spectra, known: Mapping[str, tuple[float, float]], is_slow: bool
    ) -> "Problem":
        power, frequency = spectra.power(POWER), spectra.power(FREQUENCY)
        near = np.convolve(
            power - LEAST_SIGNAL_TO_NOISE * spectra.noise_of(POWER), np.ones(3), "same"
        )
        bands = np.flatnonzero((near > 0) & (spectra.bins > 0))
        # Between restoration and the swing, power follows frequency by about the droop alone.
        middle = bands[np.argsort(np.abs(np.log(np.abs(spectra.s[bands]) / 0.7)))[:8]]
        ratio = np.sqrt(power[middle].sum() / (frequency[middle].sum() + 1e-60))
        return cls(spectra, bands, float(np.clip(ratio, 1, 1000)), known, LEAKAGE_HZ * is_slow)

    @cached_property
    def lower_part(self) -> "Problem":
        """Where the terminal and the quick terms matter little, so that a fit finds its way."""
        count = max(
            np.searchsorted(self.s.imag, 2 * np.pi * LOWER_PART_HZ), len(self.bands) // 2, 3
        )
        return replace(self, bands=self.bands[:count])

    @cached_property
    def s(self) -> ComplexArray:
        return self.spectra.s[self.bands]

    @cached_property
    def bins(self) -> FloatArray:
        return self.spectra.bins[self.bands]

    @cached_property
    def groups(self) -> IntArray:
        """The first band of each."""
        firsts = [0]
        for band in range(len(self.bins) - GROUP_BANDS + 1):
            is_full = (
                band - firsts[-1] >= GROUP_BANDS
                and self.bins[firsts[-1] : band].sum() >= GROUP_BINS
            )
            firsts += [band] * int(is_full and self.bins[band:].sum() >= GROUP_BINS)
        return np.array(firsts)

    def by_band(self, by_group: FloatArray) -> FloatArray:
        return by_group[self._group_of_band]

    @cached_property
    def _group_of_band(self) -> IntArray:
        return np.searchsorted(self.groups, np.arange(len(self.bands)), side="right") - 1

    @cached_property
    def _roots(self) -> ComplexArray:
        return self.spectra.roots[self.bands]

    def residuals(self, terms: Sequence[Term], xs: FloatArray) -> ComplexArray:
        """(point, band, part) for (point, unknown) `xs`. Noise gives each bin a power of 1."""
        spectra, count = self.spectra, len(xs)
        factors = {POWER: np.ones((count, len(self.s)), complex)}
        response, through, place = 0 * factors[POWER], {FREQUENCY: factors[POWER]}, 0
        for term in terms:
            value = self._value(term, xs[:, place : place + len(term.unknowns)])
            place += len(term.unknowns)
            if term.side is Side.RESPONSE:
                response = response + value
            else:
                sums = factors if term.side is Side.POWER else through
                sums[term.signal] = sums.get(term.signal, 0) + value
        for name, value in through.items():
            factors[name] = factors.get(name, 0) + response * value
        factors[SETPOINT] = factors.get(SETPOINT, 0) + factors[POWER] - 1
        for name in factors.keys() & self._differentiators.keys():
            slope, curvature = self._differentiators[name]
            ratio = factors[name] / (factors[FREQUENCY] + 1e-30)
            factors[TILTS[name]] = factors[FREQUENCY] * (ratio @ slope)
            factors[name] = factors[name] + factors[FREQUENCY] * (ratio @ curvature)
        # With the bands first, each product is one of matrices.
        whole = np.zeros((len(self.s), count, len(spectra.names)), complex)
        for place, name in enumerate(spectra.names):
            if name in factors:
                whole[..., place] = factors[name].T
        variances = (whole.real**2 + whole.imag**2) @ self._noise
        return np.ascontiguousarray((whole @ self._roots * variances**-0.5).swapaxes(0, 1))

    def _value(self, term: Term, xs: FloatArray) -> ComplexArray:
        assert term.shapes
        gains, times = xs[:, : len(term.gains)], xs[:, len(term.gains) :]
        if not term.times:
            if term.name not in self._fixed_shapes:
                self._fixed_shapes[term.name] = np.array(term.shapes(self.s), complex)
            return gains @ self._fixed_shapes[term.name]
        values = (
            x if t.instant else np.exp(x)
            for t, x in zip(term.times, times.T[..., None], strict=True)
        )
        shapes = term.shapes(self.s, *values)
        if not term.gains:
            return shapes[0]
        return np.asarray(sum(g[:, None] * one for g, one in zip(gains.T, shapes, strict=True)))

    @cached_property
    def _fixed_shapes(self) -> dict[str, ComplexArray]:
        """(gain, band) of the terms without times, as far as they have been made."""
        return {}

    @cached_property
    def _differentiators(self) -> dict[str, tuple[ComplexArray, ComplexArray]]:
        """By tilted signal, matrices for a slope by s and for what curvature adds to a mean."""
        omega, count = self.s.imag, len(self.s)
        first = np.clip(np.arange(count) - 1, 0, count - 3)
        near = first[:, None] + np.arange(3)
        # The parabola through each band and its two neighbours.
        weights = np.linalg.inv((omega[near] - omega[:, None])[..., None] ** np.arange(3))
        slope, bend = np.zeros((2, count, count))
        slope[near.T, np.arange(count)], bend[near.T, np.arange(count)] = (
            weights[:, 1].T,
            weights[:, 2].T,
        )
        power = self.spectra.power
        spreads = {
            n: (power(tilt) / (power(n) + 1e-60))[self.bands]
            for n, tilt in TILTS.items()
            if tilt in self.spectra.names
        }
        by_s = np.asarray(slope / 1j, complex)
        return {name: (by_s, (bend * one).astype(complex)) for name, one in spreads.items()}

    @cached_property
    def _noise(self) -> FloatArray:
        """(band, signal, 1), in one bin."""
        own = np.einsum("bii->bi", self.spectra.products).real[self.bands]
        return (self.noise_shares * own / self.bins[:, None])[..., None]

    @cached_property
    def noise_shares(self) -> FloatArray:
        """(band, signal): the share of its power that no law is expected to explain."""
        own = np.einsum("bii->bi", self.spectra.products).real[self.bands] + 1e-60
        leakage = (self.leakage_hz * 2 * np.pi / self.s.imag)[:, None]
        return self.spectra.noise[self.bands] / own + MODEL_TOLERANCE**2 + leakage**2


@dataclass(frozen=True, eq=False)
class Fit:
    """`x` holds each term's gains and then its times, as logarithms unless they are instants."""

    problem: Problem
    terms: tuple[Term, ...]
    x: FloatArray
    # By group, the residual's power over the sensors'.
    levels: FloatArray
    # (group, unknown, unknown) and (group, unknown)
    informations: FloatArray
    pulls: FloatArray
    covariance: FloatArray
    # Their sum is −2 ln of the probability of these terms, given the data, but for a constant.
    misfit: float
    complexity: float

    @property
    def cost(self) -> float:
        return float(np.fmin(self.misfit + self.complexity, np.inf))

    @cached_property
    def unknowns(self) -> dict[str, float]:
        names = (name for term in self.terms for name in term.unknowns)
        return dict(zip(names, self.x.tolist(), strict=True))

    @cached_property
    def errors(self) -> dict[str, float]:
        return dict(
            zip(self.unknowns, np.sqrt(np.abs(self.covariance.diagonal())).tolist(), strict=True)
        )

    @property
    def names(self) -> set[str]:
        return {term.name for term in self.terms}

    @cached_property
    def excess(self) -> FloatArray:
        """By group, the share of the signals' power that neither law nor sensors explain."""
        problem = self.problem
        bins = np.add.reduceat(problem.bins, problem.groups)
        shares = np.add.reduceat(
            problem.noise_shares[:, :2].sum(axis=1) * problem.bins, problem.groups
        )
        return np.maximum(self.levels - 1 - 3 / np.sqrt(bins), 0) * shares / bins


def fit_terms(
    problem: Problem,
    terms: Sequence[Term],
    start: Mapping[str, float],
    most_steps: int = MOST_STEPS,
    rival: Fit | None = None,
) -> Fit:
    """Gauss–Newton steps from `start`, and from the usual values of what that lacks.

    It gives up once its steps are too small to bring it anywhere near the `rival`.
    """
    names = [name for term in terms for name in term.unknowns]
    rows = zip(names, (row for term in terms for row in _priors(problem, term)), strict=True)
    known = {name: (value, error, value) for name, (value, error) in problem.known.items()}
    mean, spread, usuals = np.array([known.get(name, row) for name, row in rows]).T
    ties = np.array([[term.tie.get(name, 0) for name in names] for term in terms if term.tie])
    precision = np.diag(spread**-2.0) + (ties.T @ ties if ties.size else 0)
    mean = solve(precision, mean / spread**2)
    constant = -np.linalg.slogdet(precision)[1] - 2 * sum(math.log(term.odds) for term in terms)
    is_time = np.array([i >= len(t.gains) for t in terms for i in range(len(t.unknowns))])
    nudges = np.vstack([0 * spread, np.diag(_NUDGE * spread)])
    bins = np.add.reduceat(problem.bins, problem.groups)
    free_share = max(1 - len(names) / (2 * bins.sum()), 0.3)

    dampings = _DAMPINGS * np.diag(spread**-2)
    units = np.broadcast_to(np.eye(len(names)), dampings.shape)

    def misfits(scaled: FloatArray, xs: FloatArray) -> FloatArray:
        strains = np.sum((xs - mean) @ precision * (xs - mean), axis=1)
        return np.fmin((scaled**2).sum(axis=(1, 2)) + strains, np.inf)

    x = np.array([start.get(name, usual) for name, usual in zip(names, usuals, strict=True)])
    for left in range(most_steps, -1, -1):
        residuals = problem.residuals(terms, x + nudges)
        found = np.add.reduceat(np.sum(np.abs(residuals[0]) ** 2, axis=1), problem.groups) / bins
        # A small group may be quiet by chance, so each is drawn towards the usual level.
        usual = min(max(sorted(found)[len(bins) // 2], 0.02), 1)
        levels = (bins * found / free_share + GROUP_BINS / 2 * usual) / (bins + GROUP_BINS / 2)
        scales = np.sqrt(2 / problem.by_band(levels))[:, None]
        scaled = (residuals * scales).view(float)
        [cost] = misfits(scaled[:1], x[None])
        slopes = ((scaled[1:] - scaled[0]) / (_NUDGE * spread)[:, None, None]).swapaxes(0, 1)
        informations = np.add.reduceat(slopes @ slopes.swapaxes(1, 2), problem.groups)
        pulls = np.add.reduceat((slopes @ scaled[0][..., None])[..., 0], problem.groups)
        information, pull = (
            informations.sum(axis=0) + precision,
            pulls.sum(axis=0) + precision @ (x - mean),
        )
        inverses = solve(information + dampings, units)
        steps = -inverses @ pull
        promised, misfit = -steps[0] @ pull, cost + 2 * bins @ np.log(levels)
        behind = misfit - rival.misfit - HOPELESS if rival else 0.0
        if not left or not promised > max(SMALL_GAIN, behind / MOST_STEPS):
            break
        steps /= np.maximum(2 * np.abs(steps / spread)[:, is_time].max(axis=1, initial=0), 1)[
            :, None
        ]
        # The valleys are curved, so each step is followed by one back to the valley's floor.
        missed = (problem.residuals(terms, x + steps) * scales).view(float) - scaled[0]
        missed -= np.einsum("pu,buk->pbk", steps, slopes)
        steps -= np.einsum("puv,pv->pu", inverses, np.einsum("buk,pbk->pu", slopes, missed))
        costs = misfits((problem.residuals(terms, x + steps) * scales).view(float), x + steps)
        if not costs.min() < cost - SMALL_GAIN / 3:
            break
        x = x + steps[costs.argmin()]
    complexity = constant + np.linalg.slogdet(information)[1]
    return Fit(
        problem, tuple(terms), x, levels, informations, pulls, inverses[0], misfit, complexity
    )


def _priors(problem: Problem, term: Term) -> list[tuple[float, float, float]]:
    """For each of its unknowns: the mean, the spread, and where a search starts."""
    unit = problem.stiffness if term.side is Side.RESPONSE else 1.0
    usuals = [t.usual if t.instant else math.log(t.usual) for t in term.times]
    times = [(usual, t.spread, usual) for usual, t in zip(usuals, term.times, strict=True)]
    return [(0.0, unit * gain.spread, unit * gain.start) for gain in term.gains] + times
