"""Baselines and alerts from assessments, for settings that windows alone cannot watch."""

import math
from collections import Counter
from collections.abc import Sequence

from pcsindy_core.assessment.records import Assessment, Outcome, SettingVerdict, Standing
from pcsindy_core.assessment.stretches import STRETCH_NS
from pcsindy_core.devices.grid_support import scale_of
from pcsindy_core.drift.alerts import Alert, Course, Interval, Kind, State
from pcsindy_core.drift.ledger import Ledger
from pcsindy_core.drift.pooling import Level

DIFFERENT_SIGMAS = 3.0
# A baseline is refined until its error is this share of the smallest change.
SETTLED_SHARE = 1 / 8
# It moves only for this many times the data or the precision, since each move rescores the past.
REFINING_STEP = 1.25
# An assessment takes about this long to follow a change that windows have seen.
HANDOVER_NS = 3 * STRETCH_NS


class AssessedWatch:
    """Shares the baselines and the alerts with the watches of windows: one change, one alert."""

    def __init__(self, ledger: Ledger, min_change: float, nameplate_tolerance: float) -> None:
        self.ledger, self.memory = ledger, ledger.memory
        self.min_change, self.tolerance = min_change, nameplate_tolerance

    def review_changes(self, closed: Sequence[Assessment], standing: Standing, now_ns: int) -> None:
        for row in closed:
            self._refine(row, now_ns)
        for row in settled(standing):
            if row.parameter not in self.memory.baselines:
                self.ledger.start_baseline(
                    row.parameter, row.span_start_ns, "first_windows", self.level_of(row)
                )
            self._refine(row, now_ns)
            if not self._windows_watch(row.parameter, now_ns):
                self._review_drift(row, now_ns)
        told = set()
        for name, (since_ns, detail) in standing.inactive.items():
            baseline = self.memory.baselines.get(name)
            if baseline and since_ns > baseline.valid_from_ns and detail not in told:
                told.add(detail)
                self._report_stop(name, baseline.level, since_ns, detail, now_ns)

    def review_nameplate(self, verdicts: Sequence[SettingVerdict], now_ns: int) -> None:
        kind, told = Kind.NAMEPLATE_DEVIATION, set()
        for verdict in verdicts:
            name, declared, value = verdict.parameter, verdict.declared, verdict.value
            if declared is None or self._windows_watch(name, now_ns):
                continue
            alert, is_wrong = self.ledger.find(kind, name), verdict.outcome is Outcome.DIFFERS
            after = Interval.of_value(value or 0.0, verdict.std_error or 0.0)
            course = Course.STOPPED if value is None else None
            # A change has its own alert. A function that does not act is one fault, not several.
            has_changed = self.ledger.find(Kind.PARAMETER_DRIFT, name) is not None
            is_new = verdict.detail not in told if value is None else not has_changed
            told.add(verdict.detail)
            if alert and (verdict.outcome is Outcome.AGREES or self._is_within(verdict)):
                self.ledger.close(kind, name, State.ENDED, now_ns)
            elif alert and is_wrong:
                alert.after, alert.detail, alert.course = after, verdict.detail, course
            elif is_wrong and is_new and name not in self.memory.waived:
                onset_ns = now_ns if verdict.since_ns is None else verdict.since_ns
                before = Interval.of_value(declared, 0)
                self.ledger.open(
                    Alert(
                        kind, name, onset_ns, now_ns, before, after, verdict.detail, course=course
                    )
                )

    def level_of(self, row: Assessment) -> Level:
        # A deadband may be zero, which has no logarithm.
        value = max(row.value, 1e-3 * row.std_error, 1e-12)
        window_ns = self.ledger.window_ns
        windows = max(round((row.span_end_ns - row.span_start_ns) / window_ns), 1)
        last_ns = max(row.span_end_ns - window_ns, row.span_start_ns)
        return Level(math.log(value), row.std_error / value, windows, row.span_start_ns, last_ns)

    def has_alert(self, name: str) -> bool:
        """Whether an open drift alert is one of these, and not one of the windows' watch."""
        watch = self.memory.parameters.get(name)
        is_open = self.ledger.find(Kind.PARAMETER_DRIFT, name) is not None
        return is_open and (watch is None or watch.change is None)

    def _windows_watch(self, name: str, now_ns: int) -> bool:
        watch = self.memory.parameters.get(name)
        if watch is None or watch.previous is None:
            return False
        recently_ns = now_ns - HANDOVER_NS - self.ledger.window_ns
        return watch.change is not None or watch.previous.start_ns >= recently_ns

    def _refine(self, row: Assessment, now_ns: int) -> None:
        """A first baseline may come from a quiet spell, and then gives way to better data."""
        name, level = row.parameter, self.level_of(row)
        baseline = self.memory.baselines.get(name)
        if baseline is None or baseline.origin == "pinned":
            return
        old = baseline.level
        is_own = level.first_ns == old.first_ns and not self._windows_watch(name, now_ns)
        is_own &= row.closed_at_ns is not None or level.windows >= REFINING_STEP * old.windows
        is_better = (
            old.std_error > max(REFINING_STEP * level.std_error, SETTLED_SHARE * self.min_change)
            and abs(level.value - old.value) < DIFFERENT_SIGMAS * old.std_error
            and not self.ledger.find(Kind.PARAMETER_DRIFT, name)
        )
        if is_own or is_better:
            self.memory.baselines[name] = baseline._replace(level=level)
            if watch := self.memory.parameters.get(name):
                watch.baseline, watch.candidates = level, None

    def _review_drift(self, row: Assessment, now_ns: int) -> None:
        kind, name = Kind.PARAMETER_DRIFT, row.parameter
        baseline, alert = self.memory.baselines[name].level, self.ledger.find(kind, name)
        value, after = math.exp(baseline.value), Interval.of_value(row.value, row.std_error)
        error = math.hypot(value * baseline.std_error, row.std_error)
        # That a new assessment began is the proof of a change. It may have been a change back.
        is_apart = abs(row.value - value) > max(self.min_change * scale_of(name, value), error)
        before = Interval.of_value(value, value * baseline.std_error)
        if alert and row.span_start_ns <= alert.onset_ns:
            alert.after = after
            return
        if alert:
            self.ledger.close(kind, name, State.ENDED, row.span_start_ns)
            before = before if alert.is_stop else alert.after
        if is_apart and row.span_start_ns > baseline.first_ns:
            self.memory.parameters.pop(name, None)
            self.ledger.open(
                Alert(kind, name, row.span_start_ns, now_ns, before, after, course=Course.STEPPED)
            )

    def _report_stop(self, name: str, level: Level, since_ns: int, why: str, now_ns: int) -> None:
        kind = Kind.PARAMETER_DRIFT
        alert = self.ledger.find(kind, name)
        if (alert and alert.is_stop) or self.ledger.closed_ns(kind, name) > since_ns:
            return
        self.ledger.close(kind, name, State.ENDED, since_ns)
        value = math.exp(level.value)
        before, after = Interval.of_value(value, value * level.std_error), Interval.of_value(0, 0)
        self.ledger.open(
            Alert(kind, name, since_ns, now_ns, before, after, why, course=Course.STOPPED)
        )

    def _is_within(self, verdict: SettingVerdict) -> bool:
        if verdict.value is None or verdict.declared is None:
            return False
        allowed = self.tolerance * scale_of(verdict.parameter, verdict.declared)
        return abs(verdict.value - verdict.declared) <= allowed


def settled(standing: Standing) -> list[Assessment]:
    """The present assessments, without settings whose latest change is not yet confirmed."""
    counts = Counter(row.parameter for row in standing.assessments)
    return [row for row in standing.assessments if counts[row.parameter] == 1]
