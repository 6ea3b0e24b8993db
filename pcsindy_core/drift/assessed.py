"""Baselines and alerts from assessments, for settings that windows alone cannot watch."""

import math
from collections import Counter
from collections.abc import Callable, Sequence

from pcsindy_core.assessment.records import Assessment, Outcome, PresentSettings, SettingVerdict
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.devices.gfm import DROOP
from pcsindy_core.devices.grid_support import FUNCTIONS, scale_of
from pcsindy_core.devices.terms.governor import GOVERNOR
from pcsindy_core.drift.alert_log import AlertLog
from pcsindy_core.drift.alerts import Alert, Course, Interval, Kind, State
from pcsindy_core.drift.memory import Pooled

DIFFERENT_SIGMAS = 3.0
# A baseline is refined until its error is this share of the smallest change.
SETTLED_SHARE = 1 / 8
# It moves only for this many times the data or the precision, since each move rescores the past.
REFINING_STEP = 1.25
# An assessment takes about this long to follow a change that windows have seen.
CATCH_UP_NS = 3 * SEGMENT_NS
# The origin of a baseline that an upgrade, or a corrected rating, has measured otherwise.
REASSESSED = "reassessed"


class AssessedDetector:
    """Shares the baselines and the alerts with the detectors of windows: one change, one alert."""

    def __init__(
        self, alert_log: AlertLog, min_change: float, tolerance_of: Callable[[str], float]
    ) -> None:
        self.alert_log, self.memory = alert_log, alert_log.memory
        self.min_change, self.tolerance_of = min_change, tolerance_of

    def review_changes(
        self, closed: Sequence[Assessment], present_settings: PresentSettings, now_ns: int
    ) -> None:
        for row in closed:
            self._refine(row, now_ns)
        for row in settled(present_settings):
            name = row.parameter
            if name not in self.memory.baselines:
                self.alert_log.start_baseline(
                    name, row.span_start_ns, self.memory.origin, self.pooled_of(row)
                )
            if name in self.memory.interrupted:
                self._resume(row)
            if name in self.memory.remeasured:
                self.remeasure(name, self.pooled_of(row), now_ns)
            self._refine(row, now_ns)
            if not self._windows_detector(name, now_ns):
                self._review_drift(row, now_ns)
        for name, (since_ns, detail) in present_settings.inactive.items():
            baseline = self.memory.baselines.get(name)
            if baseline and since_ns > baseline.valid_from_ns:
                self._report_stop(name, baseline.pooled, since_ns, detail, now_ns)

    def review_nameplate(self, verdicts: Sequence[SettingVerdict], now_ns: int) -> None:
        kind = Kind.NAMEPLATE_DEVIATION
        for verdict in verdicts:
            name, declared, value = verdict.parameter, verdict.declared, verdict.value
            if declared is None or self._windows_detector(name, now_ns):
                continue
            alert, is_wrong = self.alert_log.find(kind, name), verdict.outcome is Outcome.DIFFERS
            after = Interval.of_value(value or 0.0, verdict.std_error or 0.0)
            course = Course.STOPPED if value is None else None
            is_right = verdict.outcome is Outcome.AGREES or self._is_within(verdict)
            # An earlier release may have accused a unit on data that cannot show the setting.
            is_unprovable = verdict.outcome is Outcome.NOT_VERIFIED
            if alert and (is_right or (alert.is_carried and is_unprovable)):
                self.alert_log.close(kind, name, State.ENDED, now_ns)
            elif alert and is_wrong:
                alert.after, alert.detail, alert.course = after, verdict.detail, course
            elif is_wrong and not self._is_told(verdict):
                onset_ns = now_ns if verdict.since_ns is None else verdict.since_ns
                values = Interval.of_value(declared, 0), after
                self.alert_log.open(
                    Alert(kind, name, onset_ns, now_ns, *values, verdict.detail, course=course)
                )

    def remeasure(self, name: str, pooled: Pooled, now_ns: int) -> None:
        """Put the present estimator's value in the place of a baseline from an earlier release."""
        baseline = self.memory.baselines[name]
        self.memory.remeasured.pop(name, None)
        if self._are_apart(name, baseline.pooled, pooled):
            self.alert_log.start_baseline(name, now_ns, REASSESSED, pooled)
        else:
            self.memory.baselines[name] = baseline._replace(pooled=pooled)

    def pooled_of(self, row: Assessment) -> Pooled:
        window_ns = self.alert_log.window_ns
        windows = max(round((row.span_end_ns - row.span_start_ns) / window_ns), 1)
        last_ns = max(row.span_end_ns - window_ns, row.span_start_ns)
        return Pooled(row.value, row.std_error, windows, row.span_start_ns, last_ns)

    def has_alert(self, name: str) -> bool:
        """Whether an open drift alert is one of these, and not one of the windows' watch."""
        detector = self.memory.parameters.get(name)
        is_open = self.alert_log.find(Kind.PARAMETER_DRIFT, name) is not None
        return is_open and (detector is None or detector.change is None)

    def _windows_detector(self, name: str, now_ns: int) -> bool:
        detector = self.memory.parameters.get(name)
        if detector is None or detector.previous is None:
            return False
        recently_ns = now_ns - CATCH_UP_NS - self.alert_log.window_ns
        return detector.change is not None or detector.previous.start_ns >= recently_ns

    def _refine(self, row: Assessment, now_ns: int) -> None:
        """A first baseline may come from a quiet spell, and then gives way to better data."""
        name, new = row.parameter, self.pooled_of(row)
        baseline = self.memory.baselines.get(name)
        if baseline is None or baseline.origin == "pinned":
            return
        old = baseline.pooled
        is_own = new.first_ns == old.first_ns and not self._windows_detector(name, now_ns)
        is_own &= row.closed_at_ns is not None or new.windows >= REFINING_STEP * old.windows
        settled_error = SETTLED_SHARE * self.min_change * scale_of(name, old.value)
        is_better = (
            old.std_error > max(REFINING_STEP * new.std_error, settled_error)
            and abs(new.value - old.value) < DIFFERENT_SIGMAS * old.std_error
            and not self.alert_log.find(Kind.PARAMETER_DRIFT, name)
        )
        if is_own or is_better:
            self.memory.baselines[name] = baseline = baseline._replace(pooled=new)
            if detector := self.memory.parameters.get(name):
                detector.baseline, detector.candidates = baseline.level, None

    def _resume(self, row: Assessment) -> None:
        """Go on with an open alert in the first assessment of a new period."""
        name, present = row.parameter, self.pooled_of(row)
        is_rescaled = self.memory.interrupted.pop(name)
        if (alert := self.alert_log.find(Kind.PARAMETER_DRIFT, name)) is None:
            return
        if is_rescaled and alert.after.value:
            factor, old = row.value / alert.after.value, self.memory.baselines[name].pooled
            scaled = old._replace(value=factor * old.value, std_error=factor * old.std_error)
            self.alert_log.start_baseline(name, row.span_start_ns, REASSESSED, scaled)
            alert.before = alert.before.times(factor)
        if self._are_apart(name, self.memory.baselines[name].pooled, present):
            # The start of a young assessment may still move within its first segment.
            alert.resumed_ns = row.span_start_ns + SEGMENT_NS // 2

    def _review_drift(self, row: Assessment, now_ns: int) -> None:
        kind, name, present = Kind.PARAMETER_DRIFT, row.parameter, self.pooled_of(row)
        baseline, alert = self.memory.baselines[name].pooled, self.alert_log.find(kind, name)
        before, after = Interval.of_value(*baseline[:2]), Interval.of_value(*present[:2])
        # That a new assessment began is the proof of a change. It may have been a change back.
        is_apart = self._are_apart(name, baseline, present)
        upgraded_ns = self.memory.upgraded_ns
        if alert and alert.is_carried and upgraded_ns and row.span_start_ns < upgraded_ns:
            # The present estimator may date that change otherwise, or see none.
            if is_apart and not alert.is_stop:
                alert.after = after
            elif row.span_end_ns >= upgraded_ns + CATCH_UP_NS:
                self.alert_log.close(kind, name, State.ENDED, now_ns)
            return
        if alert and row.span_start_ns <= (alert.resumed_ns or alert.onset_ns):
            alert.after = after
            return
        if alert:
            self.alert_log.close(kind, name, State.ENDED, row.span_start_ns)
            before = before if alert.is_stop else alert.after
        if is_apart and row.span_start_ns > baseline.first_ns:
            self.memory.parameters.pop(name, None)
            if self._begins_with_the_estimator(row) or self._follows_the_droop(row):
                self.remeasure(name, present, now_ns)
            else:
                times_ns = row.span_start_ns, now_ns
                self.alert_log.open(
                    Alert(kind, name, *times_ns, before, after, course=Course.STEPPED)
                )

    def _are_apart(self, name: str, old: Pooled, new: Pooled) -> bool:
        least = self.min_change * scale_of(name, old.value)
        return abs(new.value - old.value) > max(least, math.hypot(old.std_error, new.std_error))

    def _begins_with_the_estimator(self, row: Assessment) -> bool:
        """Whether it begins where an earlier release's statistics end, which explains the step."""
        until_ns = self.memory.old_statistics_until_ns
        return until_ns is not None and -SEGMENT_NS < row.span_start_ns - until_ns < SEGMENT_NS / 2

    def _follows_the_droop(self, row: Assessment) -> bool:
        """A governor's gain and lags move with its droop, whose alert tells of that change."""
        alert = self.alert_log.find(Kind.PARAMETER_DRIFT, DROOP)
        is_governors = any(row.parameter == one.name for one in GOVERNOR.parameters)
        return bool(
            is_governors and alert and abs(alert.onset_ns - row.span_start_ns) < CATCH_UP_NS
        )

    def _report_stop(self, name: str, old: Pooled, since_ns: int, why: str, now_ns: int) -> None:
        kind = Kind.PARAMETER_DRIFT
        for other in _stopping_with(name):
            alert = self.alert_log.find(kind, other)
            if (alert and alert.is_stop) or self.alert_log.closed_ns(kind, other) > since_ns:
                return
        for other in _stopping_with(name):
            self.alert_log.close(kind, other, State.ENDED, since_ns)
        values = Interval.of_value(*old[:2]), Interval.of_value(0, 0)
        self.alert_log.open(
            Alert(kind, name, since_ns, now_ns, *values, why, course=Course.STOPPED)
        )

    def _is_told(self, verdict: SettingVerdict) -> bool:
        """A change has its own alert. A function that does not act is one fault, not several."""
        name, waived = verdict.parameter, self.memory.waived
        if verdict.value is not None:
            return name in waived or self.alert_log.find(Kind.PARAMETER_DRIFT, name) is not None
        alerts = (
            self.alert_log.find(Kind.NAMEPLATE_DEVIATION, one) for one in _stopping_with(name)
        )
        return any(one in waived for one in _stopping_with(name)) or any(
            alert and alert.is_stop for alert in alerts
        )

    def _is_within(self, verdict: SettingVerdict) -> bool:
        if verdict.value is None or verdict.declared is None:
            return False
        allowed = self.tolerance_of(verdict.parameter) * scale_of(
            verdict.parameter, verdict.declared
        )
        return abs(verdict.value - verdict.declared) <= allowed


def settled(present_settings: PresentSettings) -> list[Assessment]:
    """The present assessments, without settings that have stopped or may just have changed."""
    counts = Counter(row.parameter for row in present_settings.assessments)
    return [
        row
        for row in present_settings.assessments
        if counts[row.parameter] == 1 and row.parameter not in present_settings.inactive
    ]


def _stopping_with(name: str) -> tuple[str, ...]:
    """The settings that are gone together when one side of a function stops acting."""
    for function in FUNCTIONS.values():
        for side in function.sides:
            if name in (side.knee, side.slope):
                return side.knee, side.slope
        if name == function.response:
            return function.parameters
    return (name,)
