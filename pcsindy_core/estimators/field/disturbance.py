"""What moves the output besides the law: sensor noise, and a setpoint that nobody logged.

It is the sum of white noise, a slow error that stays near zero, a random walk, and a walk with a
smooth slope, as under clouds. It may also jump. Their sizes are learnt from the residual, and then
say how much each time scale and each minute counts. With B the step back in time, applying
(1 − B)(1 − a·B) makes the covariance banded, so that whitening costs little.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import lapack
from scipy.ndimage import maximum_filter1d, median_filter

from pcsindy_core.calculus import ranked
from pcsindy_core.estimators.field.setpoint_moves import periodic_moves, ramps
from pcsindy_core.estimators.field.trace import Trace
from pcsindy_core.signals import BoolArray, FloatArray, IntArray

# How long the slow error and the smooth walk's slope last.
MEMORY_S = 8.0
# A variance of this many times the others' leaves a level free.
FREE = 1e6
# Below this share of the white noise, a part shows in no hour of data.
LEAST_SHARE = 1e-7
# The variance is taken as constant over so many samples.
BLOCK_SAMPLES = 32
# The error at an edge of the law lasts for about so many samples, which then count as one.
EDGE_SAMPLES = 4
# A rounded or compressed output shows no error while it rests. This share of it counts there.
RESTING_SHARE = 0.25
BANDS, SHARE_STEPS = 14, 12
OUTLIER_SIGMAS, JUMP_SIGMAS = 4.5, 5.5
_SIGMA_PER_MEDIAN = 1.4826


@dataclass(frozen=True, eq=False)
class Disturbance:
    """Arrays are on the trace's rows."""

    trace: Trace
    # The variances of the four parts, as shares of their sum.
    shares: tuple[float, ...]
    # Where the level is free: at the start of a run, and where the setpoint moved.
    is_free: BoolArray
    # Further white noise, on the scale of `shares`.
    outliers: FloatArray | float = 0.0
    # The standard deviation of the whitened residual.
    scale: FloatArray | float = 1.0
    # Between the setpoint's moves, if they are regular.
    period_s: float | None = None
    # (2, row): the variances of the walk and the smooth walk over the white noise's, if they vary.
    # They then take the place of `shares`.
    wander: FloatArray | None = None

    @classmethod
    def first_guess(
        cls, trace: Trace, shares: tuple[float, ...] = (0.9, LEAST_SHARE, 0.1, LEAST_SHARE)
    ) -> "Disturbance":
        is_free = np.zeros(len(trace.rows), bool)
        is_free[trace.run_starts] = True
        return cls(trace, shares, is_free)

    def whiten(self, values: FloatArray) -> FloatArray:
        """Along the last axis, so that a disturbance comes out white with unit variance."""
        return self._solved(self._differenced(values)) / self.scale

    def learnt(
        self, residual: FloatArray, is_settled: bool, is_edge: BoolArray | None = None
    ) -> "Disturbance":
        """Until the law `is_settled`, its misfit must not be taken for a loud spell.

        `is_edge` marks where the law jumps. The unit may have done so a little earlier or later.
        """
        trace, is_free = self.trace, self.first_guess(self.trace).is_free
        edges = 0.0 if is_edge is None else self._edge_variances(residual, is_edge)
        period_s = self.period_s
        if is_settled and self.may_wander:
            found_s, moves = periodic_moves(trace, residual)
            # Once they are left out, the law may fit the rest too well to show them by contrast.
            is_free |= self.is_free if period_s and not found_s else moves
            is_free |= ramps(trace, residual)
            period_s = found_s or period_s
        known = Disturbance(
            trace, self.shares, self.is_free | is_free, np.maximum(self.outliers, edges)
        )
        shares = known._likeliest_shares(residual)
        caution = 1 if is_settled else 2
        found = Disturbance(trace, shares, is_free, edges, period_s=period_s)._with_breaks(
            residual, caution
        )
        if (found.is_free & ~known.is_free).any() or np.abs(
            np.subtract(shares, self.shares)
        ).max() > 0.5:
            found = replace(found, shares=found._likeliest_shares(residual))._with_breaks(
                residual, caution
            )
        return found._with_scale(residual, is_settled)

    def _edge_variances(self, residual: FloatArray, is_edge: BoolArray) -> FloatArray:
        squares = (residual - median_filter(residual, BLOCK_SAMPLES + 1, mode="nearest")) ** 2
        if is_edge.all() or not is_edge.any():
            return np.zeros(len(residual))
        excess = max(squares[is_edge].mean() / (squares[~is_edge].mean() + 1e-20) - 1, 0)
        return np.where(is_edge, EDGE_SAMPLES * float(excess), 0.0)

    def adapted(self, residual: FloatArray, has_period: bool) -> "Disturbance":
        """With the same shares, and the moves, outliers and loudness of other data."""
        period_s, moves = periodic_moves(self.trace, residual) if has_period else (None, False)
        is_free, found = self.is_free | moves | ramps(self.trace, residual), self
        if period_s or (is_free != self.is_free).any():
            found = replace(self, is_free=is_free, period_s=period_s)
        return found._with_breaks(residual, 1)._with_scale(residual, True)

    def without_breaks(self) -> "Disturbance":
        """But for regular moves of the setpoint, and as loud everywhere."""
        is_free = self.is_free if self.period_s else self.first_guess(self.trace).is_free
        return replace(self, is_free=is_free, outliers=0.0, scale=ranked(np.asarray(self.scale)))

    def _with_scale(self, residual: FloatArray, is_settled: bool) -> "Disturbance":
        variances = self._block_variances(self._solved(self._differenced(residual)))
        usual = ranked(variances) if is_settled else variances.mean()
        # A block's variance is itself noisy, so it counts only where it clearly differs.
        is_own = is_settled & (np.abs(np.log(variances / usual)) > np.log(2.5))
        scaled = replace(self, scale=self._by_row(np.sqrt(np.where(is_own, variances, usual))))
        # The factor does not depend on the scale.
        vars(scaled).update(_root=self._root, _unit_root=self._unit_root)
        return scaled

    @classmethod
    def white(cls, trace: Trace) -> "Disturbance":
        """Of an output that has no setpoint to wander."""
        return cls.first_guess(trace, (1.0, 0.0, 0.0, 0.0))

    @property
    def may_wander(self) -> bool:
        return any(self.shares[1:])

    @property
    def is_wandering(self) -> bool:
        """Whether the sensor's noise is a small part of it, as under clouds."""
        return self.shares[0] < 0.1

    @property
    def cost(self) -> float:
        """With a fit's own, −2 ln of the likelihood. A break costs as much as an outlier."""
        sizes = np.minimum(self._root[0], np.exp(JUMP_SIGMAS**2 / 8)) * self.scale
        return 2 * float(np.log(sizes).sum())

    @cached_property
    def _decay(self) -> float:
        return float(np.exp(-self.trace.step_s / MEMORY_S))

    @property
    def _blocks(self) -> tuple[IntArray, IntArray]:
        return _blocks_of(len(self.is_free))

    def _by_row(self, by_block: FloatArray) -> FloatArray:
        return by_block.repeat(self._blocks[1])

    @cached_property
    def _root(self) -> FloatArray:
        """The Cholesky factor of the differenced disturbance's covariance, in banded form."""
        a, count = self._decay, len(self.trace.rows)
        white, slow, walk, smooth = self.shares if self.wander is None else (1, 0, *self.wander)
        noise = white + self.outliers + np.zeros(count)
        steps = walk + FREE * self.is_free
        band = np.empty((3, count))
        band[0] = noise + steps + (2 * slow + smooth)
        band[0, 1:] += (1 + a) ** 2 * noise[:-1] + a * a * steps[:-1]
        band[0, 2:] += a * a * noise[:-2]
        band[1] = -(1 + a) * noise - a * steps - slow
        band[1, 1:] -= a * (1 + a) * noise[:-1]
        band[2] = a * noise
        return lapack.dpbtrf(band, lower=True)[0]

    def _differenced(self, values: FloatArray) -> FloatArray:
        steps = np.zeros(values.shape)
        np.subtract(values[..., 1:], values[..., :-1], out=steps[..., 1:])
        steps[..., self._free_rows] = 0
        steps[..., 1:] -= self._decay * steps[..., :-1]
        return steps

    @cached_property
    def _free_rows(self) -> IntArray:
        return self.is_free.nonzero()[0]

    @cached_property
    def _unit_root(self) -> tuple[FloatArray, FloatArray]:
        """Lᵀ and 1/d, where the factor is L·diag(d). LAPACK is quickest with that form."""
        upper, inverse = np.empty_like(self._root, order="F"), 1 / self._root[0]
        np.multiply(self._root[1, :-1], inverse[:-1], out=upper[1, 1:])
        np.multiply(self._root[2, :-2], inverse[:-2], out=upper[0, 2:])
        return upper, inverse

    def _solved(self, values: FloatArray, is_transposed: bool = False) -> FloatArray:
        """The inverse of the factor, or of its transpose, times `values`, which are overwritten."""
        band, inverse = self._unit_root
        if is_transposed:
            values *= inverse
        trans = "N" if is_transposed else "T"
        solved = lapack.dtbtrs(band, values.T, uplo="U", trans=trans, diag="U", overwrite_b=True)[0]
        solved = solved.T.reshape(values.shape)
        if not is_transposed:
            solved *= inverse
        return solved

    @cached_property
    def _counts(self) -> FloatArray:
        return np.add.reduceat(1.0 - self.is_free, self._blocks[0])

    def _block_variances(self, whitened: FloatArray) -> FloatArray:
        noise, coarseness, _ = self.trace.output_sensor
        least = noise**2 / self.trace.factor / 2 + (RESTING_SHARE * coarseness) ** 2
        sums = np.add.reduceat(whitened**2, self._blocks[0])
        return np.maximum(sums / np.maximum(self._counts, 1), least)

    def _likeliest_shares(self, residual: FloatArray) -> tuple[float, ...]:
        """By Whittle's likelihood. The spectrum is read after whitening, so that none leaks."""
        if not self.may_wander:
            return self.shares
        whitened = self._solved(self._differenced(residual))
        whitened /= np.sqrt(self._by_row(self._block_variances(whitened)))
        edges, spectra = _bands(len(whitened), self._decay)
        counts, shares = edges[1:] - edges[:-1], np.array(self.shares)
        power = np.abs(np.fft.rfft(whitened)[: edges[-1]]) ** 2
        found = (np.add.reduceat(power, edges[:-1]) / counts + 1e-30) * (shares @ spectra)
        # Each part starts as large as the spectrum allows, since these steps cannot revive one.
        shares = np.sort(found / spectra, axis=1)[:, len(found) // 8] / 2
        weighed, found = spectra * counts, found / spectra[0]
        for _ in range(SHARE_STEPS):
            inverse = 1 / (shares @ spectra)
            shares *= (weighed @ (found * inverse * inverse) / (weighed @ inverse)) ** 1.7
        if not np.isfinite(total := shares.sum()) or not total:
            return self.shares
        return tuple(np.maximum(shares / total, LEAST_SHARE).tolist())

    def scores(self, whitened: FloatArray) -> tuple[FloatArray, FloatArray]:
        """By row, the residual's pull on a jump of the level and on one of its slope."""
        of_slope = self._solved(whitened, is_transposed=True)
        of_level = of_slope.copy()
        of_level[..., :-1] -= self._decay * of_slope[..., 1:]
        return of_level, of_slope

    def _with_breaks(self, residual: FloatArray, caution: int) -> "Disturbance":
        """With the outliers and the jumps that stand out, whichever explains each better."""
        of_jump = self.scores(self._solved(self._differenced(residual)))[0]
        of_outlier = of_jump.copy()
        of_outlier[:-1] -= of_jump[1:]
        jump, outlier = (self._in_sigmas(each) / caution for each in (of_jump, of_outlier))
        if jump.max() <= JUMP_SIGMAS and outlier.max() <= OUTLIER_SIGMAS:
            return self
        near = maximum_filter1d(np.maximum(jump, outlier), 9)
        is_jump = (jump > JUMP_SIGMAS) & (jump == near) & self.may_wander
        # The unit needs a moment to follow, and a mean may straddle the move.
        is_free = self.is_free | maximum_filter1d(is_jump, 3)
        if not is_jump.any() and outlier.max() <= OUTLIER_SIGMAS:
            return self
        excess = np.where(outlier > OUTLIER_SIGMAS, outlier**2, 0.0)
        return replace(self, is_free=is_free, outliers=np.maximum(self.outliers, excess))

    def _in_sigmas(self, values: FloatArray) -> FloatArray:
        sizes = np.abs(values)
        whole = len(sizes) // BLOCK_SAMPLES * BLOCK_SAMPLES
        usual = ranked(sizes[~self.is_free]) if not self.is_free.all() else 0.0
        noise, coarseness, _ = self.trace.output_sensor
        usual = max(usual, noise / self.trace.factor / 20, coarseness / _SIGMA_PER_MEDIAN)
        if whole:
            local = np.sort(sizes[:whole].reshape(-1, BLOCK_SAMPLES))[:, BLOCK_SAMPLES // 2]
            return sizes / (_SIGMA_PER_MEDIAN * np.maximum(self._by_row(local), usual))
        return sizes / (_SIGMA_PER_MEDIAN * usual)


@lru_cache(maxsize=64)
def _bands(count: int, decay: float) -> tuple[np.ndarray, FloatArray]:
    """Their edges in bins, and (part, band) spectra for a unit variance of each part."""
    edges = np.unique(np.geomspace(3, count // 2 + 1, BANDS).astype(int))
    edges[0] = 1
    back = np.exp(-1j * np.pi * (edges[1:] + edges[:-1] - 1) / count)
    walk, slow = np.abs(1 - back) ** -2, np.abs(1 - decay * back) ** -2
    return edges, np.array([np.ones(len(walk)), slow, walk, walk * slow])


@lru_cache(maxsize=64)
def _blocks_of(count: int) -> tuple[IntArray, IntArray]:
    """Their first rows, and their lengths."""
    edges = np.linspace(0, count, max(count // BLOCK_SAMPLES, 1) + 1).astype(int)
    return edges[:-1], np.diff(edges)
