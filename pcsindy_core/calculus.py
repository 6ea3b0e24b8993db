"""Sampled-signal helpers. Each works along the last axis of (window, frame) arrays."""

import numpy as np

from pcsindy_core.signals import ComplexArray, FloatArray


def fill_gaps(values: FloatArray) -> FloatArray:
    """Bridge NaN runs with straight lines, holding the ends; a row without data stays NaN."""
    missing = np.isnan(values)
    rows = np.flatnonzero(missing.any(axis=-1) & ~missing.all(axis=-1))
    if not rows.size:
        return values
    filled = values.copy()
    frames = np.arange(values.shape[-1])
    for row in rows:
        gap = missing[row]
        filled[row, gap] = np.interp(frames[gap], frames[~gap], values[row, ~gap])
    return filled


def hold_last(values: FloatArray) -> FloatArray:
    """Carry each sample forward over NaN, and the first one backward."""
    present = ~np.isnan(values)
    if present.all():
        return values
    first = present.argmax(axis=-1)[..., None]
    latest = np.where(present, np.arange(values.shape[-1]), first)
    return np.take_along_axis(values, np.maximum.accumulate(latest, axis=-1), axis=-1)


def unwrap(angle_rad: FloatArray) -> FloatArray:
    """Remove whole turns, stepping over NaN."""
    steps = np.diff(hold_last(angle_rad), axis=-1)
    if not (is_turn := np.abs(steps) > np.pi).any():
        return angle_rad
    turns, unwrapped = np.zeros(steps.shape), angle_rad.copy()
    turns[is_turn] = np.round(np.nan_to_num(steps[is_turn]) / (2 * np.pi))
    unwrapped[..., 1:] -= 2 * np.pi * np.cumsum(turns, axis=-1)
    return unwrapped


def central_difference(values: FloatArray, rate_hz: float) -> FloatArray:
    return np.gradient(values, 1 / rate_hz, axis=-1)


def backward_difference(values: FloatArray, rate_hz: float) -> FloatArray:
    """The slope from past samples alone, as a prediction must; zero at the first frame."""
    return np.diff(values, axis=-1, prepend=values[..., :1]) * rate_hz


def integral(values: FloatArray, rate_hz: float) -> FloatArray:
    """Trapezoidal integral from the first frame."""
    return (np.cumsum(values, axis=-1) - (values + values[..., :1]) / 2) / rate_hz


def first_order_response(
    pole_rad_s: FloatArray | ComplexArray,
    drive: FloatArray | ComplexArray,
    start: FloatArray | ComplexArray,
    rate_hz: float,
) -> FloatArray | ComplexArray:
    """Solve dy/dt = pole·y + drive from y = start, exactly for a drive linear between frames.

    There is a pole for each row, or one for all.
    """
    step = pole_rad_s / rate_hz
    step = np.where(np.abs(step) < 1e-6, -1e-6, step)
    decay = np.exp(step)
    mean_gain = np.expm1(step) / step
    now, before = (mean_gain - 1) / step / rate_hz, (decay - mean_gain) / step / rate_hz
    forcing = now[:, None] * drive
    forcing[:, 1:] += before[:, None] * drive[:, :-1]
    forcing[:, 0] = start
    if len(decay) == 1:
        return accumulate(forcing, decay[0])
    for row, factor in enumerate(decay):
        forcing[row] = accumulate(forcing[row], factor)
    return forcing


def accumulate(values: np.ndarray, decay: complex) -> np.ndarray:
    """y[k] = decay·y[k−1] + values[k], for a series or for rows of them.

    As a banded system, since `scipy.signal` takes longer to import than most commands use it.
    """
    from scipy.linalg import get_lapack_funcs

    band = np.full((2, values.shape[-1]), -decay, np.result_type(values, decay), order="F")
    solve = get_lapack_funcs("tbtrs", (band,))
    return solve(band, values.T, uplo="U", trans="T", diag="U")[0].T.reshape(values.shape)


def ranked(values: FloatArray, share: float = 0.5) -> float:
    """The value below which this share lies. On short arrays, far quicker than numpy's."""
    values = np.ravel(values)
    place = min(int(share * len(values)), len(values) - 1)
    return float(np.partition(values, place)[place])
