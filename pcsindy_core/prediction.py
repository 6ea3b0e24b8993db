"""Frequency predictions on the span after each window, and their errors."""

import numpy as np

from pcsindy_core.calculus import backward_difference, fill_gaps, hold_last
from pcsindy_core.devices.base import Device
from pcsindy_core.devices.law import Values
from pcsindy_core.signals import BoolArray, FloatArray

# How much of a window's end a prediction may read to set its starting state.
LEAD_S = 1.0
# No protection lets a microgrid stray this far, so such an error is no prediction any more.
DIVERGED_HZ = 10.0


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


def predict_hz(
    device: Device, xi: FloatArray, windows: Values, rate_hz: float, lead: int
) -> tuple[FloatArray, FloatArray]:
    """One-step and free-run frequency at each frame; the first `lead` frames set the state."""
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


def previous_frame(values: FloatArray) -> FloatArray:
    return np.concatenate([np.full_like(values[:, :1], np.nan), values[:, :-1]], axis=1)


def persistence_hz(measured_hz: FloatArray, lead: int) -> tuple[FloatArray, FloatArray]:
    """The model-free yardstick: repeat the last frame, or hold the window's last frame."""
    held = hold_last(measured_hz)
    return previous_frame(held), np.broadcast_to(held[:, lead - 1, None], held.shape)


def prediction_errors(
    measured_hz: FloatArray, one_step_hz: FloatArray, free_run_hz: FloatArray
) -> dict[str, FloatArray]:
    """Errors per window over the measured frames; those of a diverged prediction are NaN."""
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
