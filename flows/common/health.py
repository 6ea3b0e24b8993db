"""A fleet's health: the facts that a run leaves, and the problems that follow at a given time.

Times ending in _s are seconds since the Unix epoch. `status` loads this, so it needs no library.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from enum import StrEnum
from typing import Any, NamedTuple

# A daily delivery, and half a day for it to arrive.
STALE_AFTER_HOURS = 36.0
# Runs on this many different days that all find nothing new are taken for a schedule.
SCHEDULED_DAYS = 3


class Code(StrEnum):
    SOURCE_MISSING = "source_missing"
    SOURCE_STALE = "source_stale"
    UNIT_SILENT = "unit_silent"
    INPUT_REJECTED = "input_rejected"
    MICROGRID_FAILED = "microgrid_failed"
    FILE_DAMAGED = "file_damaged"
    RUN_UNFINISHED = "run_unfinished"
    TRACKING_OWED = "tracking_owed"
    PUBLISHING_OWED = "publishing_owed"
    REPORT_OWED = "report_owed"
    DELIVERY_OWED = "delivery_owed"


class Finding(NamedTuple):
    """A problem of health. One without a microgrid concerns them all."""

    microgrid: str | None
    code: str
    message: str


class SourceHealth(NamedTuple):
    """Its data ended at `first_until_s` when it was first read, and at `data_until_s` now."""

    path: str
    is_missing: bool
    first_until_s: float | None
    data_until_s: float | None
    grew_at_s: float
    # On how many days runs have taken place since it grew.
    run_days: int


class SilentUnit(NamedTuple):
    """It has had no values from `since_s` until its site's last window at `until_s`."""

    der: str
    since_s: float
    until_s: float
    ever_had_data: bool
    reason: str


@dataclass(frozen=True)
class SiteHealth:
    microgrid: str
    units: int
    stale_after_hours: float | None
    # Outages and retirement, as (start, end).
    out_of_service_s: list[tuple[float, float]]
    sources: list[SourceHealth]
    silent_units: list[SilentUnit] = field(default_factory=list)
    open_alerts: int = 0

    @property
    def limit_s(self) -> float:
        return 3600 * (self.stale_after_hours or STALE_AFTER_HOURS)

    def is_in_service(self, now_s: float) -> bool:
        return self.excused_until_s(now_s) <= now_s

    def excused_until_s(self, now_s: float) -> float:
        ends_s = (end_s for start_s, end_s in self.out_of_service_s if start_s <= now_s)
        return max(ends_s, default=-math.inf)


@dataclass(frozen=True)
class Health:
    """`findings` are those that do not depend on the time."""

    sites: list[SiteHealth]
    findings: list[Finding]
    last_run_s: float | None

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Health":
        """From `dataclasses.asdict`, after JSON."""
        sites = [
            site
            | {"sources": [SourceHealth(*one) for one in site["sources"]]}
            | {"silent_units": [SilentUnit(*one) for one in site["silent_units"]]}
            for site in plain["sites"]
        ]
        findings = [Finding(*one) for one in plain["findings"]]
        return cls([SiteHealth(**site) for site in sites], findings, plain["last_run_s"])

    def problems(self, now_s: float) -> list[Finding]:
        silent = [found for site in self.sites for found in _long_silences(site)]
        return [*self.source_problems(now_s).values(), *silent, *self.findings]

    def source_problems(self, now_s: float) -> dict[tuple[str, int], Finding]:
        """By microgrid and index, the sources that are missing or stale."""
        spans_s = [
            (one.first_until_s, min(one.data_until_s, now_s))
            for site in self.sites
            for one in site.sources
            if one.first_until_s is not None and one.data_until_s is not None
        ]
        found = {}
        for site in (site for site in self.sites if site.is_in_service(now_s)):
            for index, source in enumerate(site.sources):
                if source.is_missing:
                    code, cause = Code.SOURCE_MISSING, "is missing: it has no file or row"
                elif why := _why_stale(site, source, spans_s, now_s):
                    code, cause = Code.SOURCE_STALE, f"is stale: {why}"
                else:
                    continue
                end = source.data_until_s and f". Its data end at {time_text(source.data_until_s)}"
                message = f"the source {source.path!r} {cause}{end or ''}"
                found[site.microgrid, index] = Finding(site.microgrid, code, message)
        return found


def _why_stale(
    site: SiteHealth, source: SourceHealth, fleet_spans_s: list[tuple[float, float]], now_s: float
) -> str | None:
    """An archive that was old and finished when it was first read is not expected to grow."""
    if source.data_until_s is None:
        return None
    limit_s, hours = site.limit_s, f"{site.limit_s / 3600:g} hours"
    until_s = max(source.data_until_s, site.excused_until_s(now_s))
    if now_s - until_s <= limit_s:
        return None
    was_current = source.grew_at_s - source.data_until_s <= limit_s
    if site.stale_after_hours or was_current:
        return f"it has no data of the last {hours}"
    has_grown = source.data_until_s != source.first_until_s
    if (has_grown or source.run_days >= SCHEDULED_DAYS) and now_s - source.grew_at_s > limit_s:
        return f"no new data have come for over {hours}"
    for first_s, last_s in fleet_spans_s:
        if last_s - (until_s if now_s - last_s <= limit_s else max(until_s, first_s)) > limit_s:
            return f"the rest of the fleet has gone on for over {hours}"
    return None


def _long_silences(site: SiteHealth) -> Iterator[Finding]:
    """A shorter one may be a solar unit's night, or a file that has yet to arrive."""
    for unit in site.silent_units:
        if not unit.ever_had_data or unit.until_s - unit.since_s > site.limit_s:
            message = f"{unit.der} is silent since {time_text(unit.since_s)}: {unit.reason}"
            yield Finding(site.microgrid, Code.UNIT_SILENT, message)


def time_text(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%M:%SZ}"
