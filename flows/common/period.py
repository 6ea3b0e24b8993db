"""The part of the archive's time that a run is asked to identify."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from pcsindy_core.errors import UsageError

_FOREVER_NS = 2**62


@dataclass(frozen=True)
class Period:
    """Selects the windows that start at or after `start_ns` and before `end_ns`."""

    start_ns: int
    end_ns: int


ALL_TIME = Period(-_FOREVER_NS, _FOREVER_NS)


def parse_period(start: str | None, end: str | None) -> Period:
    period = Period(
        _parse_ns(start, "--start") if start is not None else ALL_TIME.start_ns,
        _parse_ns(end, "--end") if end is not None else ALL_TIME.end_ns,
    )
    if period.start_ns >= period.end_ns:
        raise UsageError("--end must be later than --start")
    return period


def _parse_ns(text: str, option: str) -> int:
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        raise UsageError(
            f"{option} {text!r} is not an ISO 8601 time, such as 2026-01-05 or 2026-01-05T12:00:00Z"
        ) from None
    since_epoch = time.replace(tzinfo=time.tzinfo or UTC) - datetime.fromtimestamp(0, UTC)
    return max(-_FOREVER_NS, min(since_epoch // timedelta(microseconds=1) * 1000, _FOREVER_NS))
