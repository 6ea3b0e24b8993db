"""The fleet file: which microgrids exist, where their archives lie and what each column means."""

import time
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    Field,
    PrivateAttr,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic.json_schema import SkipJsonSchema

from data_contracts.channels import CHANNELS, PHASORS
from data_contracts.fleet.channel import ChannelSpec, accepted_unit, check_layout
from data_contracts.fleet.contracts_section import Contracts
from data_contracts.fleet.drift_settings import DriftSettings
from data_contracts.fleet.register import (
    BEGINNING_NS,
    END_NS,
    DerChange,
    Registered,
    merged_spans,
    time_ns,
)
from data_contracts.fleet.settings_file import FileSettings
from data_contracts.fleet.source import Source
from data_contracts.names import choose
from data_contracts.physics.ratings import absurd_bases
from data_contracts.section import Positive, Section
from pcsindy_core.errors import UsageError
from pcsindy_core.results import METHODS
from pcsindy_core.signals import Der


class DerPeriod(NamedTuple):
    """A DER as it is declared from `start_ns` until before `end_ns`. `spec` has no `changes`."""

    start_ns: int
    end_ns: int
    spec: "DerSpec"


class DerSpec(Registered):
    """One converter, as it was before the first of its `changes`."""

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
    changes: list[DerChange] = Field(default_factory=list)
    """Retunes, new ratings and new channels, each with the time from which it holds."""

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

    @model_validator(mode="after")
    def _check_changes(self) -> Self:
        self.changes.sort(key=lambda change: change.start)
        for earlier, later in pairwise(self.changes):
            if earlier.start == later.start:
                raise ValueError(f"two changes are from {later.start.isoformat()}; make them one")
        keys: dict[str, Any] = dict(self) | {"changes": []}
        for change in self.changes:
            keys = change.applied_to(keys)
            try:
                checked = DerSpec.model_validate(keys)
            except ValidationError as error:
                finding = error.errors()[0]
                cause = finding.get("ctx", {}).get("error", "it would leave no channel")
                raise ValueError(f"the change from {change.start.isoformat()}: {cause}") from None
            change.kind = change.kind and checked.kind
        return self

    def periods(self) -> list[DerPeriod]:
        """From BEGINNING_NS to END_NS without a gap, cut at each change."""
        if not self.changes:
            return [DerPeriod(BEGINNING_NS, END_NS, self)]
        specs = [self.model_copy(update={"changes": []})]
        for change in self.changes:
            specs.append(self.model_copy(update=change.applied_to(dict(specs[-1]))))
        bounds_ns = [BEGINNING_NS, *(time_ns(change.start) for change in self.changes), END_NS]
        return list(map(DerPeriod, bounds_ns, bounds_ns[1:], specs))

    def at(self, when_ns: int) -> "DerSpec":
        """As it is declared at this time."""
        return next(each.spec for each in self.periods()[::-1] if each.start_ns <= when_ns)

    @property
    def recorded_channels(self) -> list[str]:
        """Channels that come from files: those mapped, and the angles of rectangular phasors."""
        implied = [PHASORS[name] for name, spec in self.channels.items() if spec.imaginary]
        return [*self.channels, *implied]


