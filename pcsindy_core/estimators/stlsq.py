"""The paper's estimator: sequentially thresholded least squares on the physical library.

    Ξ̂ = argmin ‖Ẋ − Θ(X, U)·Ξ‖₂

Terms whose coefficients come out small are dropped, and the rest are fitted again until none is
(Du and Wang, arXiv 2502.09592, section IV-B, step 4). Here the threshold applies to columns of
unit norm, so that it does not depend on their units.

Noise in the library biases it towards zero. It is kept as published, beside the noise-aware
estimator, and solves all windows at once from their Gram matrices.
"""

from dataclasses import dataclass

import numpy as np

from pcsindy_core.devices.base import Device, Regression
from pcsindy_core.devices.law import Values
from pcsindy_core.prediction import is_too_sparse
from pcsindy_core.signals import BoolArray, FloatArray

# A term stays if it moves the derivative by at least this share of its standard deviation.
THRESHOLD = 0.01
# Keeps exactly collinear columns solvable, and is too small to move any other coefficient.
RIDGE = 1e-13
# Few enough windows for their columns to stay in the processor's cache.
BATCH_WINDOWS = 16


@dataclass(frozen=True)
class Moments:
    """Means and correlations of columns, over the frames on which all known columns have values.

    `spread` is the norm of a centred column, and zero for a constant one. `known` is False for a
    column without any value. Arrays are (window, column), or (window, column, column).
    """

    mean: FloatArray
    spread: FloatArray
    correlation: FloatArray
    known: BoolArray

    @classmethod
    def of(cls, columns: FloatArray) -> "Moments":
        """From (window, column, frame) values, which it overwrites."""
        mean = columns.mean(axis=2)
        known = np.ones(mean.shape, bool)
        columns -= np.nan_to_num(mean)[:, :, None]
        for window in np.flatnonzero(np.isnan(mean).any(axis=1)):
            known[window], shift = _centre_complete_frames(columns[window])
            mean[window] = np.nan_to_num(mean[window]) + shift
        gram = columns @ columns.transpose(0, 2, 1)
        spread = np.sqrt(np.diagonal(gram, axis1=1, axis2=2))
        # Rounding leaves a trace of a constant column after centring.
        spread = np.where(spread > 1e-12 * np.abs(mean) * np.sqrt(columns.shape[2]), spread, 0)
        scale = _inverse(spread)
        return cls(mean, spread, gram * scale[:, :, None] * scale[:, None, :], known)


def fit_stlsq(
    device: Device,
    windows: Values,
    rate_hz: float,
    threshold: float = THRESHOLD,
    whole_library: bool = False,
) -> FloatArray:
    """Fit Ξ to each window.

    Args:
        device: The DER's kind, which gives the library Θ and the derivatives Ẋ.
        windows: By channel, (window, frame) values in Hz, Hz/s, rad or pu. NaN is a missing frame.
        rate_hz: Frames/s.
        threshold: The least share of a derivative's standard deviation that a term must move.
        whole_library: Start each equation from all terms, instead of those that the analytical Ξ
            gives it. Under noise, a PLL's own ω then displaces v_q from its angle equation.

    Returns:
        Ξ as (window, term, equation), for angles in rad, frequencies in rad/s and powers in pu.
        It is NaN for what the channels cannot give.
    """
    count, frames = next(iter(windows.values())).shape
    xi = np.full((count, len(device.terms), len(device.equations)), np.nan)
    if is_too_sparse(frames, rate_hz):
        return xi
    allowed = (device.xi({}) != 0) | whole_library
    for first in range(0, count, BATCH_WINDOWS):
        batch = slice(first, first + BATCH_WINDOWS)
        regression = device.regression({name: w[batch] for name, w in windows.items()}, rate_hz)
        xi[batch] = device.paper_form(_fit(device, regression, allowed, threshold), regression)
    return xi


def thresholded_least_squares(
    gram: FloatArray, moments: FloatArray, active: BoolArray, threshold: float
) -> FloatArray:
    """Solves gram·ξ = moments on the `active` terms, dropping small ones until none is left.

    `gram` is (window, term, term); the others and the result are (window, equation, term).
    """
    identity = np.eye(gram.shape[-1])
    while True:
        both_active = active[..., :, None] & active[..., None, :]
        system = np.where(both_active, gram[:, None] + RIDGE * identity, identity)
        coefficients = np.linalg.solve(system, (moments * active)[..., None])[..., 0]
        large = active & (np.abs(coefficients) >= threshold)
        if (large == active).all():
            return np.asarray(coefficients, float)
        active = large


def _fit(
    device: Device, regression: Regression, allowed: BoolArray, threshold: float
) -> FloatArray:
    """Coefficients (window, term, equation) of the regression, with ω0 as its intercept."""
    both = (regression.library, regression.derivatives)
    found = Moments.of(np.concatenate([part.transpose(0, 2, 1) for part in both], axis=1))
    terms, targets = slice(len(device.terms)), slice(len(device.terms), None)
    active = allowed.T & (found.spread[:, None, terms] > 0)
    scaled = thresholded_least_squares(
        found.correlation[:, terms, terms], found.correlation[:, targets, terms], active, threshold
    )
    slopes = scaled * found.spread[:, targets, None] * _inverse(found.spread[:, None, terms])
    intercept = found.mean[:, targets] - (slopes * found.mean[:, None, terms]).sum(axis=2)
    slopes[:, :, device.terms.index("omega_0")] = intercept / device.der.nominal_rad_s
    # An equation is unknown without its derivative, or without a term that it should have.
    lacks_term = (allowed.T & ~found.known[:, None, terms]).any(axis=2)
    slopes[lacks_term | ~found.known[:, targets]] = np.nan
    return slopes.transpose(0, 2, 1)


def _centre_complete_frames(columns: FloatArray) -> tuple[BoolArray, FloatArray]:
    """Centres (column, frame) values in place and zeroes frames with a gap; gives known, mean."""
    missing = np.isnan(columns)
    known = np.asarray(~missing.all(axis=1))
    complete = ~missing[known].any(axis=0)
    if complete.sum() <= len(columns):
        known[:] = False
    used = known[:, None] & complete
    mean = np.where(used, columns, 0).sum(axis=1) / max(complete.sum(), 1)
    columns[:] = np.where(used, columns - mean[:, None], 0)
    return known, mean


def _inverse(spread: FloatArray) -> FloatArray:
    return np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
