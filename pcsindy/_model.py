"""A converter's identified model: its parameters, equations and predictions."""

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from data_contracts.contracts.screening import usable_signals
from pcsindy._display import as_html, plot_fit
from pcsindy._frames import (
    Channels,
    FrameRecording,
    declared_channels,
    has_column,
    microgrid_of,
    read_frame,
)
from pcsindy._laws import IncompleteModelError, coefficients_of
from pcsindy._prediction import by_law, by_xi, measured_hz
from pcsindy_core.assessment.relations.frequency_droop import NO_LAW
from pcsindy_core.devices import canonical_nameplate, device_for
from pcsindy_core.devices.base import Device
from pcsindy_core.devices.gfm import DROOP
from pcsindy_core.devices.law import MissingChannelsError
from pcsindy_core.devices.terms import LIBRARY
from pcsindy_core.devices.wording import LawText, describe_frequency_law
from pcsindy_core.errors import UsageError
from pcsindy_core.estimators.noise_aware.verdict import CLOCK_OFFSET, SETPOINT_CLOCK_OFFSET
from pcsindy_core.quantities import shown_unit
from pcsindy_core.signals import Der, FloatArray, Signals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Version 2 added `law` and `coefficients`. A model with neither is still written as version 1.
FORMAT, FORMAT_VERSIONS = "pcsindy-model", (1, 2)
_OWN_READINGS = ("frequency", "rocof", "angle", "voltage_angle")
_OFFSETS = {CLOCK_OFFSET: "Clock offset", SETPOINT_CLOCK_OFFSET: "Setpoint's clock offset"}
_PAPER_TERMS = {"droop", "inertia"}
# As a setting, and as the coefficient of either governor.
_GOVERNOR_LAGS = ("governor_lag_s", "governor_s", "feedback_s")


