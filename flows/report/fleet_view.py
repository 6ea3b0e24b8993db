"""The fleet's page, as values for its template."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from typing import Any

from flows.common.health import Finding
from flows.common.summary import SettingChange
from flows.report.sections import Summary
from flows.report.settings import CHANGED
from pcsindy_core.assessment.records import Outcome
from pcsindy_core.drift.alerts import Kind

# The page holds whole sections up to this many DERs, so that it stays small enough to mail.
MOST_INLINED_DERS = 32
MOST_LISTED_VERDICTS = 1000
_BY_SERIOUSNESS = (
    Kind.SHEDDING_MARGIN,
    Kind.NO_RESPONSE,
    Kind.MODEL_MISMATCH,
    Kind.PARAMETER_DRIFT,
    Kind.NAMEPLATE_DEVIATION,
    Kind.SENSOR_DEGRADED,
)
_BY_URGENCY = (
    Outcome.DIFFERS,
    CHANGED,
    Outcome.NOT_EXERCISED,
    Outcome.AGREES,
    Outcome.NOT_VERIFIED,
)


_BLIND_SPOTS = ("no_data", "not_assessed", "not_identified")


@dataclass(frozen=True)
class FleetState:
    """What the fleet's page says beyond the microgrids' sections. It holds at `now`."""

    now: datetime
    problems: Sequence[Finding]
    changes: Sequence[SettingChange]
    new_alert_ids: Collection[str]
    unreviewed: Collection[str]
    out_of_service: Collection[str]


class FleetView:
    def __init__(
        self,
        sections: Sequence[Summary],
        state: FleetState,
        ders: Mapping[str, Collection[str]] | None = None,
    ) -> None:
        """With `ders`, by microgrid, it shows only those, and leaves details to other pages."""
        changes = state.changes
        if ders is not None:
            sections = [one.only(ders[one.name]) for one in sections if ders.get(one.name)]
            changes = [one for one in changes if one.der in ders.get(one.microgrid, ())]
        self._state, names = state, {None, *(section.name for section in sections)}
        self.changes = [change for change in changes if not change.is_routine]
        self.first_assessments = len(changes) - len(self.changes)
        self._problems: dict[str | None, list[Finding]] = defaultdict(list)
        for problem in (problem for problem in state.problems if problem.microgrid in names):
            self._problems[problem.microgrid].append(problem)
        self.problems = [problem for own in self._problems.values() for problem in own]
        times_ns = [time_ns for section in sections for time_ns in section.span_ns]
        self.span_ns = [min(times_ns), max(times_ns)] if times_ns else []
        self.sections = sorted(sections, key=lambda s: (not s.open_alerts, not self.findings(s)))
        self.windows: Counter[str] = sum((Counter(s.windows) for s in sections), Counter())
        self.inlined: dict[str, Summary] = {}
        room = MOST_INLINED_DERS if ders is None else 0
        for section in self.sections:
            if section.der_count <= room:
                self.inlined[section.name] = section
                room -= section.der_count

    def findings(self, section: Summary) -> list[str]:
        """Why a microgrid needs attention, most pressing first. Without data no alert can come."""
        is_watched = not self.is_out_of_service(section)
        found = {
            "open_alerts": any(map(self._is_waiting, section.open_alerts)),
            **{problem.code: True for problem in self._problems.get(section.name, ())},
            "no_data": is_watched and not section.windows,
            "not_assessed": section.windows and section.name in self._state.unreviewed,
            "not_identified": is_watched and section.windows and section.unidentified,
        }
        return [finding for finding, applies in found.items() if applies]

    def is_out_of_service(self, section: Summary) -> bool:
        return section.name in self._state.out_of_service

    def _is_waiting(self, alert: Mapping[str, Any]) -> bool:
        until = alert["muted_until"]
        is_muted = until and datetime.fromisoformat(until) > self._state.now
        return not (alert["acknowledged_at"] or is_muted)

    def attention_count(self) -> int:
        return sum(bool(self.findings(section)) for section in self.sections)

    def alerts(self) -> list[dict[str, Any]]:
        """The open ones: the new first, then the most serious kinds, and then the latest."""
        alerts = [
            alert
            | {"microgrid": section.name, "is_waiting": self._is_waiting(alert)}
            | {"is_new": alert["alert_id"] in self._state.new_alert_ids}
            for section in self.sections
            for alert in section.open_alerts
        ]
        ranks: dict[str, int] = {kind: rank for rank, kind in enumerate(_BY_SERIOUSNESS)}
        return sorted(
            alerts, key=lambda a: (not a["is_new"], ranks.get(a["kind"], -1), -a["onset_ns"])
        )

    def hints(self) -> list[dict[str, Any]]:
        return [hint | {"microgrid": s.name} for s in self.sections for hint in s.hints]

    def outcomes(self) -> dict[str, int]:
        """Of the settings. The row of a settings file's other labels has no name."""
        counts = Counter(row["outcome"] for s in self.sections for row in s.verdicts if row["name"])
        return {outcome: counts[outcome] for outcome in _BY_URGENCY if counts[outcome]}

    def verdicts(self) -> list[dict[str, Any]]:
        """Those that differ first."""
        rows = (
            row | {"microgrid": section.name}
            for outcome in _BY_URGENCY
            for section in self.sections
            for row in section.verdicts
            if row["outcome"] == outcome
        )
        return list(islice(rows, MOST_LISTED_VERDICTS))

    def blind_spots(self) -> list[tuple[Summary, str]]:
        return [
            (section, finding)
            for section in self.sections
            for finding in self.findings(section)
            if finding in _BLIND_SPOTS
        ]

    def reasons(self) -> list[dict[str, Any]]:
        """One row for each status and cause, commonest first, with the DER that it hit most."""
        rows: list[dict[str, Any]] = [
            row | {"microgrid": s.name} for s in self.sections for row in s.reasons
        ]
        merged: dict[tuple[str, str], dict[str, Any]] = {}
        for row in sorted(rows, key=lambda row: -row["windows"]):
            total = merged.setdefault(
                (row["status"], row["cause"]), row | {"windows": 0, "ders": 0}
            )
            total["windows"] += row["windows"]
            total["ders"] += 1
        return sorted(merged.values(), key=lambda row: -row["windows"])
