"""A unit's frequency at each frame, by the paper's equations or by an assessed law."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pcsindy_core.calculus import fill_gaps, hold_last
from pcsindy_core.devices.base import Device
from pcsindy_core.devices.terms.restoration import restoring_gain
from pcsindy_core.prediction import lead_frames, measured_frequency_hz, predict_hz
from pcsindy_core.response import Response, predict_response
from pcsindy_core.signals import FloatArray, Signals

# One step ahead of each measured frame, and in a free run.
Predictions = tuple[FloatArray, FloatArray]


def measured_hz(device: Device, signals: Signals) -> FloatArray | None:
    """The frequency channel, or else the angle's slope; None without either."""
    found = measured_frequency_hz(device, _as_window(signals), signals.rate_hz)
    return None if found is None else found[0]


def by_xi(device: Device, xi: FloatArray, signals: Signals) -> Predictions:
    """The one-step and free-run frequency in Hz, from Ξ in the paper's form."""
    is_measured = measured_hz(device, signals) is not None
    lead = lead_frames(signals.rate_hz, signals.frame_count) if is_measured else 1
    ahead, free_run = predict_hz(device, xi[None], _as_window(signals), signals.rate_hz, lead)
    # Without an input or a coefficient, only the frames that were read would have values.
    if np.isnan(free_run[0, lead:]).all():
        free_run[:] = np.nan
    return ahead[0], free_run[0]


def by_law(device: Device, coefficients: Mapping[str, float], signals: Signals) -> Predictions:
    """The one-step and free-run frequency in Hz, from a law of the library."""
    measured = measured_hz(device, signals)
    start = signals if measured is not None else _from_rest(device, coefficients, signals)
    if (response := predict_response(device.der, coefficients, start)) is None:
        return (np.full(signals.frame_count, np.nan),) * 2
    free_run = _levelled_at_start(response, coefficients, signals.rate_hz)[-signals.frame_count :]
    # The law has states that no frame shows, so a step takes them from the free run.
    before = (free_run if measured is None else fill_gaps(measured[None])[0])[:-1]
    return np.append(np.nan, before + np.diff(free_run)), free_run


def _levelled_at_start(
    response: Response, coefficients: Mapping[str, float], rate_hz: float
) -> FloatArray:
    """`predict_response` fits its level to all frames, but a forecast may read only the first."""
    frames = len(response.predicted_hz)
    lead = slice(1, lead_frames(rate_hz, frames))
    decay_per_s = restoring_gain(coefficients) / coefficients["stiffness"]
    left = np.exp(-decay_per_s * np.arange(frames) / rate_hz)
    error_hz = fill_gaps(response.measured_hz[None])[0] - response.predicted_hz
    return response.predicted_hz + left * error_hz[lead].mean() / left[lead].mean()


def _from_rest(device: Device, coefficients: Mapping[str, float], signals: Signals) -> Signals:
    """The signals after a spell of their first values, at the frequency that those would hold."""
    window, frames = _as_window(signals), lead_frames(signals.rate_hz, 2**31)
    inputs = {"active_power": fill_gaps(window["active_power"])[0]}
    surplus_pu = 0.0
    if "power_setpoint" in window:
        inputs["power_setpoint"] = np.nan_to_num(hold_last(window["power_setpoint"]))[0]
        if not restoring_gain(coefficients):
            surplus_pu = inputs["power_setpoint"][0] - inputs["active_power"][0]
    rest_hz = device.der.nominal_frequency_hz * (1 + surplus_pu / coefficients["stiffness"])
    inputs["frequency"] = np.full(signals.frame_count, rest_hz)
    return replace(signals, channels={n: np.pad(v, (frames, 0), "edge") for n, v in inputs.items()})


def _as_window(signals: Signals) -> dict[str, FloatArray]:
    return {name: values[None] for name, values in signals.channels.items()}