@dataclass(frozen=True)
class Model:
    """What `fit` returns. It can also be made from known settings, given as in a nameplate.

    The fields that are not listed are the arguments of `fit`, so that `predict` and `simulate`
    read a DataFrame of the same layout.

    Attributes:
        parameters: The settings by name, such as `droop_percent` and `inertia_s`. `settings` gives
            each one's unit. Powers are in pu of the rating.
        std_errors: One standard error of each, in its unit.
        noise: Each channel's standard deviation, in Hz, Hz/s, rad or pu.
        reason: Why `parameters` lacks what the data could not determine.
        law: The terms that the data chose, such as `droop + inertia`.
        coefficients: That law as fitted, for predictions. Its keys may change.
    """

    kind: str
    nominal_frequency_hz: float
    parameters: Mapping[str, float]
    _: KW_ONLY
    std_errors: Mapping[str, float] = field(default_factory=dict)
    noise: Mapping[str, float] = field(default_factory=dict)
    reason: str = ""
    law: str = ""
    coefficients: Mapping[str, float] = field(default_factory=dict, repr=False)
    output_filter: bool = True
    measured_at: str = "controller"
    channels: Channels | None = None
    time: str | None = None
    base_power_mva: float | None = None
    base_voltage_kv: float | None = None

    def __post_init__(self) -> None:
        self._xi()  # refuses an unknown kind or parameter now, rather than at first use

    @property
    def settings(self) -> pd.DataFrame:
        """A row for each parameter, with its title, value, standard error and unit."""
        labels = {
            name: (p.title, shown_unit(p.unit))
            for name, p in self._device().every_parameter.items()
        }
        labels |= {name: (title, "s") for name, title in _OFFSETS.items()}
        labels |= {name: (name, "") for name in self.parameters if name not in labels}
        rows = {
            name: (title, self.parameters[name], self.std_errors.get(name, np.nan), unit)
            for name, (title, unit) in labels.items()
            if name in self.parameters
        }
        columns = ["title", "value", "std_error", "unit"]
        return pd.DataFrame(rows.values(), pd.Index(rows, name="parameter"), columns)

    @property
    def xi(self) -> pd.DataFrame:
        """Ξ of Ẋ = Θ·Ξ: a row for each term, a column for each equation.

        Angles are in rad, frequencies in rad/s and powers in pu (Du and Wang, arXiv 2502.09592,
        section IV-A). It is NaN where a parameter is absent.
        """
        device = self._device()
        return pd.DataFrame(
            self._xi(),
            pd.Index(device.terms, name="term"),
            pd.Index(device.equations, name="equation"),
        )

    def equations(self) -> list[str]:
        """The paper's equations, with "?" for what is unknown; or the law that was found."""
        paper = self._device().equation_texts(self._xi())
        return paper if self._is_paper_law() else [paper[0], self._law_text().equation]

    def predict(self, frame: pd.DataFrame, *, rate_hz: float | None = None) -> pd.Series:
        """Each row's frequency in Hz, by one step from the frame before it.

        For the paper's laws that is Euler's, ω(t + ΔT) = ω(t) + ΔT·dω/dt (Du and Wang, section
        IV-B). `frame` has the columns that `fit` was given, and `rate_hz` serves one without times.

        Raises:
            UsageError: If the model or the frame lacks what a prediction needs.
        """
        return self._frequency_hz(frame, rate_hz, free_run=False)

    def simulate(self, frame: pd.DataFrame, *, rate_hz: float | None = None) -> pd.Series:
        """Each row's frequency in Hz, driven by the inputs alone.

        A measured frequency is read only in the first second, for the starting state. Without one
        the converter starts at rest. A machine without a governor gives a `UserWarning`.
        """
        frequency_hz = self._frequency_hz(frame, rate_hz, free_run=True)
        self._warn_without_governor()
        return frequency_hz

    def plot(
        self,
        frame: pd.DataFrame,
        *,
        rate_hz: float | None = None,
        axes: "Sequence[Axes] | None" = None,
    ) -> "Sequence[Axes]":
        """Draw `simulate` over the measured frequency, and below it their difference.

        The level that an unlogged setpoint gives is taken from all frames, not the first second.
        """
        _, signals = self._read(frame, rate_hz, free_run=True)
        time_s = np.arange(signals.frame_count) / signals.rate_hz
        measured, predicted = (
            measured_hz(self._device(), signals),
            self._predicted_hz(signals, True),
        )
        if measured is not None and self._terms() and "power_setpoint" not in signals.channels:
            predicted = predicted + np.nanmedian(measured - predicted)
        self._warn_without_governor()
        title = f"{self.kind}: {self.law}" if self.law else self.kind
        return plot_fit(title, time_s, measured, predicted, axes)

    def to_json(self) -> str:
        """The model as versioned JSON, which later releases read too."""
        document = {"format": FORMAT, "format_version": 2, **asdict(self)}
        if not self.law and not self.coefficients:
            del document["law"], document["coefficients"]
            document["format_version"] = 1
        return json.dumps(document, indent=2, allow_nan=False, default=float) + "\n"

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """The model that `to_json` wrote. Raises `UsageError` for any other text."""
        try:
            document = json.loads(text)
        except ValueError as error:
            raise UsageError(f"this is not a pcsindy model: {error}") from None
        if not isinstance(document, dict) or document.pop("format", None) != FORMAT:
            raise UsageError(f'this is not a pcsindy model: it lacks "format": "{FORMAT}"')
        if (version := document.pop("format_version", None)) not in FORMAT_VERSIONS:
            raise UsageError(
                f"the model has format version {version}, and this pcsindy reads up to "
                f"{FORMAT_VERSIONS[-1]}; upgrade pcsindy"
            )
        try:
            return cls(**document)
        except (TypeError, AttributeError) as error:
            raise UsageError(f"the model is damaged: {error}") from None

    def save(self, path: str | PathLike[str]) -> None:
        """Write `to_json` to a file."""
        Path(path).write_text(self.to_json(), encoding="utf-8")

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """The model that `save` wrote. Raises `UsageError` for any other file."""
        try:
            return cls.from_json(Path(path).read_bytes())
        except UsageError as error:
            raise UsageError(f"{path}: {error}") from None

    def _repr_html_(self) -> str:
        heading = f"{self.kind} at {self.nominal_frequency_hz:g} Hz."
        if not self._has_frequency_law():
            return as_html(heading, self.settings, "", "", self.reason)
        words = self._law_text().words
        return as_html(heading, self.settings, words, "\n".join(self.equations()), self.reason)

    def _device(self) -> Device:
        settings = {name: x for name, x in self.parameters.items() if name not in _OFFSETS}
        der = Der(
            "model", self.kind, self.nominal_frequency_hz, self.output_filter, self.measured_at
        )
        device = device_for(der)
        # Each estimate is pooled on its own, so a derived one need not agree with its sources.
        if self.std_errors and settings.keys() >= {one.name for one in device.parameters}:
            for one in device.derived_parameters:
                settings.pop(one.name, None)
        return device_for(replace(der, nameplate=settings))

    def _values(self) -> dict[str, float]:
        return canonical_nameplate(self._device().der)

    def _xi(self) -> FloatArray:
        values = self._values()
        # The paper's form has no integrator, so it cannot hold an isochronous unit.
        return self._device().xi({} if self._is_isochronous() else values)

    def _is_isochronous(self) -> bool:
        return self._values().get(DROOP) == 0

    def _has_frequency_law(self) -> bool:
        return not self.parameters.keys().isdisjoint([*self._device().main_names, "damping_pu"])

    def _terms(self) -> list[str]:
        """Those of `law`; without one, those that the settings imply. A PLL has none."""
        if not (required := self._device().required_terms):
            return []
        if self.law:
            return self.law.split(" + ")
        given = self._values().keys()
        return [
            name
            for name, term in LIBRARY.items()
            if name in (*required, *_PAPER_TERMS) or given & {one.name for one in term.parameters}
        ]

    def _is_paper_law(self) -> bool:
        terms, is_whole = set(self._terms()), bool(np.isfinite(self._xi()).all())
        if self._is_isochronous():
            return False
        return not terms or (terms == _PAPER_TERMS and (is_whole or not self.law))

    def _warn_without_governor(self) -> None:
        """Earlier releases simulated such a model, so it is not refused."""
        given = {*self.parameters, *(() if self._is_paper_law() else self.coefficients)}
        if self._device().has_rotor and given.isdisjoint(_GOVERNOR_LAGS):
            warnings.warn(
                "this machine has no governor, so its droop acts at once and the dip after a step "
                "of load is far too shallow; give governor_lag_s, or use `pcsindy.predict`",
                stacklevel=3,
            )

    def _law_text(self) -> LawText:
        device, values = self._device(), self._values()
        if self._is_isochronous():
            words = "It is isochronous: it brings the frequency back whatever its load."
            return LawText(words, "Once settled, Δω = 0")
        for name, (source, factor) in device.restatements.items():
            if source in values:
                values[name] = factor * values[source]
        law = " + ".join(self._terms())
        text = describe_frequency_law(device.der, law, values | dict(self.parameters))
        if self.law != NO_LAW:
            return text
        words = "Its dynamics are unknown, and its steady droop comes from the measured response."
        return LawText(words, f"Once settled, {text.equation}")

    def _read(
        self, frame: pd.DataFrame, rate_hz: float | None, free_run: bool
    ) -> tuple[FrameRecording, Signals]:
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
        return read, usable_signals(read.recording, self.nominal_frequency_hz)

    def _predicted_hz(self, signals: Signals, free_run: bool) -> FloatArray:
        device = self._device()
        if self.parameters and not self._has_frequency_law():
            raise IncompleteModelError("no setting of this model sets a frequency")
        try:
            device.require_inputs(signals.channels.keys())
        except MissingChannelsError as error:
            raise UsageError(f"too few channels: {error}") from None
        if not free_run and measured_hz(device, signals) is None:
            raise UsageError("predict needs the frequency or angle; simulate does without")
        if self._is_paper_law():
            if lacking := [p.name for p in device.parameters if p.name not in self._values()]:
                raise IncompleteModelError(f"the model lacks {' and '.join(lacking)}")
            predicted_hz = by_xi(device, self._xi(), signals)[free_run]
        elif device.has_rotor and "inertia" not in self._terms() and not self.coefficients:
            # Its steady droop alone would hide the dip that follows a step of load.
            raise IncompleteModelError("the machine's dynamics are unknown")
        else:
            coefficients = self.coefficients or coefficients_of(
                self._values(), self.law, device.der.nominal_rad_s
            )
            predicted_hz = by_law(device, coefficients, signals)[free_run]
        if np.isnan(predicted_hz).all():
            raise UsageError("nothing can be predicted: an input is empty")
        return predicted_hz

    def _frequency_hz(
        self, frame: pd.DataFrame, rate_hz: float | None, free_run: bool
    ) -> pd.Series:
        read, signals = self._read(frame, rate_hz, free_run)
        frequency_hz = read.by_row(self._predicted_hz(signals, free_run))
        return pd.Series(frequency_hz, frame.index, name="frequency_hz")
