"""The fleet file's dated keys: what changed on a unit and when, and when it was out of service."""

from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_validator
from pydantic.json_schema import SkipJsonSchema

from data_contracts.fleet.channel import ChannelSpec
from data_contracts.fleet.contracts_section import Contracts
from data_contracts.fleet.settings_file import FileSettings
from data_contracts.section import Name, Positive, Section

BEGINNING_NS, END_NS = -(2**62), 2**62
_EPOCH = datetime.fromtimestamp(0, UTC)
# Within BEGINNING_NS and END_NS.
_YEARS = range(1900, 2101)


def _utc_time(given: Any) -> datetime:
    # Pydantic would take 20260105 for seconds since 1970.
    text = given.isoformat() if isinstance(given, date) else str(given)
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(
            f"{text[:40]!r} is not an ISO 8601 time, such as 2026-01-05 or 2026-01-05T12:00:00Z"
        ) from None
    if time.year not in _YEARS:
        raise ValueError(f"the year must be from {_YEARS[0]} to {_YEARS[-1]}")
    return time.replace(tzinfo=time.tzinfo or UTC).astimezone(UTC)


Time = Annotated[datetime, BeforeValidator(_utc_time)]
Tags = dict[Name, Name]


def time_ns(time: datetime) -> int:
    return (time - _EPOCH) // timedelta(microseconds=1) * 1000


class Outage(Section):
    """A period that is left out of the results, and raises no alert."""

    start: Time
    """UTC, unless it gives its offset."""
    end: Time | None = None
    """Leave it out while the outage lasts."""
    note: str | None = None

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.end is not None and self.end <= self.start:
            raise ValueError("an outage's end must be later than its start")
        return self

    @property
    def span_ns(self) -> tuple[int, int]:
        return time_ns(self.start), END_NS if self.end is None else time_ns(self.end)


class DerChange(Section):
    """A DER's keys as they are from some time on. Those left out stay as they were."""

    model_config = ConfigDict(serialize_by_alias=True)

    start: Time = Field(alias="from")
    """When the change was made. UTC, unless it gives its offset."""
    note: str | None = None
    kind: str | None = None
    channels: dict[str, ChannelSpec | None] | None = None
    """Only those that change. null removes one."""
    nameplate: dict[str, float | None] | None = None
    """Only the settings that change. null removes one."""
    nameplate_file: str | None = None
    """It replaces the whole nameplate that was in force."""
    # Like `contracts`, loading makes this all that holds for the period.
    file_settings: SkipJsonSchema[FileSettings | None] = None
    base_power_mva: Positive | None = None
    base_voltage_kv: Positive | None = None
    output_filter: bool | None = None
    measured_at: Literal["controller", "terminal"] | None = None
    contracts: Contracts | None = None
    tags: dict[Name, Name | None] | None = None
    """Only those that change. null removes one."""

    def applied_to(self, keys: dict[str, Any]) -> dict[str, Any]:
        """A DER's keys after this change."""
        given = {key: value for key, value in self if value is not None and key in keys}
        before = dict(keys)
        if self.nameplate_file:
            before["nameplate"] = None
        elif before["nameplate"] and _DROOPS & (self.nameplate or {}).keys():
            before["nameplate"] = {k: v for k, v in keys["nameplate"].items() if k not in _DROOPS}
        for key in given.keys() & {"channels", "nameplate", "tags"}:
            merged = (before[key] or {}) | given[key]
            given[key] = {name: value for name, value in merged.items() if value is not None}
        return before | given


# One setting in two units, so a change may give it in either.
_DROOPS = {"droop_rad_s_per_pu", "droop_percent"}


def merged_spans(spans: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """In order, with those that touch or overlap made one."""
    merged: list[tuple[int, int]] = []
    for start_ns, end_ns in sorted(spans):
        if merged and start_ns <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], end_ns)
        else:
            merged.append((start_ns, end_ns))
    return merged


class Registered(Section):
    """What sites and units both have."""

    name: Name
    former_names: list[Name] = Field(default_factory=list)
    """What it was called before. History, baselines and alerts follow the new name."""
    tags: Tags = Field(default_factory=dict)
    """Labels of your own, such as region and vendor. A DER also has its microgrid's."""
    outages: list[Outage] = Field(default_factory=list)
    """Periods that are left out, and raise nothing."""
    retired: Time | None = None
    """When it left service for good. Its history stays, and its open alerts end."""

    @property
    def retired_ns(self) -> int:
        """END_NS if it is not retired."""
        return END_NS if self.retired is None else time_ns(self.retired)
