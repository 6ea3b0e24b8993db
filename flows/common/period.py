"""The part of the archive's time that a run is asked to identify."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from pcsindy_core.errors import UsageError

_FOREVER_NS = 2**62
_EPOCH = datetime.fromtimestamp(0, UTC)


@dataclass(frozen=True)
class Period:
    """Selects the windows that start at or after `start_ns` and before `end_ns`."""

    start_ns: int
    end_ns: int

    @classmethod
    def between(cls, start: datetime | None, end: datetime | None) -> "Period":
        """None leaves that side open. A time without a zone is UTC."""
        period = cls(_to_ns(start) if start else -_FOREVER_NS, _to_ns(end) if end else _FOREVER_NS)
        if period.start_ns >= period.end_ns:
            raise UsageError("--end must be later than --start")
        return period

    @property
    def start(self) -> datetime | None:
        return _to_time(self.start_ns)

    @property
    def end(self) -> datetime | None:
        return _to_time(self.end_ns)


ALL_TIME = Period(-_FOREVER_NS, _FOREVER_NS)


def parse_period(start: str | None, end: str | None) -> Period:
    return Period.between(_parse(start, "--start"), _parse(end, "--end"))


def _parse(text: str | None, option: str) -> datetime | None:
    try:
        return None if text is None else datetime.fromisoformat(text)
    except ValueError:
        raise UsageError(
            f"{option} {text!r} is not an ISO 8601 time, such as 2026-01-05 or 2026-01-05T12:00:00Z"
        ) from None


def _to_ns(time: datetime) -> int:
    since_epoch = time.replace(tzinfo=time.tzinfo or UTC) - _EPOCH
    return max(-_FOREVER_NS, min(since_epoch // timedelta(microseconds=1) * 1000, _FOREVER_NS))


def _to_time(time_ns: int) -> datetime | None:
    return _EPOCH + timedelta(microseconds=time_ns // 1000) if abs(time_ns) < _FOREVER_NS else None
