"""Each channel's noise spectrum, estimated from the residuals by maximum likelihood.

White noise has one level per channel. Coloured noise has a level at each knot of the grid, and a
further source for the aliases of signals above the Nyquist frequency.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcsindy_core.estimators.noise_aware.equations import Equations
from pcsindy_core.estimators.noise_aware.grid import Grid, power
from pcsindy_core.estimators.noise_aware.linearisation import Linearisation
from pcsindy_core.estimators.noise_aware.spectra import Spectra
from pcsindy_core.estimators.noise_aware.whitening import invert, squared_norm
from pcsindy_core.signals import ComplexArray, FloatArray

# Expected change of a log level from one knot to the next.
KNOT_TO_KNOT = 1.0
ALIAS_KNOT_TO_KNOT = 2.0
# Noise cannot exceed its channel's own power; the factor allows for chance.
HEADROOM = 2.0
LOWEST_SHARE_OF_FLOOR = 1e-10
LARGEST_FALL, LARGEST_RISE = 0.1, 30.0


@dataclass(frozen=True)
class NoiseModel:
    """Its levels are logarithms of variances, (window, source, knot)."""

    equations: Equations
    grid: Grid
    coloured: bool

    @property
    def has_alias(self) -> bool:
        # A single relation cannot tell aliases from the channels' own noise.
        relations = self.equations.relation_count
        return self.coloured and relations > 1 and len(self.equations.noisy) == relations + 1

    @cached_property
    def hats(self) -> FloatArray:
        return self.grid.hats if self.coloured else np.ones((1, self.grid.bin_count))

    @cached_property
    def smoothness(self) -> FloatArray:
        """The prior precision of all levels."""
        steps = np.diff(np.eye(len(self.hats)), axis=0)
        spreads = [KNOT_TO_KNOT] * len(self.equations.noisy) + [ALIAS_KNOT_TO_KNOT] * self.has_alias
        return np.kron(np.diag(np.array(spreads) ** -2.0), steps.T @ steps)

    def start(self, spectra: Spectra) -> FloatArray:
        floors = [spectra.floor[name] for name in self.equations.noisy]
        floors += [np.full_like(floors[0], 0.3)] * self.has_alias
        return np.log(np.stack(floors, axis=1))[:, :, None] + np.zeros(len(self.hats))

    def ceiling(self, spectra: Spectra) -> FloatArray:
        if not self.coloured:
            return self.start(spectra) + np.log(HEADROOM)
        hats = (self.hats / self.hats.sum(axis=1, keepdims=True)).T
        own = [spectra.smooth_power[name] @ hats for name in self.equations.noisy]
        own += [np.full_like(own[0], 100.0)] * self.has_alias
        return np.log(HEADROOM * np.stack(own, axis=1))

    def variances(self, levels: FloatArray) -> list[FloatArray]:
        return list(np.exp(levels @ self.hats if self.coloured else levels).swapaxes(0, 1))


class NoiseScore:
    """The likelihood's slope and curvature in the noise levels."""

    def __init__(self, model: NoiseModel, at: Linearisation, levels: FloatArray) -> None:
        self._model, self._at, self._levels = model, at, levels
        self._white = [at.whitener.apply(direction) for direction in at.directions]
        self._ceiling = model.ceiling(at.spectra)

    @cached_property
    def directions(self) -> ComplexArray:
        """(window, cell, relation, source): one sigma of each source, whitened."""
        at, middles = self._at, self._model.grid.cells.middles
        shape = (len(at.x), len(middles), at.equations.relation_count, len(self._white))
        dense = np.zeros(shape, complex)
        for source, vector in enumerate(self._white):
            for index, values in vector.items():
                dense[:, :, index, source] = values[:, middles]
        return np.multiply(dense, self.sigmas[:, :, None, :])

    @cached_property
    def sigmas(self) -> FloatArray:
        """(window, cell, source)"""
        hats = self._model.hats[:, self._model.grid.cells.middles]
        return np.exp(self._levels @ hats / 2).mT

    @cached_property
    def overlap(self) -> ComplexArray:
        """(window, cell, source, source)"""
        directions = self.directions
        return (directions.conj()[..., :, None] * directions[..., None, :]).sum(axis=2)

    @cached_property
    def covariance(self) -> FloatArray:
        """Of the levels, flattened over source and knot."""
        model, cells = self._model, self._model.grid.cells
        windows, sources, knots = self._levels.shape
        pairs = cells.sum(model.hats[:, None] * model.hats).reshape(knots**2, -1)
        fisher = pairs @ power(self.overlap).reshape(windows, len(cells.widths), -1)
        fisher = fisher.reshape(windows, knots, knots, sources, sources).transpose(0, 3, 1, 4, 2)
        fisher = fisher.reshape(windows, sources * knots, -1) + model.smoothness
        # A source that the residuals do not show still lies between zero and its ceiling.
        bounded = np.exp(2 * (self._levels - self._ceiling)).reshape(windows, -1) * 4 + 1e-6
        return invert(fisher + bounded[:, :, None] * np.eye(sources * knots))

    def hump_sigmas(self, source: int) -> FloatArray:
        """The evidence that a source's spectrum both rises and then falls by more than half."""
        levels, count = self._levels[:, source], self._levels.shape[2]
        knots = slice(source * count, (source + 1) * count)
        covariance = self.covariance[:, knots, knots]
        own = np.einsum("wii->wi", covariance)
        spread = np.sqrt(np.abs(own[:, :, None] + own[:, None] - 2 * covariance) + 1e-12)
        above = np.maximum(levels[:, :, None] - levels[:, None] - np.log(1.5), 0) / spread
        return np.minimum(np.tril(above).max(axis=2), np.triu(above).max(axis=2)).max(axis=1)

    def step(self) -> tuple[FloatArray, FloatArray]:
        """Better levels, and how much they gain in log likelihood, roughly."""
        at, model, levels = self._at, self._model, self._levels
        excess = [
            variance * (at.inlier_weight * power(blame) - squared_norm(white))
            for variance, blame, white in zip(at.variances, at.blame, self._white, strict=True)
        ]
        slope = (np.stack(excess, axis=1) @ model.hats.T).reshape(len(levels), -1)
        slope -= levels.reshape(slope.shape) @ model.smoothness
        lowest = model.start(at.spectra) + np.log(LOWEST_SHARE_OF_FLOOR)
        room_down = np.maximum(LARGEST_FALL, np.exp(lowest - levels)).reshape(slope.shape) - 1
        room_up = np.minimum(LARGEST_RISE, np.exp(self._ceiling - levels)).reshape(slope.shape) - 1
        # The likelihood is nearer to quadratic in the variances than in their logarithms.
        change = _bounded_step(self.covariance, slope, room_down, room_up)
        gain = np.abs((change * slope).sum(axis=1))
        return levels + np.log1p(change).reshape(levels.shape), gain


def _bounded_step(
    covariance: FloatArray, slope: FloatArray, low: FloatArray, high: FloatArray
) -> FloatArray:
    """Newton's step; entries that would leave their bounds stop there, and the rest adapt."""
    step = (covariance @ slope[..., None])[..., 0]
    stopped = np.zeros(step.shape, bool)
    for _ in range(3):
        beyond = np.clip(step, low, high) - step
        if not (np.abs(beyond) > 1e-6).any():
            break
        stopped |= beyond != 0
        among = np.where(stopped[:, :, None] & stopped[:, None], covariance, np.eye(step.shape[1]))
        step = step + (covariance @ (invert(among) @ beyond[..., None]))[..., 0]
    return np.clip(step, low, high)
