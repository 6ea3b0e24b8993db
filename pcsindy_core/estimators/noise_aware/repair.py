"""Mends single channels before the fit: outliers, missing frames, and where the signal jumps."""

from dataclasses import dataclass

import numpy as np

from pcsindy_core.calculus import fill_gaps
from pcsindy_core.estimators.noise_aware.grid import Grid
from pcsindy_core.estimators.noise_aware.taper import Span
from pcsindy_core.signals import BoolArray, FloatArray, IntArray

OUTLIER_SIGMAS = 6.0
# Rounds of search, and so the most outliers found side by side.
SEARCHES = 4
MAD_TO_SIGMA = 1.4826
# In a flat noise-free recording, only what is large against the signal's range stands out.
SMALLEST_SHARE_OF_RANGE = 1e-4
LEAST_CLIPPED_SHARE = 0.02
# With fewer distinct values, a signal repeats its extremes by rounding alone.
FEWEST_LEVELS = 30


@dataclass(frozen=True)
class Repair:
    """(window, frame) values without NaN; `jump` is non-zero where they break off, in sigmas."""

    values: FloatArray
    outlier: BoolArray
    jump: FloatArray


def repair(values: FloatArray) -> Repair:
    """Replace missing frames and outliers by a cubic through their neighbours.

    A frame is an outlier if the signal is smooth once it is replaced. Where no few replacements
    make it smooth, the signal really jumped, and is left as it is.
    """
    missing = np.isnan(values)
    bridged = np.nan_to_num(fill_gaps(values))
    mended = _interpolate(bridged, missing)
    roughness = np.abs(_roughness(mended))
    limit = OUTLIER_SIGMAS * _scale(roughness, mended)
    outlier, jump = np.zeros_like(missing), np.zeros_like(mended)
    rows = np.flatnonzero((roughness[:, 2:-2] > limit).any(axis=1) | _wild_ends(roughness, limit))
    if rows.size:
        mended = mended.copy()
        outlier[rows], jump[rows] = _search(mended[rows], missing[rows], limit[rows])
        mended[rows] = _interpolate(bridged[rows], missing[rows] | outlier[rows])
    return Repair(mended, outlier, jump)


def clipped_spells(values: FloatArray, grid: Grid) -> dict[int, tuple[Span, ...]]:
    """By window, where a finely resolved signal sits exactly at its highest or lowest value."""
    spells: dict[int, tuple[Span, ...]] = {}
    for extreme in (np.fmax, np.fmin):
        at_limit = values == extreme.reduce(values, axis=1, keepdims=True)
        for row in np.flatnonzero(at_limit.mean(axis=1) > LEAST_CLIPPED_SHARE).tolist():
            counts = np.unique(values[row, ~at_limit[row]], return_counts=True)[1]
            if len(counts) > FEWEST_LEVELS and at_limit[row].sum() > 3 * counts.max():
                spans = (runs(widen(at_limit[row], 2)) - np.array([0, 1])) / grid.rate_hz
                spells[row] = (*spells.get(row, ()), *map(tuple, spans.tolist()))
    return spells


def runs(flags: BoolArray) -> IntArray:
    """(run, 2): the first frame of each run of True, and the frame after it."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def widen(flags: BoolArray, frames: int) -> BoolArray:
    wide = flags.copy()
    for shift in range(1, frames + 1):
        wide[..., shift:] |= flags[..., :-shift]
        wide[..., :-shift] |= flags[..., shift:]
    return wide


def _search(
    values: FloatArray, missing: BoolArray, limit: FloatArray
) -> tuple[BoolArray, FloatArray]:
    suspect, mended = np.zeros_like(missing), values
    for _ in range(SEARCHES):
        roughness = np.abs(_roughness(mended))
        peak = roughness > limit
        for shift in (1, 2):
            peak[:, shift:] &= roughness[:, shift:] > roughness[:, :-shift]
            peak[:, :-shift] &= roughness[:, :-shift] >= roughness[:, shift:]
        if not peak.any():
            break
        suspect |= peak
        mended = _interpolate(values, suspect | missing)
    change = np.abs(mended - values)
    rough = np.abs(_roughness(mended)) > limit
    outlier = suspect & (change > limit / 2)
    jump = np.zeros_like(values)
    size = np.abs(_roughness(values)) * (OUTLIER_SIGMAS / limit)
    unsettled = rough | _long_runs(outlier)
    unsettled[:, :2] = unsettled[:, -2:] = False
    for row in np.flatnonzero(unsettled.any(axis=1)):
        for first, after in runs(widen(suspect[row] | rough[row], 2)):
            if unsettled[row, first:after].any():
                outlier[row, first:after] = False
                jump[row, first + size[row, first:after].argmax()] = size[row, first:after].max()
    return outlier, jump


def _long_runs(flags: BoolArray) -> BoolArray:
    long = flags.copy()
    for shift in range(1, SEARCHES):
        long[:, shift:] &= flags[:, :-shift]
    return long


def _wild_ends(roughness: FloatArray, limit: FloatArray) -> BoolArray:
    """The outermost frames are only extrapolated and hardly weigh in, so they get more slack."""
    return roughness[:, [0, 1, -2, -1]].max(axis=1) > 10 * limit[:, 0]


def _scale(roughness: FloatArray, values: FloatArray) -> FloatArray:
    middle = roughness.shape[1] // 2
    typical = MAD_TO_SIGMA * np.partition(roughness, middle, axis=1)[:, middle, None]
    # Coarsely rounded values have no typical roughness, but steps of one size.
    rounded = np.flatnonzero(typical[:, 0] < 1e-9 * roughness.max(axis=1))
    steps = np.abs(np.diff(values[rounded], axis=1))
    quantum = np.where(steps > 0, steps, np.inf).min(axis=1, keepdims=True, initial=np.inf)
    many = (steps > 0).sum(axis=1, keepdims=True) > 20
    typical[rounded] = np.where(many, quantum / 2, 0)
    spread = np.ptp(np.sort(values[:, ::16], axis=1)[:, 1:-1], axis=1, keepdims=True)
    return np.maximum(typical, SMALLEST_SHARE_OF_RANGE * spread / OUTLIER_SIGMAS) + 1e-12


def _roughness(values: FloatArray) -> FloatArray:
    """Each frame minus the cubic through its four neighbours: DᵀD·values / 6, with D = d²."""
    bend = np.zeros((len(values), values.shape[1] + 2))
    bend[:, 2:-2] = np.diff(values, 2, axis=1) / 6
    return np.diff(bend, 2, axis=1)


def _interpolate(values: FloatArray, unknown: BoolArray) -> FloatArray:
    """The values of the unknown frames that bend the signal least."""
    if not unknown.any():
        return values
    from scipy.linalg import solveh_banded  # slow to import, and most commands never need it

    row, frame = np.nonzero(unknown)
    last = values.shape[1] - 1
    from_end = np.minimum(frame, last - frame)
    bands = np.zeros((3, len(frame)))
    bands[0] = np.array([1.0, 5.0, 6.0])[np.minimum(from_end, 2)] + 1e-9
    for offset in (1, 2):
        apart = np.where(row[offset:] == row[:-offset], frame[offset:] - frame[:-offset], 0)
        at_end = np.minimum(from_end[offset:], from_end[:-offset]) == 0
        bands[offset, :-offset] = (apart == 2) + (apart == 1) * np.where(at_end, -2, -4)
    mended = values.copy()
    pull = 6 * _roughness(values)[row, frame]
    mended[row, frame] -= solveh_banded(bands[: len(frame)], pull, lower=True, check_finite=False)
    return mended
