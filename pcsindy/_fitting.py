"""Fits one converter to one DataFrame."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from data_contracts.archive.measurements import Recording
from data_contracts.contracts import check_windows
from data_contracts.timing.windowing import USUAL_WINDOW_S
from pcsindy._frames import Channels, declared_channels, microgrid_of, read_frame
from pcsindy._model import Model
from pcsindy_core.devices import device_for
from pcsindy_core.errors import PcsindyError
from pcsindy_core.estimators.noise_aware import Verdict, fit_noise_aware
from pcsindy_core.recording import fit_recording
from pcsindy_core.results import Status
from pcsindy_core.signals import NS_PER_S, Der, Signals, WindowPlan

# From this length on, what is left without a bad window can still be assessed.
_LONG_S = 60


class NotIdentifiedError(PcsindyError):
    """The data give no model. `status` is bad_data, unexcited or poor_fit, as for a window."""

    def __init__(self, status: str, reason: str) -> None:
        super().__init__(status, reason)
        self.status, self.reason = status, reason

    def __str__(self) -> str:
        return f"{self.status}: {self.reason}"


def fit(
    frame: pd.DataFrame,
    kind: str,
    nominal_frequency_hz: float,
    *,
    channels: Channels | None = None,
    time: str | None = None,
    rate_hz: float | None = None,
    output_filter: bool = True,
    measured_at: str = "controller",
    base_power_mva: float | None = None,
    base_voltage_kv: float | None = None,
) -> Model:
    """Identify one converter or machine from one recording.

    Seconds of data are fitted as one window. Minutes are assessed as in a run, and give the
    settings in force at their end.

    Args:
        frame: A row for each frame of the recording.
        kind: The kind of unit, as in a fleet file, such as `gfm`.
        nominal_frequency_hz: The grid's nominal frequency.
        channels: Each channel's column, in Hz, Hz/s, rad or pu; or a declaration as in a fleet
            file, such as `{"column": "P", "unit": "kW"}`. By default, the columns that bear a
            channel's name.
        time: The time column, as datetimes, ISO 8601 text or seconds. By default a time index,
            or a column called `time` or `timestamp`.
        rate_hz: Frames/s, for a frame without times.
        output_filter: Whether a PLL filters the frequency that it reports.
        measured_at: `controller` or `terminal`: whose frequency and angle the channels hold.
        base_power_mva: The three-phase rating, for powers that are not in pu.
        base_voltage_kv: The line-to-line voltage, for voltages that are not in pu.

    Returns:
        The settings with their standard errors, and the law that predicts the frequency.

    Raises:
        NotIdentifiedError: Where a run would give a status other than ok.
        UsageError: If an argument is wrong, or a column cannot be read.
    """
    declared = declared_channels(frame, channels)
    microgrid = microgrid_of(
        nominal_frequency_hz,
        kind=kind,
        channels=declared,
        output_filter=output_filter,
        measured_at=measured_at,
        base_power_mva=base_power_mva,
        base_voltage_kv=base_voltage_kv,
    )
    [der] = microgrid.core_ders()
    recording = read_frame(frame, microgrid, time, rate_hz).recording
    signals = _passed_signals(der, recording)
    verdict, law, coefficients, assessor = fit_recording(der, signals)
    missing = assessor.present_settings().missing
    if verdict.status != Status.OK:
        raise NotIdentifiedError(str(verdict.status), verdict.reason)
    if not verdict.parameters:
        raise NotIdentifiedError(str(Status.UNEXCITED), _reason(verdict, missing))
    return Model(
        der.kind,
        der.nominal_frequency_hz,
        {name: estimate.value for name, estimate in verdict.parameters.items()},
        std_errors={name: estimate.std_error for name, estimate in verdict.parameters.items()},
        noise=_noise(der, signals, verdict),
        reason=_reason(verdict, missing),
        law=law,
        coefficients=dict(coefficients),
        output_filter=output_filter,
        measured_at=measured_at,
        channels=declared,
        time=time,
        base_power_mva=base_power_mva,
        base_voltage_kv=base_voltage_kv,
    )


def _passed_signals(der: Der, recording: Recording) -> Signals:
    """A short recording passes the contracts whole or not at all. A long one loses bad windows."""
    whole = recording.signals
    span_s = whole.frame_count / whole.rate_hz
    count = int(span_s // USUAL_WINDOW_S) if span_s >= _LONG_S else 1
    starts_ns = whole.start_ns + np.rint(np.arange(count) * span_s / count * NS_PER_S).astype(int)
    checked = check_windows([der], {der.name: recording}, WindowPlan(starts_ns, span_s / count, 0))
    signals, rejected = checked.signals[der.name], checked.rejections[der.name]
    if len(rejected) == count:
        raise NotIdentifiedError(str(Status.BAD_DATA), next(iter(rejected.values())).text)
    windows = np.arange(signals.frame_count) * count // signals.frame_count
    is_bad = np.isin(starts_ns, list(rejected))[windows]
    channels = {name: np.where(is_bad, np.nan, values) for name, values in signals.channels.items()}
    return replace(signals, channels=channels)


def _noise(der: Der, signals: Signals, verdict: Verdict) -> dict[str, float]:
    """An assessment tells no noise where the signal hides it, but a window's own fit may."""
    levels, device = verdict.noise, device_for(der)
    if not levels and der.measured_at != "terminal" and device.shows_law(signals.channels):
        frames = round(USUAL_WINDOW_S * signals.rate_hz)
        last = {name: values[None, -frames:] for name, values in signals.channels.items()}
        [own] = fit_noise_aware(device, last, signals.rate_hz)
        levels = own.noise if own.status == Status.OK else {}
    return {name: level.value for name, level in levels.items()}


def _reason(verdict: Verdict, missing: Mapping[str, str]) -> str:
    names_by_cause = defaultdict(list)
    for name, cause in missing.items():
        if name not in verdict.parameters and cause not in verdict.reason:
            names_by_cause[cause].append(name)
    causes = [f"{', '.join(names)}: {cause}" for cause, names in names_by_cause.items()]
    return "; ".join(filter(None, [verdict.reason, *causes]))
