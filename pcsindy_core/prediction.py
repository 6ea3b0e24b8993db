"""Frequency predictions on the span after each window, and their errors."""

from collections.abc import Mapping

import numpy as np

from pcsindy_core.calculus import backward_difference, fill_gaps, hold_last
from pcsindy_core.devices.base import Device
from pcsindy_core.devices.law import Values
from pcsindy_core.droop_prediction import free_run_rad_s
from pcsindy_core.results import PERSISTENCE
from pcsindy_core.signals import BoolArray, FloatArray

# How much of a window's end a prediction may read to set its starting state.
LEAD_S = 1.0
# No protection lets a microgrid stray this far, so such an error is no prediction any more.
DIVERGED_HZ = 10.0
FEWEST_FRAMES = 20


def measured_frequency_hz(device: Device, windows: Values, rate_hz: float) -> FloatArray | None:
    """The frequency that predictions are scored against: the channel, else the angle's slope."""
    signals = device.deviations(windows)
    if "frequency" in signals:
        omega = signals["frequency"]
    elif "angle" in signals:
        omega = backward_difference(signals["angle"], rate_hz)
    else:
        return None
    return device.der.nominal_frequency_hz + omega / (2 * np.pi)


def is_too_sparse(frames: int, rate_hz: float) -> bool:
    """Whether a window is of a slow log, with too few frames for slopes or a starting state."""
    return rate_hz < 10 and frames < FEWEST_FRAMES


def lead_frames(rate_hz: float, most: int) -> int:
    """How many frames at a window's end set a prediction's starting state, up to `most`."""
    return min(max(round(LEAD_S * rate_hz), 4), most)


def predict_hz(
    device: Device, xi: FloatArray, windows: Values, rate_hz: float, lead: int
) -> tuple[FloatArray, FloatArray]:
    """One-step and free-run frequency in Hz; the first `lead` frames set the state."""
    signals = {
        name: hold_last(values) if name == "power_setpoint" else fill_gaps(values)
        for name, values in device.deviations(windows).items()
    }
    # An unstable Ξ overflows; that is a result, which `prediction_errors` records.
    with np.errstate(over="ignore", invalid="ignore"):
        ahead = device.one_step(xi, signals, rate_hz, lead)
        free_run = device.free_run(xi, signals, rate_hz, lead)
        nominal_hz = device.der.nominal_frequency_hz
        return nominal_hz + previous_frame(ahead) / (2 * np.pi), nominal_hz + free_run / (2 * np.pi)


def predict_by_droop_hz(
    device: Device, droop_rad_s_per_pu: FloatArray, spans: Values, frames: int, rate_hz: float
) -> tuple[FloatArray, FloatArray]:
    """One-step and free-run frequency in Hz over spans whose first `frames` are the window."""
    measured_hz, nominal_hz = (
        measured_frequency_hz(device, spans, rate_hz),
        device.der.nominal_frequency_hz,
    )
    assert measured_hz is not None
    omega_rad_s = 2 * np.pi * (measured_hz[:, :frames] - nominal_hz)
    lead = lead_frames(rate_hz, frames)
    run_hz = free_run_rad_s(droop_rad_s_per_pu, omega_rad_s, spans, rate_hz, lead) / (2 * np.pi)
    # No frame shows the lags' states, so a step takes its change from the free run.
    return run_hz + previous_frame(hold_last(measured_hz) - run_hz), nominal_hz + run_hz


def previous_frame(values: FloatArray) -> FloatArray:
    """(window, frame) values one frame later, and NaN at the first."""
    return np.concatenate([np.full_like(values[:, :1], np.nan), values[:, :-1]], axis=1)


def persistence_hz(measured_hz: FloatArray, lead: int) -> tuple[FloatArray, FloatArray]:
    """The prediction with no model: repeat the last frame, or hold the window's last frame."""
    held = hold_last(measured_hz)
    return previous_frame(held), np.broadcast_to(held[:, lead - 1, None], held.shape)


