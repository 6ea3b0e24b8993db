"""A converter's identified model: its parameters, equations and predictions."""

import json
from collections.abc import Mapping
from dataclasses import KW_ONLY, asdict, dataclass, field
from os import PathLike
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from data_contracts.contracts.screening import usable_signals
from pcsindy._frames import Channels, declared_channels, has_column, microgrid_of, read_frame
from pcsindy_core.devices import canonical_nameplate, device_for
from pcsindy_core.devices.base import Device
from pcsindy_core.devices.law import MissingChannelsError
from pcsindy_core.errors import UsageError
from pcsindy_core.estimators.noise_aware.verdict import CLOCK_OFFSET, SETPOINT_CLOCK_OFFSET
from pcsindy_core.prediction import lead_frames, measured_frequency_hz, predict_hz
from pcsindy_core.signals import Der, FloatArray

FORMAT, FORMAT_VERSION = "pcsindy-model", 1
_OWN_READINGS = ("frequency", "rocof", "angle")


@dataclass(frozen=True)
class Model:
    """What `fit` returns. It can also be made from known settings, given as in a nameplate.

    `parameters` lacks what the data could not determine, and `reason` says why. `noise` is each
    channel's standard deviation. The other fields are the arguments of `fit`, so that `predict`
    and `simulate` read a DataFrame of the same layout.
    """

    kind: str
    nominal_frequency_hz: float
    parameters: Mapping[str, float]
    _: KW_ONLY
    std_errors: Mapping[str, float] = field(default_factory=dict)
    noise: Mapping[str, float] = field(default_factory=dict)
    reason: str = ""
    output_filter: bool = True
    measured_at: str = "controller"
    channels: Channels | None = None
    time: str | None = None
    base_power_mva: float | None = None
    base_voltage_kv: float | None = None

    def __post_init__(self) -> None:
        self._xi()  # refuses an unknown kind or parameter now, rather than at first use

    @property
    def xi(self) -> pd.DataFrame:
        """Ξ in the paper's form: a row for each term, a column for each equation."""
        device = self._device()
        return pd.DataFrame(
            self._xi(),
            pd.Index(device.terms, name="term"),
            pd.Index(device.equations, name="equation"),
        )

    def equations(self) -> list[str]:
        """The equations as text, with "?" for a coefficient that was not determined."""
        return self._device().equation_texts(self._xi())

    def predict(self, frame: pd.DataFrame, *, rate_hz: float | None = None) -> pd.Series:
        """Each row's frequency in Hz, by one Euler step from the frame before it."""
        return self._frequency_hz(frame, rate_hz, free_run=False)

    def simulate(self, frame: pd.DataFrame, *, rate_hz: float | None = None) -> pd.Series:
        """Each row's frequency in Hz, driven by the inputs alone.

        A measured frequency is read only in the first second, for the starting state. Without one
        the converter starts at rest.
        """
        return self._frequency_hz(frame, rate_hz, free_run=True)

    def to_json(self) -> str:
        document = {"format": FORMAT, "format_version": FORMAT_VERSION, **asdict(self)}
        return json.dumps(document, indent=2, allow_nan=False, default=float) + "\n"

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        try:
            document = json.loads(text)
        except ValueError as error:
            raise UsageError(f"this is not a pcsindy model: {error}") from None
        if not isinstance(document, dict) or document.pop("format", None) != FORMAT:
            raise UsageError(f'this is not a pcsindy model: it lacks "format": "{FORMAT}"')
        if (version := document.pop("format_version", None)) != FORMAT_VERSION:
            raise UsageError(
                f"the model has format version {version}, and this pcsindy reads version "
                f"{FORMAT_VERSION}; upgrade pcsindy"
            )
        try:
            return cls(**document)
        except (TypeError, AttributeError) as error:
            raise UsageError(f"the model is damaged: {error}") from None

    def save(self, path: str | PathLike[str]) -> None:
        Path(path).write_text(self.to_json(), encoding="utf-8")

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        try:
            return cls.from_json(Path(path).read_bytes())
        except UsageError as error:
            raise UsageError(f"{path}: {error}") from None

    def _device(self) -> Device:
        offsets = (CLOCK_OFFSET, SETPOINT_CLOCK_OFFSET)
        settings = {name: x for name, x in self.parameters.items() if name not in offsets}
        frequency_hz, place = self.nominal_frequency_hz, self.measured_at
        return device_for(
            Der("model", self.kind, frequency_hz, self.output_filter, place, settings)
        )

    def _xi(self) -> FloatArray:
        device = self._device()
        return device.xi(canonical_nameplate(device.der))

    def _frequency_hz(
        self, frame: pd.DataFrame, rate_hz: float | None, free_run: bool
    ) -> pd.Series:
        channels = declared_channels(frame, self.channels)
        if free_run:
            channels = {
                name: spec
                for name, spec in channels.items()
                if name not in _OWN_READINGS or has_column(frame, spec["column"])
            }
        microgrid = microgrid_of(
            self.nominal_frequency_hz,
            kind=self.kind,
            channels=channels,
            base_power_mva=self.base_power_mva,
            base_voltage_kv=self.base_voltage_kv,
        )
        read = read_frame(frame, microgrid, self.time, rate_hz)
        signals = usable_signals(read.recording, self.nominal_frequency_hz)
        window = {name: values[None] for name, values in signals.channels.items()}
        device = self._device()
        try:
            device.require_inputs(device.deviations(window).keys())
        except MissingChannelsError as error:
            raise UsageError(f"too few channels: {error}") from None
        is_measured = measured_frequency_hz(device, window, signals.rate_hz) is not None
        if not is_measured and not free_run:
            raise UsageError("predict needs the frequency or angle; simulate does without")
        lead = lead_frames(signals.rate_hz, signals.frame_count) if is_measured else 1
        frequency_hz = predict_hz(device, self._xi()[None], window, signals.rate_hz, lead)[free_run]
        if np.isnan(frequency_hz[0, lead:]).all():
            lacking = [p.name for p in device.parameters if p.name not in self.parameters]
            cause = f"the model lacks {' and '.join(lacking)}" if lacking else "an input is empty"
            raise UsageError(f"nothing can be predicted: {cause}")
        return pd.Series(read.by_row(frequency_hz[0]), frame.index, name="frequency_hz")
