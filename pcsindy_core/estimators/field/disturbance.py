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
from scipy.ndimage import maximum_filter1d

from pcsindy_core.estimators.field.setpoint_moves import periodic_moves
from pcsindy_core.estimators.field.trace import Trace
from pcsindy_core.signals import BoolArray, FloatArray

# How long the slow error and the smooth walk's slope last.
MEMORY_S = 8.0
# A variance of this many times the others' leaves a level free.
FREE = 1e6
# Below this share of the white noise, a part shows in no hour of data.
LEAST_SHARE = 1e-7
# The variance is taken as constant over so many samples.
BLOCK_SAMPLES = 32
BANDS, SHARE_STEPS = 14, 20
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

    @classmethod
    def first_guess(cls, trace: Trace) -> "Disturbance":
        is_free = np.zeros(len(trace.rows), bool)
        is_free[trace.run_starts] = True
        return cls(trace, (0.9, LEAST_SHARE, 0.1, LEAST_SHARE), is_free)

    def whiten(self, values: FloatArray) -> FloatArray:
        """Along the last axis, so that a disturbance comes out white with unit variance."""
        return self._solved(self._differenced(values)) / self.scale

    def learnt(self, residual: FloatArray, is_settled: bool = True) -> "Disturbance":
        """Until the law `is_settled`, its misfit must not be taken for a loud spell."""
        found = self._with_likeliest_shares(residual)._with_likeliest_shares(residual)
        fresh = replace(found, is_free=self.first_guess(self.trace).is_free, outliers=0.0)
        period_s, moves = periodic_moves(self.trace, residual) if is_settled else (None, False)
        fresh = replace(fresh, is_free=fresh.is_free | moves, period_s=period_s)
        if period_s and not self.period_s:
            fresh = fresh._with_likeliest_shares(residual)
        found = fresh._with_breaks(residual, 1 if is_settled else 2)
        if (found.is_free != self.is_free).any():
            found = found._with_likeliest_shares(residual)._with_breaks(residual, 2 - is_settled)
        variances = found._block_variances(found._solved(found._differenced(residual)))
        usual = np.median(variances) if is_settled else variances.mean()
        # A block's variance is itself noisy, so it counts only where it clearly differs.
        is_own = is_settled & (np.abs(np.log(variances / usual)) > np.log(2.5))
        return replace(found, scale=self._by_row(np.sqrt(np.where(is_own, variances, usual))))

    @cached_property
    def _decay(self) -> float:
        return float(np.exp(-self.trace.step_s / MEMORY_S))

    @cached_property
    def _blocks(self) -> np.ndarray:
        count = len(self.trace.rows)
        return np.linspace(0, count, max(count // BLOCK_SAMPLES, 1) + 1).astype(int)

    def _by_row(self, by_block: FloatArray) -> FloatArray:
        return np.repeat(by_block, np.diff(self._blocks))

    @cached_property
    def _root(self) -> FloatArray:
        """The Cholesky factor of the differenced disturbance's covariance, in banded form."""
        a, count = self._decay, len(self.trace.rows)
        white, slow, walk, smooth = self.shares
        noise = white + self.outliers + np.zeros(count)
        steps = walk + FREE * self.is_free
        band = np.zeros((3, count), order="F")
        band[0] = noise + steps + 2 * slow + smooth
        band[0, 1:] += (1 + a) ** 2 * noise[:-1] + a * a * steps[:-1]
        band[0, 2:] += a * a * noise[:-2]
        band[1] = -(1 + a) * noise - a * steps - slow
        band[1, 1:] -= a * (1 + a) * noise[:-1]
        band[2] = a * noise
        return lapack.dpbtrf(band, lower=True, overwrite_ab=True)[0]

    def _differenced(self, values: FloatArray) -> FloatArray:
        steps = np.zeros(values.shape)
        np.subtract(values[..., 1:], values[..., :-1], out=steps[..., 1:])
        steps[..., self.is_free] = 0
        steps[..., 1:] -= self._decay * steps[..., :-1]
        return steps

    def _solved(self, values: FloatArray, trans: str = "N") -> FloatArray:
        solved = lapack.dtbtrs(self._root, values.T, uplo="L", trans=trans)[0]
        return solved.T.reshape(values.shape)

    @cached_property
    def _counts(self) -> FloatArray:
        return np.add.reduceat(1.0 - self.is_free, self._blocks[:-1])

    def _block_variances(self, whitened: FloatArray) -> FloatArray:
        least = self.trace.output_sensor.noise**2 / self.trace.factor / 2
        sums = np.add.reduceat(whitened**2, self._blocks[:-1])
        return np.maximum(sums / np.maximum(self._counts, 1), least)

    def _with_likeliest_shares(self, residual: FloatArray) -> "Disturbance":
        """By Whittle's likelihood. The spectrum is read after whitening, so that none leaks."""
        whitened = self._solved(self._differenced(residual))
        whitened /= np.sqrt(self._by_row(self._block_variances(whitened)))
        edges, spectra = _bands(len(whitened), self._decay)
        counts, shares = np.diff(edges), np.array(self.shares)
        power = np.abs(np.fft.rfft(whitened)[: edges[-1]]) ** 2
        found = (np.add.reduceat(power, edges[:-1]) / counts + 1e-30) * (shares @ spectra)
        # Each part starts as large as the spectrum allows, since these steps cannot revive one.
        shares = np.quantile(found / spectra, 0.1, axis=1) / 2
        for _ in range(SHARE_STEPS):
            total = shares @ spectra
            shares *= (spectra @ (counts * found / total**2) / (spectra @ (counts / total))) ** 1.5
        shares = np.nan_to_num(shares / shares.sum(), nan=0.25)
        return replace(self, shares=tuple(np.maximum(shares, LEAST_SHARE)))

    def _with_breaks(self, residual: FloatArray, caution: int) -> "Disturbance":
        """With the outliers and the jumps that stand out, whichever explains each better."""
        pull = self._solved(self._solved(self._differenced(residual)), trans="T")
        of_jump = pull - self._decay * np.append(pull[1:], 0)
        of_outlier = of_jump - np.append(of_jump[1:], 0)
        jump, outlier = (self._in_sigmas(each) / caution for each in (of_jump, of_outlier))
        near = maximum_filter1d(np.maximum(jump, outlier), 9)
        is_jump = (jump > JUMP_SIGMAS) & (jump == near)
        # The unit needs a moment to follow, and a mean may straddle the move.
        is_free = self.is_free | maximum_filter1d(is_jump, 3)
        excess = np.where(outlier > OUTLIER_SIGMAS, outlier**2, 0.0)
        return replace(self, is_free=is_free, outliers=np.maximum(self.outliers, excess))

    def _in_sigmas(self, values: FloatArray) -> FloatArray:
        sizes = np.abs(values)
        whole = len(sizes) // BLOCK_SAMPLES * BLOCK_SAMPLES
        usual = np.median(sizes[~self.is_free]) if not self.is_free.all() else 0.0
        usual = max(usual, self.trace.output_sensor.noise / self.trace.factor / 20)
        if whole:
            local = np.median(sizes[:whole].reshape(-1, BLOCK_SAMPLES), axis=1)
            usual = np.maximum(self._by_row(local), usual)
        return sizes / (_SIGMA_PER_MEDIAN * usual)


@lru_cache(maxsize=64)
def _bands(count: int, decay: float) -> tuple[np.ndarray, FloatArray]:
    """Their edges in bins, and (part, band) spectra for a unit variance of each part."""
    edges = np.unique(np.geomspace(3, count // 2 + 1, BANDS).astype(int))
    edges[0] = 1
    back = np.exp(-1j * np.pi * (edges[1:] + edges[:-1] - 1) / count)
    walk, slow = np.abs(1 - back) ** -2, np.abs(1 - decay * back) ** -2
    return edges, np.array([np.ones(len(walk)), slow, walk, walk * slow])