class Microgrid(Registered):
    """Converters that share a network, and the archives that recorded them."""

    nominal_frequency_hz: Annotated[float, Field(ge=10, le=1000)]
    """50 or 60."""
    base_power_mva: Positive | None = None
    """Three-phase power base of DERs that give none."""
    base_voltage_kv: Positive | None = None
    """Line-to-line voltage base of DERs that give none."""
    load_shedding_hz: Positive | None = None
    """The site's first under-frequency load-shedding threshold."""
    stale_after_hours: Positive | None = None
    """How long its archive may go without new data before that is a problem."""
    sources: Annotated[list[Source], Field(min_length=1)]
    ders: Annotated[list[DerSpec], Field(min_length=1)]
    contracts: Contracts | None = None
    """Changed limits of the built-in rules, and expectations of your own."""

    @model_validator(mode="after")
    def _check_ders(self) -> Self:
        source_names = [source.name for source in self.sources if source.name]
        _check_unique(source_names, "source")
        _check_names(self.ders, "DER")
        if (self.load_shedding_hz or 0) >= self.nominal_frequency_hz:
            raise ValueError("load_shedding_hz must be below nominal_frequency_hz")
        for der in self.ders:
            der.base_power_mva = der.base_power_mva or self.base_power_mva
            der.base_voltage_kv = der.base_voltage_kv or self.base_voltage_kv
            for start_ns, _, dated in der.periods():
                _check_bases(dated)
                for spec in dated.channels.values():
                    if spec.source is not None:
                        choose(spec.source, source_names, "source name")
                try:
                    self.core_der(dated)
                except UsageError as error:
                    where = "" if start_ns == BEGINNING_NS else f"a change of DER {der.name!r}: "
                    raise UsageError(f"{where}{error}") from None
        return self

    @property
    def change_times_ns(self) -> list[int]:
        """When any of its DERs changes, in order."""
        return sorted({time_ns(change.start) for der in self.ders for change in der.changes})

    def at(self, when_ns: int) -> "Microgrid":
        """With each DER as it is declared at this time."""
        return self.model_copy(update={"ders": [der.at(when_ns) for der in self.ders]})

    def left_out_ns(self, der: DerSpec) -> list[tuple[int, int]]:
        """The DER's outages and retirement, and the site's: (start, end before) in order."""
        spans = [outage.span_ns for outage in (*self.outages, *der.outages)]
        if (retired_ns := min(self.retired_ns, der.retired_ns)) < END_NS:
            spans.append((retired_ns, END_NS))
        return merged_spans(spans)

    def tags_of(self, der: DerSpec) -> dict[str, str]:
        """The site's tags and the DER's latest, which take precedence."""
        return self.tags | der.at(END_NS).tags

    @property
    def joins_phases(self) -> bool:
        """Whether some channel is made of several columns, which must then be read together."""
        dated = (period.spec for der in self.ders for period in der.periods())
        return any(len(spec.columns) > 1 for der in dated for spec in der.channels.values())

    @property
    def notes(self) -> list[str]:
        """What looks wrong in its part of the fleet file, though it can be run."""
        return [
            f"DER {der.name!r}: {finding}"
            for der in self.ders
            for finding in absurd_bases(der.base_power_mva, der.base_voltage_kv)
        ]

    def core_ders(self) -> list[Der]:
        """The DERs as they are declared today. Take `at` first for another time."""
        return [self.core_der(der.at(time.time_ns())) for der in self.ders]

    def core_der(self, spec: DerSpec) -> Der:
        """A DER as the estimators take it, with its nameplate in canonical parameters."""
        from pcsindy_core.devices import canonical_nameplate

        filed = spec.file_settings or FileSettings()
        der = Der(
            spec.name,
            spec.kind,
            self.nominal_frequency_hz,
            spec.output_filter,
            spec.measured_at,
            filed.nameplate | (spec.nameplate or {}),
            filed.functions,
            tuple(filed.unverified),
            rating_pu=filed.rating_pu,
            var_limits_pu=filed.var_limits_pu,
        )
        return replace(der, nameplate=canonical_nameplate(der))


class EventSettings(Section):
    """What counts as an event."""

    min_change_hz: Positive | None = None
    """The change of frequency within about 10 s that makes an event."""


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
    events: EventSettings = EventSettings()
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
        _check_names(self.microgrids, "microgrid")
        return self

    @property
    def directory(self) -> Path:
        """The folder that source paths are relative to."""
        return self._directory


def _check_unique(names: Iterable[str], what: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"the {what} name {name!r} is used {count} times; rename one")


def _check_names(entries: Sequence[Registered], what: str) -> None:
    """A name, present or former, must tell whose history it is."""
    _check_unique((entry.name for entry in entries), what)
    owners = {entry.name: entry.name for entry in entries}
    for entry in entries:
        for former in entry.former_names:
            if (owner := owners.setdefault(former, entry.name)) != entry.name:
                raise ValueError(
                    f"the {what}s {owner!r} and {entry.name!r} both claim the name {former!r}; "
                    "a former name cannot be another's name, present or former"
                )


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
