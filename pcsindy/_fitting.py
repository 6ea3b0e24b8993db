"""Fits one converter to one DataFrame."""

import numpy as np
import pandas as pd

from data_contracts.contracts import check_windows
from pcsindy._frames import Channels, declared_channels, microgrid_of, read_frame
from pcsindy._model import Model
from pcsindy_core.devices import device_for
from pcsindy_core.errors import PcsindyError
from pcsindy_core.estimators.noise_aware import fit_noise_aware
from pcsindy_core.results import Status
from pcsindy_core.signals import WindowPlan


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
    """Identify a `gfm` or `gfl` converter, taking the whole DataFrame as one window.

    `channels` maps a channel to its column (in Hz, Hz/s, rad or pu), or to a declaration as in the
    fleet file, such as `{"column": "P", "unit": "kW"}`. By default the columns that bear a
    channel's name are used. The time is the index or a column, as datetimes or seconds; without
    one, give `rate_hz`. The other arguments are the fleet file's keys of the same names.

    Raises `NotIdentifiedError` where a run would give a status other than ok.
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
    whole = recording.signals
    plan = WindowPlan(np.array([whole.start_ns]), whole.frame_count / whole.rate_hz, 0)
    checked = check_windows([der], {der.name: recording}, plan)
    for reason in checked.rejections[der.name].values():
        raise NotIdentifiedError(str(Status.BAD_DATA), reason)
    window = {name: values[None] for name, values in checked.signals[der.name].channels.items()}
    [verdict] = fit_noise_aware(device_for(der), window, whole.rate_hz)
    if verdict.status != Status.OK:
        raise NotIdentifiedError(str(verdict.status), verdict.reason)
    return Model(
        der.kind,
        der.nominal_frequency_hz,
        {name: estimate.value for name, estimate in verdict.parameters.items()},
        std_errors={name: estimate.std_error for name, estimate in verdict.parameters.items()},
        noise={name: level.value for name, level in verdict.noise.items()},
        reason=verdict.reason,
        output_filter=output_filter,
        measured_at=measured_at,
        channels=declared,
        time=time,
        base_power_mva=base_power_mva,
        base_voltage_kv=base_voltage_kv,
    )
