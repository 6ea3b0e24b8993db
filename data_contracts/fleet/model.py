"""The fleet file: which microgrids exist, where their archives lie and what each column means."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    PrivateAttr,
    field_validator,
    model_validator,
)
from pydantic.json_schema import SkipJsonSchema

from data_contracts.channels import CHANNELS, PHASORS
from data_contracts.fleet.channel import ChannelSpec, accepted_unit, check_layout
from data_contracts.fleet.contracts_section import Contracts
from data_contracts.fleet.drift_settings import DriftSettings
from data_contracts.fleet.settings_file import FileSettings
from data_contracts.fleet.source import Source
from data_contracts.names import choose
from data_contracts.physics.ratings import absurd_bases
from data_contracts.section import Name, Positive, Section
from pcsindy_core.results import METHODS
from pcsindy_core.signals import Der


class DerSpec(Section):
    """One converter."""

    name: Name
    kind: str
    """gfm (grid-forming), gfl (grid-following) or machine (synchronous, with a governor)."""
    channels: Annotated[dict[str, ChannelSpec], Field(min_length=1)]
    nameplate: dict[str, float] | None = None
    """Declared settings. They are a reference for metrics and alerts, never for the fit."""
    nameplate_file: str | None = None
    """A settings file in EPRI's common file format. `nameplate` overrides it."""
    # What `nameplate_file` holds. It is a field so that it changes every fingerprint.
    file_settings: SkipJsonSchema[FileSettings | None] = None
    base_power_mva: Positive | None = None
    """Three-phase power base. The microgrid's if left out."""
    base_voltage_kv: Positive | None = None
    """Line-to-line voltage base. The microgrid's if left out."""
    output_filter: bool = True
    """Whether a gfl's PLL filters its frequency output."""
    measured_at: Literal["controller", "terminal"] = "controller"
    """Whose frequency, rocof and angle the channels hold."""
    contracts: Contracts | None = None
    """Changed limits of the built-in rules, and expectations of your own."""

    @field_validator("kind")
    @classmethod
    def _known_kind(cls, kind: str) -> str:
        from pcsindy_core.devices import KINDS

        return choose(kind.lower(), KINDS, "kind")

    @model_validator(mode="after")
    def _check_channels(self) -> Self:
        for name, spec in self.channels.items():
            choose(name, CHANNELS, "channel")
            spec.unit = accepted_unit(name, spec.unit)
            check_layout(name, self.channels)
        return self

    @property
    def recorded_channels(self) -> list[str]:
        """Channels that come from files: those mapped, and the angles of rectangular phasors."""
        implied = [PHASORS[name] for name, spec in self.channels.items() if spec.imaginary]
        return [*self.channels, *implied]


class Microgrid(Section):
    """Converters that share a network, and the archives that recorded them."""

    name: Name
    nominal_frequency_hz: Annotated[float, Field(ge=10, le=1000)]
    """50 or 60."""
    base_power_mva: Positive | None = None
    """Three-phase power base of DERs that give none."""
    base_voltage_kv: Positive | None = None
    """Line-to-line voltage base of DERs that give none."""
    sources: Annotated[list[Source], Field(min_length=1)]
    ders: Annotated[list[DerSpec], Field(min_length=1)]
    contracts: Contracts | None = None
    """Changed limits of the built-in rules, and expectations of your own."""

    @model_validator(mode="after")
    def _check_ders(self) -> Self:
        source_names = [source.name for source in self.sources if source.name]
        _check_unique(source_names, "source")
        _check_unique((der.name for der in self.ders), "DER")
        for der in self.ders:
            der.base_power_mva = der.base_power_mva or self.base_power_mva
            der.base_voltage_kv = der.base_voltage_kv or self.base_voltage_kv
            _check_bases(der)
            for spec in der.channels.values():
                if spec.source is not None:
                    choose(spec.source, source_names, "source name")
        self.core_ders()
        return self

    @property
    def joins_phases(self) -> bool:
        """Whether some channel is made of several columns, which must then be read together."""
        return any(len(spec.columns) > 1 for der in self.ders for spec in der.channels.values())

    @property
    def notes(self) -> list[str]:
        """What looks wrong in its part of the fleet file, though it can be run."""
        return [
            f"DER {der.name!r}: {finding}"
            for der in self.ders
            for finding in absurd_bases(der.base_power_mva, der.base_voltage_kv)
        ]

    def core_ders(self) -> list[Der]:
        """The DERs as the estimators take them, with nameplates in canonical parameters."""
        from dataclasses import replace

        from pcsindy_core.devices import canonical_nameplate

        ders = [
            Der(
                der.name,
                der.kind,
                self.nominal_frequency_hz,
                der.output_filter,
                der.measured_at,
                filed.nameplate | (der.nameplate or {}),
                filed.functions,
                tuple(filed.unverified),
                rating_pu=filed.rating_pu,
                var_limits_pu=filed.var_limits_pu,
            )
            for der in self.ders
            for filed in [der.file_settings or FileSettings()]
        ]
        return [replace(der, nameplate=canonical_nameplate(der)) for der in ders]


class Fleet(Section):
    """A pcsindy fleet file."""

    window_s: Annotated[float, Field(ge=0.01, le=3600)] = 10
    """Length of the span that each model is fitted to."""
    step_s: Annotated[float, Field(ge=0.001, le=1e8)] = Field(
        default_factory=lambda fields: fields.get("window_s", 10)
    )
    """Windows start on multiples of this from the Unix epoch. `window_s` if left out."""
    validation_s: Annotated[float, Field(ge=0, le=3600)] = 3
    """Length of the span after each window on which predictions are scored."""
    methods: Annotated[list[str], Field(min_length=1)] = Field(default=list(METHODS))
    intuitive_every: Annotated[int, Field(ge=1)] = 1
    """Fit the costly `intuitive` benchmark on every Nth window only."""
    retention_days: Positive | None = None
    """Drop measurements older than this from the workspace. Results are kept."""
    mlflow_experiment: Annotated[str, Field(min_length=1, max_length=240)] | None = None
    """The MLflow experiment to log to. If left out, MLFLOW_EXPERIMENT_NAME, or else `pcsindy`."""
    drift: DriftSettings = DriftSettings()
    contracts: Contracts | None = None
    """Changed limits of the built-in rules, and expectations of your own."""
    microgrids: Annotated[list[Microgrid], Field(min_length=1)]

    _directory: Path = PrivateAttr(default_factory=Path.cwd)

    @field_validator("methods")
    @classmethod
    def _known_methods(cls, methods: list[str]) -> list[str]:
        return list(dict.fromkeys(choose(method, METHODS, "method") for method in methods))

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        _check_unique((microgrid.name for microgrid in self.microgrids), "microgrid")
        return self

    @property
    def directory(self) -> Path:
        """The folder that source paths are relative to."""
        return self._directory


def _check_unique(names: Iterable[str], what: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"the {what} name {name!r} is used {count} times; rename one")


def _check_bases(der: DerSpec) -> None:
    keys_by_base = {
        "power": ["base_power_mva"],
        "voltage": ["base_voltage_kv"],
        "current": ["base_power_mva", "base_voltage_kv"],
    }
    for name, spec in der.channels.items():
        base = CHANNELS[name].accepted_units[str(spec.unit)].base
        for key in keys_by_base.get(str(base), ()):
            if getattr(der, key) is None:
                hint = " (line-to-line; it also tells line from phase volts)" * key.endswith("kv")
                raise ValueError(
                    f"{name} of DER {der.name!r} is in {spec.unit}, which needs a per-unit base; "
                    f"set {key}{hint} on the DER or its microgrid"
                )
