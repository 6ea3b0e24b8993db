"""What a fleet file's source can tell the readers, and the words that its keys may take."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Annotated, Literal, Protocol
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, Field, field_validator

from data_contracts.names import nearest
from data_contracts.section import Columns, Section


def _by_spelling(spellings: dict[str, str]) -> dict[str, str]:
    return {word: name for name, others in spellings.items() for word in (name, *others.split())}


TIME_FORMAT_NAMES = _by_spelling(
    {
        "iso": "iso8601 iso_8601",
        "day_first": "dayfirst dmy",
        "month_first": "monthfirst mdy",
        "epoch_s": "epoch unix unix_s",
        "epoch_ms": "unix_ms",
        "epoch_us": "unix_us epoch_µs",
        "epoch_ns": "unix_ns",
        "ticks": "dotnet_ticks dotnet",
        "excel": "",
        "hours": "",
        "minutes": "",
        "seconds": "relative relative_s s",
        "milliseconds": "relative_ms ms",
        "microseconds": "relative_us us",
        "nanoseconds": "relative_ns ns",
    }
)

_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([+-])(\d{1,2})(?:[:h]?(\d{2}))?", re.IGNORECASE)


def check_time_format(text: str) -> str:
    """The standard name of a time format, or the strptime pattern unchanged."""
    if "%" in text:
        return text
    name = TIME_FORMAT_NAMES.get(text.lower().replace("-", "_"))
    if name is None:
        names = ", ".join(dict.fromkeys(TIME_FORMAT_NAMES.values()))
        raise ValueError(
            f"unknown time format {text!r}; use a pattern such as '%d/%m/%Y %H:%M:%S.%f', "
            f"or one of {names}"
        )
    return name


def parse_timezone(name: str) -> tzinfo:
    """An IANA zone, or a fixed offset such as +01:00. Raises ValueError for anything else."""
    if name.upper() in ("Z", "UTC", "GMT"):
        return UTC
    if offset := _OFFSET.fullmatch(name):
        sign, hours, minutes = offset.groups()
        size = timedelta(hours=int(hours), minutes=int(minutes or 0))
        return timezone(-size if sign == "-" else size)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        example = nearest(name, available_timezones()) or "Europe/Madrid"
        raise ValueError(
            f"unknown time zone {name!r}; use a name such as {example!r} or an offset like +01:00"
        ) from None


class TimeSpec(Section):
    """How a source tells the time. What is left out is recognised from the file."""

    column: Columns | None = None
    """The time column, or [date column, time column]."""
    format: Annotated[str, AfterValidator(check_time_format)] | None = None
    """A strptime pattern, or a name such as day_first, month_first, epoch_ms or ticks."""
    timezone: str | None = None
    """Zone of stamps that carry no offset, as Europe/Madrid or +01:00. UTC if left out."""
    start: datetime | None = None
    """The moment that relative times count from."""
    rate_hz: Annotated[float, Field(gt=0, le=1e6)] | None = None
    """Frames per second, where the stamps cannot tell."""

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name is not None:
            parse_timezone(name)
        return name

    @field_validator("start")
    @classmethod
    def _representable(cls, start: datetime | None) -> datetime | None:
        if start is not None and not 1970 <= start.year < 2200:
            raise ValueError("the year must lie between 1970 and 2199")
        return start


class ReadOptions(Protocol):
    """The keys of a fleet file's source that the readers follow."""

    format: str | None
    time: TimeSpec
    decimal: Literal[".", ","] | None
    sheet: str | None