def prediction_errors(
    measured_hz: FloatArray, one_step_hz: FloatArray, free_run_hz: FloatArray
) -> dict[str, FloatArray]:
    """Errors in Hz per window, over the measured frames: √mean((f̂ − f)²) and max|f̂ − f|.

    Those of a diverged prediction are NaN.
    """
    scored = ~np.isnan(measured_hz)
    count = np.maximum(scored.sum(axis=1), 1)
    metrics = {}
    any_diverged: BoolArray = np.zeros(len(measured_hz), bool)
    for name, predicted_hz in (("one_step", one_step_hz), ("free_run", free_run_hz)):
        error_hz = np.where(scored, np.abs(predicted_hz - measured_hz), 0.0)
        diverged = ~(error_hz.max(axis=1) < DIVERGED_HZ)
        error_hz[diverged] = np.nan
        metrics[f"{name}_rmse_hz"] = np.sqrt((error_hz**2).sum(axis=1) / count)
        metrics[f"{name}_max_hz"] = error_hz.max(axis=1)
        any_diverged |= diverged
    return {**metrics, "diverged": any_diverged.astype(float)}


def predict_spans(
    device: Device,
    xis: Mapping[str, FloatArray],
    spans: Values,
    frames: int,
    rate_hz: float,
    droops_rad_s_per_pu: FloatArray | None = None,
) -> tuple[FloatArray | None, dict[str, tuple[FloatArray, FloatArray]]]:
    """The frequency after the first `frames` of each span: measured, and predicted by each method.

    Predictions are (one-step, free-run), persistence among them. They are NaN for a window that
    has no data after it. A window whose Ξ is incomplete is predicted from its droop, or not at all.
    """
    if is_too_sparse(frames, rate_hz):
        return None, {}
    lead = lead_frames(rate_hz, frames)
    recent = {name: values[:, frames - lead :] for name, values in spans.items()}
    if "power_setpoint" in spans:
        recent["power_setpoint"] = hold_last(spans["power_setpoint"])[:, frames - lead :]
    measured_hz = measured_frequency_hz(device, recent, rate_hz)
    if measured_hz is None or measured_hz.shape[1] == lead:
        return None, {}
    has_data = np.ones(len(measured_hz), bool)
    for name in recent.keys() - {"power_setpoint", "status", "in_service"}:
        absent = np.isnan(recent[name])
        has_data &= (absent[:, :lead].mean(axis=1) < 0.5) & (absent[:, lead:].mean(axis=1) <= 0.5)

    def after(
        pair: tuple[FloatArray, FloatArray], valid: BoolArray
    ) -> tuple[FloatArray, FloatArray]:
        # An overflow becomes infinite, so that NaN means only that nothing was predicted.
        one_step, free_run = (np.where(np.isnan(hz), np.inf, hz)[:, lead:] for hz in pair)
        one_step[~valid] = free_run[~valid] = np.nan
        return one_step, free_run

    predictions = {PERSISTENCE: after(persistence_hz(measured_hz, lead), has_data)}
    droops = np.full(len(has_data), np.nan) if droops_rad_s_per_pu is None else droops_rad_s_per_pu
    for method, xi in xis.items():
        complete = np.isfinite(xi).all(axis=(1, 2))
        if complete.any():
            pair = predict_hz(device, np.nan_to_num(xi), recent, rate_hz, lead)
        else:
            pair = measured_hz.copy(), measured_hz.copy()
        by_droop = has_data & ~complete & np.isfinite(droops)
        if by_droop.any():
            chosen = {name: values[by_droop] for name, values in spans.items()}
            found = predict_by_droop_hz(device, droops[by_droop], chosen, frames, rate_hz)
            for hz, own_hz in zip(pair, found, strict=True):
                hz[by_droop] = own_hz[:, frames - lead :]
        predictions[method] = after(pair, has_data & complete | by_droop)
    return measured_hz[:, lead:], predictions


def score_predictions(
    device: Device,
    xis: Mapping[str, FloatArray],
    spans: Values,
    frames: int,
    rate_hz: float,
    droops_rad_s_per_pu: FloatArray | None = None,
) -> dict[str, dict[str, FloatArray]]:
    """`prediction_errors` of `predict_spans` by method; all NaN where nothing was predicted."""
    measured_hz, predictions = predict_spans(
        device, xis, spans, frames, rate_hz, droops_rad_s_per_pu
    )
    if measured_hz is None:
        return {}
    return {
        method: {
            name: np.where(np.isnan(one_step_hz[:, 0]), np.nan, values)
            for name, values in prediction_errors(measured_hz, one_step_hz, free_run_hz).items()
        }
        for method, (one_step_hz, free_run_hz) in predictions.items()
    }
