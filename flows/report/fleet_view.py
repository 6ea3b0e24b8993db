"""The fleet's page, as values for its template."""

from collections import Counter
from collections.abc import Collection, Sequence
from itertools import islice
from typing import Any

from flows.common.summary import Problem
from flows.report.sections import Summary
from flows.report.settings import CHANGED
from pcsindy_core.assessment.records import Outcome
from pcsindy_core.drift.alerts import Kind
from pcsindy_core.signals import NS_PER_S

# The page holds whole sections up to this many DERs, so that it stays small enough to mail.
MOST_INLINED_DERS = 32
MOST_LISTED_VERDICTS = 1000
# A microgrid has fallen behind when the fleet's newest data is later by both of these.
BEHIND_NS = 86_400 * NS_PER_S
BEHIND_STEPS = 10
_BY_SERIOUSNESS = (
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


class FleetView:
    def __init__(
        self,
        sections: Sequence[Summary],
        problems: Sequence[Problem],
        unreviewed: Collection[str],
        step_ns: int,
    ) -> None:
        times_ns = [time_ns for section in sections for time_ns in section.span_ns]
        self.span_ns = [min(times_ns), max(times_ns)] if times_ns else []
        self.problems = problems
        self._rejecting = {problem.microgrid for problem in problems}
        self._unreviewed = unreviewed
        self._behind_ns = max(BEHIND_NS, BEHIND_STEPS * step_ns)
        self.sections = sorted(sections, key=lambda s: (not s.open_alerts, not self.findings(s)))
        self.windows: Counter[str] = sum((Counter(s.windows) for s in sections), Counter())
        self.inlined: dict[str, Summary] = {}
        room = MOST_INLINED_DERS
        for section in self.sections:
            if section.der_count <= room:
                self.inlined[section.name] = section
                room -= section.der_count

    def findings(self, section: Summary) -> list[str]:
        """Why a microgrid needs attention, most pressing first. Without data no alert can come."""
        found = {
            "open_alerts": section.open_alerts,
            "input_rejected": section.name in self._rejecting,
            "no_data": not section.windows,
            "not_assessed": section.windows and section.name in self._unreviewed,
            "not_identified": section.windows and section.unidentified,
            "no_recent_data": section.span_ns
            and self.span_ns[1] - section.span_ns[1] > self._behind_ns,
        }
        return [finding for finding, applies in found.items() if applies]

    def attention_count(self) -> int:
        return sum(bool(self.findings(section)) for section in self.sections)

    def alerts(self) -> list[dict[str, Any]]:
        """The open ones: the most serious kinds first, and then the latest."""
        alerts = [a | {"microgrid": s.name} for s in self.sections for a in s.open_alerts]
        return sorted(alerts, key=lambda a: (_BY_SERIOUSNESS.index(a["kind"]), -a["onset_ns"]))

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
            if finding not in ("open_alerts", "input_rejected")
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
