"""Keep one alert for each thing that the detectors have found, from its opening to its close."""

import math

from pcsindy_core.devices.grid_support import scale_of
from pcsindy_core.drift.alerts import Alert, ClosedReason, Course, Interval, Kind, State
from pcsindy_core.drift.levels import MIN_BASELINE_WINDOWS, LevelDetector
from pcsindy_core.drift.memory import Baseline, Memory, Pooled
from pcsindy_core.drift.rates import RateDetector
from pcsindy_core.levels import Level

NAMEPLATE_SIGMAS = 4.0


class AlertLog:
    """`alerts` holds those that were open at the start, and all that have opened since."""

    def __init__(self, memory: Memory, window_ns: int) -> None:
        self.memory, self.window_ns = memory, window_ns
        self.alerts = list(memory.open_alerts.values())
        self.retired_baselines: list[Baseline] = []

    def start_baseline(self, name: str, valid_from_ns: int, origin: str, pooled: Pooled) -> None:
        self.retire_baseline(name)
        self.memory.baselines[name] = Baseline(name, valid_from_ns, origin, pooled)

    def retire_baseline(self, name: str) -> None:
        self.memory.remeasured.pop(name, None)
        if name in self.memory.baselines:
            self.retired_baselines.append(self.memory.baselines.pop(name))

    def review_drift(self, name: str, detector: LevelDetector, now_ns: int) -> None:
        kind, change = Kind.PARAMETER_DRIFT, detector.change
        alert = self.find(kind, name)
        if alert and (change is None or change.onset_ns != alert.onset_ns):
            assert detector.ended is not None
            alert.after = Interval.of_level(detector.ended.after)
            self.close(kind, name, State.ENDED, detector.ended_ns)
            alert = None
        if change is None:
            return
        after = Interval.of_level(change.after)
        if alert is None:
            before, end_ns = Interval.of_level(change.before), self._end(now_ns)
            course = Course.CREPT if change.gradual else Course.STEPPED
            self.open(Alert(kind, name, change.onset_ns, end_ns, before, after, course=course))
        else:
            alert.after = after

    def review_nameplate(
        self, name: str, detector: LevelDetector, declared: float, tolerance: float, now_ns: int
    ) -> None:
        """Only a baseline can raise this alert: a later change has its own."""
        kind, baseline = Kind.NAMEPLATE_DEVIATION, detector.baseline
        if baseline is None:
            return
        alert, allowed = self.find(kind, name), tolerance * scale_of(name, declared)
        if alert is not None:
            present = detector.change.after if detector.change else baseline
            if abs(math.exp(present.value) - declared) <= allowed:
                self.close(kind, name, State.ENDED, now_ns)
            else:
                alert.after = Interval.of_level(baseline)
        elif detector.change is None and _surely_beyond(baseline, declared, allowed):
            # An alert that returns, when a change is undone, dates from then.
            onset_ns = baseline.first_ns if detector.ended is None else detector.ended_ns
            before, after = Interval(declared, declared, declared), Interval.of_level(baseline)
            self.open(Alert(kind, name, onset_ns, self._end(now_ns), before, after))

    def review_model(self, now_ns: int) -> None:
        detector = self.memory.poor_fit
        if detector.onset_ns is None:
            self.close(Kind.MODEL_MISMATCH, None, State.ENDED, detector.ended_ns)
        else:
            self._report_rate(Kind.MODEL_MISMATCH, detector, now_ns)

    def review_sensor(self, now_ns: int) -> None:
        """One failing PMU is one alert, however many of its channels show it, and in what way."""
        kind, memory = Kind.SENSOR_DEGRADED, self.memory
        alert = self.find(kind, None)
        noisy = {
            name: detector.change for name, detector in memory.noise.items() if detector.change
        }
        if memory.bad_data.onset_ns is not None and (alert is None or alert.parameter is None):
            self._report_rate(kind, memory.bad_data, now_ns)
        elif noisy:
            if alert is None:
                worst = max(noisy, key=lambda name: noisy[name].size)
                before, after = map(Interval.of_level, (noisy[worst].before, noisy[worst].after))
                alert = Alert(kind, worst, noisy[worst].onset_ns, self._end(now_ns), before, after)
                self.open(alert)
            if alert.parameter in noisy:
                alert.after = Interval.of_level(noisy[alert.parameter].after)
                named = {*alert.detail.split(", "), *noisy} - {"", alert.parameter}
                alert.detail = ", ".join(sorted(named))
        elif alert is not None and memory.bad_data.onset_ns is None:
            ends_ns = [detector.ended_ns for detector in memory.noise.values()]
            self.close(kind, None, State.ENDED, max([memory.bad_data.ended_ns, *ends_ns]))

    def close(
        self,
        kind: Kind,
        parameter: str | None,
        state: State,
        at_ns: int,
        reason: ClosedReason | None = None,
    ) -> bool:
        """Close such an alert, and say whether one was open."""
        alert = self.memory.open_alerts.pop(_key(kind, parameter), None)
        if alert is not None:
            # The present detectors may never have seen what an earlier release reported.
            if alert.is_carried and state is State.ENDED:
                at_ns = max(at_ns, self.memory.upgraded_ns or at_ns)
            alert.state, alert.closed_at_ns, alert.closed_reason = state, at_ns, reason
            self.memory.closed_ns[_key(kind, parameter)] = at_ns
        return alert is not None

    def discard(self, alert: Alert) -> None:
        """Forget an alert that turns out to be about a declared change."""
        if self.find(alert.kind, alert.parameter) is alert:
            del self.memory.open_alerts[key_of(alert)]
        self.alerts = [one for one in self.alerts if one is not alert]

    def closed_ns(self, kind: Kind, parameter: str | None) -> int:
        """When the last such alert was closed, if one ever was."""
        return self.memory.closed_ns.get(_key(kind, parameter), -(2**63))

    def _report_rate(self, kind: Kind, detector: RateDetector, now_ns: int) -> None:
        assert detector.onset_ns is not None
        after = Interval.of_rate(detector.recent)
        if alert := self.find(kind, None):
            alert.after = after
        else:
            before, reason = Interval.of_rate(detector.usual), detector.last_reason
            self.open(
                Alert(kind, None, detector.onset_ns, self._end(now_ns), before, after, reason)
            )

    def find(self, kind: Kind, parameter: str | None) -> Alert | None:
        return self.memory.open_alerts.get(_key(kind, parameter))

    def open(self, alert: Alert) -> None:
        key = key_of(alert)
        # Alerts of one kind never overlap, so the onset tells them apart.
        alert.onset_ns = max(alert.onset_ns, self.memory.closed_ns.get(key, alert.onset_ns))
        self.memory.open_alerts[key] = alert
        self.alerts.append(alert)

    def _end(self, start_ns: int) -> int:
        return start_ns + self.window_ns


def key_of(alert: Alert) -> str:
    """Only one alert with each key is open at a time."""
    return _key(alert.kind, alert.parameter)


def _key(kind: Kind, parameter: str | None) -> str:
    return kind if parameter is None or kind is Kind.SENSOR_DEGRADED else f"{kind} {parameter}"


def _surely_beyond(level: Level, declared: float, allowed: float) -> bool:
    # One or two windows cannot show whether their standard errors are honest.
    sigmas = NAMEPLATE_SIGMAS * (1 if level.windows >= MIN_BASELINE_WINDOWS else 2)
    lowest = math.exp(level.value - sigmas * level.std_error)
    highest = math.exp(level.value + sigmas * level.std_error)
    return lowest > declared + allowed or highest < declared - allowed
