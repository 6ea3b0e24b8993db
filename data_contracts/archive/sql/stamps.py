"""A time column's own values: time stamps, numbers or ISO text.

Ranges are bounded by such values and compared by the database, so that it can use its index, and
no row falls between two ranges through rounding.
"""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from typing import Any, Self

import pyarrow as pa

from data_contracts.errors import TimeError
from data_contracts.fleet import TimeSpec
from data_contracts.formats.options import parse_timezone
from data_contracts.formats.stamps.numeric import SCALES, Scale, recognise_scale
from data_contracts.names import fold
from pcsindy_core.signals import NS_PER_S

# A datetime, int, float, Decimal or str. All of one column's are alike.
Stamp = Any

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d")
_OFFSET = re.compile(r"(Z|[+-]\d\d:?\d\d)$")


@dataclass(frozen=True)
class TimeAxis:
    example: Stamp
    scale: Scale | None
    zone: tzinfo

    @classmethod
    def of(cls, column: str, example: Stamp, spec: TimeSpec) -> Self:
        zone = parse_timezone(spec.timezone or "UTC")
        if isinstance(example, int | float | Decimal):
            found = SCALES.get(spec.format or "")
            return cls(
                example, found or recognise_scale(pa.array([float(example)]), fold(column)), zone
            )
        if isinstance(example, datetime) or _ISO.match(str(example)):
            return cls(example, None, zone)
        raise TimeError(
            f"times such as {str(example)[:40]!r} in column {column!r} do not sort as they follow "
            "each other; use time stamps, numbers or ISO 8601 text, if need be through a view"
        )

    @property
    def is_wall_clock(self) -> bool:
        """Whether its values follow the clocks of `zone`, for want of a zone of their own."""
        if self.scale is not None:
            return self.scale.local
        if isinstance(self.example, datetime):
            return self.example.tzinfo is None
        return bool(re.fullmatch(r".{19}([.,]\d*)?", str(self.example)))

    def wall_time(self, stamp: Stamp) -> datetime:
        """What a value of a wall clock reads, to the microsecond."""
        if self.scale is not None:
            elapsed_ns = (stamp - (self.scale.at_epoch or 0)) * self.scale.unit_ns
            return datetime(1970, 1, 1) + timedelta(microseconds=int((elapsed_ns + 500) // 1000))
        return stamp if isinstance(stamp, datetime) else _from_iso(stamp).replace(tzinfo=None)

    def shifted(self, stamp: Stamp, seconds: float) -> Stamp:
        if self.scale is not None:
            step = seconds * NS_PER_S / self.scale.unit_ns
            if isinstance(stamp, Decimal):
                return stamp + Decimal(f"{step:.12g}")
            return stamp + (round(step) if isinstance(stamp, int) and abs(step) >= 1 else step)
        if isinstance(stamp, datetime):
            # Adding to a zoned time would follow its wall clock.
            return (stamp.astimezone(UTC) if stamp.tzinfo else stamp) + timedelta(seconds=seconds)
        moment = _from_iso(stamp, 19) + timedelta(seconds=seconds)
        return moment.isoformat(stamp[10], "seconds") + stamp[19:]

    def at(self, moment: datetime) -> Stamp | None:
        """The column's value for a moment; None if it counts from an unknown start."""
        moment = moment if moment.tzinfo else moment.replace(tzinfo=self.zone)
        wall = moment.astimezone(self.zone).replace(tzinfo=None)
        if self.scale is not None:
            if self.scale.at_epoch is None:
                return None
            seconds = (wall.replace(tzinfo=UTC) if self.scale.local else moment).timestamp()
            return self.shifted(self.scale.at_epoch, seconds)
        if isinstance(self.example, datetime):
            return moment if self.example.tzinfo else wall
        if offset := _OFFSET.search(self.example):
            wall = moment.astimezone(parse_timezone(offset[0])).replace(tzinfo=None)
        return wall.isoformat(self.example[10], "seconds")

    def to_text(self, stamp: Stamp) -> str:
        if isinstance(stamp, datetime):
            return (stamp.astimezone(UTC) if stamp.tzinfo else stamp).isoformat()
        return str(stamp)

    def from_text(self, text: str) -> Stamp:
        """Raises ValueError or ArithmeticError if the column has changed its type since."""
        if isinstance(self.example, datetime):
            stamp = datetime.fromisoformat(text)
            if (stamp.tzinfo is None) != (self.example.tzinfo is None):
                raise ValueError(text)
            return stamp
        if self.scale is None:
            return text
        if isinstance(self.example, Decimal):
            return Decimal(text)
        return int(text) if text.lstrip("-").isdigit() else float(text)


def _from_iso(stamp: Stamp, length: int | None = None) -> datetime:
    try:
        return datetime.fromisoformat(stamp[:length])
    except (ValueError, TypeError):
        raise TimeError(f"the time {str(stamp)[:40]!r} is not in ISO 8601 form") from None
