"""What an assessed law predicts over a minute or so, beside what was measured."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import fft

from pcsindy_core.calculus import central_difference, fill_gaps, hold_last
from pcsindy_core.devices import device_for
from pcsindy_core.devices.terms import response_of
from pcsindy_core.devices.terms.restoration import restoring_gain
from pcsindy_core.devices.terms.setpoint import UNFILTERED_SETPOINT
from pcsindy_core.prediction import lead_frames, measured_frequency_hz
from pcsindy_core.signals import Der, FloatArray, Signals

# The signals are damped by e to this power over the transform, so that its end cannot wrap round.
DAMPING = 12.0


class Response(NamedTuple):
    measured_hz: FloatArray
    predicted_hz: FloatArray


def predict_response(
    der: Der, coefficients: Mapping[str, float], signals: Signals
) -> Response | None:
    """The frequency from the power alone, but for one number: the unknown setpoint at the start.

    `coefficients` are those in the picture of the topic "frequency". An unlogged dispatch shows as
    a lasting difference. None if the signals lack the power or a frequency.
    """
    channels = {name: values[None] for name, values in signals.channels.items()}
    measured_hz = measured_frequency_hz(device_for(der), channels, signals.rate_hz)
    if measured_hz is None or "active_power" not in channels or signals.frame_count < 4:
        return None
    drive = -fill_gaps(channels["active_power"])[0]
    if "power_setpoint" in channels:
        setpoint = np.nan_to_num(hold_last(channels["power_setpoint"]))[0]
        skipped_s = coefficients.get(UNFILTERED_SETPOINT.gains[0].name, 0.0)
        drive += setpoint + skipped_s * central_difference(setpoint, signals.rate_hz)
    lead = slice(1, lead_frames(signals.rate_hz, len(drive)))
    drive -= drive[lead].mean()

    count, time_s = fft.next_fast_len(2 * len(drive)), np.arange(len(drive)) / signals.rate_hz
    decay = DAMPING * signals.rate_hz / count
    s = decay + 2j * np.pi * fft.rfftfreq(count, 1 / signals.rate_hz)
    # The bilinear transform keeps the filter causal, which the damping would otherwise magnify.
    s = 2 * signals.rate_hz * np.tanh(s / (2 * signals.rate_hz))
    damped = fft.rfft(drive * np.exp(-decay * time_s), count) / response_of(coefficients, s)
    run_hz = fft.irfft(damped, count)[: len(drive)] * np.exp(decay * time_s)
    run_hz *= der.nominal_frequency_hz

    restored = np.exp(-time_s * restoring_gain(coefficients) / coefficients["stiffness"])
    offset_hz = fill_gaps(measured_hz)[0] - der.nominal_frequency_hz - run_hz
    run_hz += restored * (offset_hz @ restored) / (restored @ restored)
    return Response(measured_hz[0], der.nominal_frequency_hz + run_hz)
