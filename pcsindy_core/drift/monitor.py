"""Turn one DER's windows and evidence, in order of time, into alerts and baselines.

A monitor restored from its `memory` goes on exactly as one that never stopped.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from pcsindy_core.assessment.assessor import Assessor
from pcsindy_core.assessment.records import Assessment, PresentSettings, SegmentRow, SettingVerdict
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.assessment.verdicts import judge_settings
from pcsindy_core.devices import device_for
from pcsindy_core.drift.alert_log import AlertLog
from pcsindy_core.drift.alerts import SETTING_KINDS, Alert, ClosedReason, Kind, State
from pcsindy_core.drift.assessed import REASSESSED, AssessedDetector, settled
from pcsindy_core.drift.causes import group_by_cause
from pcsindy_core.drift.cusum import alarm_threshold
from pcsindy_core.drift.levels import LevelDetector, Sensitivity
from pcsindy_core.drift.memory import Baseline, Memory, Pooled
from pcsindy_core.drift.observations import NOISE_FLOORS, Observation
from pcsindy_core.drift.rates import RateDetector
from pcsindy_core.drift.residuals import Blame, UsualResidual
from pcsindy_core.drift.retunes import DECLARED, Retunes
from pcsindy_core.drift.schedule import Period
from pcsindy_core.levels import Sample, pool
from pcsindy_core.reasons import Code
from pcsindy_core.results import Status
from pcsindy_core.signals import Der

MIN_NOISE_RATIO = 1.5
# A law ties two signals, so more channels than that can only be spoilt by their sensor.
MAX_MISSED_CHANNELS = 2
GIVEN_MEMORY_WINDOWS = 8
FAILURES_PER_SEGMENT = 3


@dataclass(frozen=True)
class DriftRules:
    """`min_change` and `nameplate_tolerance` are shares of the value."""

    window_ns: int
    min_change: float = 0.02
    nameplate_tolerance: float = 0.05
    baseline_windows: int = 10


@dataclass(frozen=True)
class Decision:
    """A person's ruling on one parameter, or on the whole DER, and the nameplate they saw.

    It leaves alone the baselines of `overruled` parameters, which a later ruling has set.
    """

    effective_ns: int
    parameter: str | None
    nameplate: Mapping[str, float]
    overruled: frozenset[str] = frozenset()


class Monitor:
    """One DER's detectors."""

    def __init__(self, der: Der, rules: DriftRules, memory: Memory | None = None) -> None:
        self.rules, self.memory = rules, memory or Memory()
        self.alert_log = AlertLog(self.memory, rules.window_ns)
        self._of_earlier_periods: list[Assessment] = []
        self._set_up(der)

    def _set_up(self, der: Der) -> None:
        self.der, rules = der, self.rules
        self.assessor = Assessor(der, rules.min_change, self.memory.pools)
        self._retunes = Retunes(self.alert_log, der, rules.min_change, rules.nameplate_tolerance)
        self._assessed = AssessedDetector(
            self.alert_log, rules.min_change, self._retunes.tolerance_of
        )
        # Derived parameters restate these, so watching them would repeat each alert.
        device = device_for(der)
        self._names = [parameter.name for parameter in device.parameters]
        self._watched = {*self._names, *(one.name for one in device.assessed_parameters)}
        # Each parameter may rise or fall; noise and the two failure rates may rise.
        self._threshold = alarm_threshold(2 * len(self._names) + len(NOISE_FLOORS) + 2)
        self._for_parameters = Sensitivity(
            min_change=math.log1p(rules.min_change),
            threshold=self._threshold,
            min_windows=2,
            baseline_windows=rules.baseline_windows,
        )
        self._for_noise = replace(
            self._for_parameters,
            min_change=math.log(MIN_NOISE_RATIO),
            min_windows=3,
            rises_only=True,
            is_ratio=False,
        )

    @property
    def alerts(self) -> list[Alert]:
        """Those open when this monitor was made, and all it has raised."""
        return [alert for alert in self.alert_log.alerts if not alert.follows]

    @property
    def assessments(self) -> list[Assessment]:
        """Those that this monitor has closed, and those still open."""
        return [*self._of_earlier_periods, *self.assessor.assessments()]

    @property
    def baselines(self) -> list[Baseline]:
        """Those in force when this monitor was made, and all it has set."""
        every = [*self.alert_log.retired_baselines, *self.memory.baselines.values()]
        return list({(one.parameter, one.valid_from_ns): one for one in every}.values())

    def observe(self, window: Observation) -> dict[str, float]:
        """Take the next window, and return the score of each series that it bears on."""
        memory = self.memory
        for name, pooled in list(memory.remeasured.items()):
            if pooled:
                self._assessed.remeasure(name, pooled, window.start_ns)
        # Overlapping windows share their noise, and so would count the same evidence twice.
        last_end_ns = memory.last_window_end_ns
        if last_end_ns is not None and window.start_ns < last_end_ns:
            return {}
        # A recording merely begins or ends in the first. The second is a fault only of a sensor
        # that has noise.
        if window.code is Code.INCOMPLETE or (
            window.code is Code.MOTIONLESS and not self._has_shown_noise()
        ):
            return {}
        memory.last_window_end_ns = window.start_ns + self.rules.window_ns

        bad = window.reason if window.status == Status.BAD_DATA else None
        memory.bad_data.observe(window.start_ns, bad, self._threshold)
        scores = {"bad_data": memory.bad_data.score(self._threshold)}
        if self._is_in_usual_mode(window):
            window = self._with_residuals_judged(window)
            scores |= self._watch_fit(window)
            # What a wrong model says of parameters and noise means nothing.
            if memory.poor_fit.onset_ns is None:
                scores |= self._watch_parameters(window) | self._watch_noise(window)
        self.alert_log.review_sensor(window.start_ns)
        self._review_causes(window.start_ns)
        return scores

    def weigh(self, evidence: SegmentRow) -> None:
        """Take a segment's evidence, after all windows that start before that segment ends."""
        closed = self.assessor.take(evidence)
        now_ns = evidence.stretch_start_ns + SEGMENT_NS
        # A recording may end before its last segment does.
        if (last_ns := self.memory.last_window_end_ns) and last_ns > evidence.stretch_start_ns:
            now_ns = min(now_ns, last_ns)
        present_settings = self.assessor.present_settings(evidence.topic)
        rows = tuple(row for row in present_settings.assessments if row.parameter in self._watched)
        self._assessed.review_changes(closed, replace(present_settings, assessments=rows), now_ns)
        sure = replace(present_settings, assessments=tuple(settled(present_settings)))
        self._assessed.review_nameplate(self._judge(sure), now_ns)
        self._review_causes(now_ns)

    def verdicts(self) -> list[SettingVerdict]:
        return self._judge(self.assessor.present_settings())

    def begin(self, period: Period) -> None:
        """Close the assessments, and go on with the DER as it is declared for this period."""
        self._of_earlier_periods += [
            replace(row, closed_at_ns=row.closed_at_ns or period.start_ns)
            for row in self.assessor.assessments()
        ]
        before, self.memory.pools = self.der, {}
        self._set_up(period.der)
        self._retunes.begin(period, before)

    def retire(self, at_ns: int) -> None:
        for alert in list(self.memory.open_alerts.values()):
            end_ns = max(at_ns, alert.detected_at_ns)
            self.alert_log.close(
                alert.kind, alert.parameter, State.ENDED, end_ns, ClosedReason.RETIRED
            )

    def accept(self, decision: Decision) -> None:
        """Close the open alerts as accepted, and take what changed as the new normal."""
        names = {alert.parameter for alert in self.memory.open_alerts.values()}
        if decision.parameter:
            own = (self.alert_log.find(kind, decision.parameter) for kind in SETTING_KINDS)
            names &= {decision.parameter, *(name for one in own if one for name in one.others)}
        for name in sorted(name for name in names if name):
            if name not in decision.overruled:
                self._accept_change(name, decision.effective_ns, "accepted")
                self._close_accepted(Kind.PARAMETER_DRIFT, name, decision)
            if self._saw_present_nameplate(name, decision):
                self._close_accepted(Kind.NAMEPLATE_DEVIATION, name, decision)
        if decision.parameter is None:
            self._accept_sensor(decision.effective_ns)
            self._accept_model(decision.effective_ns)

    def take_as_normal(self, alert: Alert, at_ns: int) -> None:
        """Drop an alert that nobody is to be told of. A nameplate's returns with the next data."""
        if alert.kind is Kind.SENSOR_DEGRADED:
            self._accept_sensor(at_ns)
        elif alert.kind is Kind.MODEL_MISMATCH:
            self._accept_model(at_ns)
        elif alert.kind is Kind.PARAMETER_DRIFT and alert.parameter:
            self._accept_change(alert.parameter, at_ns, REASSESSED)
        self.alert_log.close(alert.kind, alert.parameter, State.ACCEPTED, at_ns)

    def pin(self, decision: Decision, period: Iterable[Observation]) -> None:
        """Take the good windows of a period as the baseline from now on.

        For a setting that most of them do not give, take what was assessed at the period's end.
        """
        good = [window for window in period if window.status == Status.OK]
        for name in sorted(self._watched - decision.overruled):
            if decision.parameter not in (None, name):
                continue
            samples = [window.parameters[name] for window in good if name in window.parameters]
            pooled = self._assessed_now(name)
            if samples and _is_usual(len(samples), len(good)):
                level = pool(_without_overlap(samples, self.rules.window_ns), is_ratio=True)
                pooled = Pooled.of_level(level)
            if pooled:
                self.alert_log.start_baseline(name, decision.effective_ns, "pinned", pooled)
                if detector := self.memory.parameters.get(name):
                    detector.pin(self.memory.baselines[name].level)
                self._close_accepted(Kind.PARAMETER_DRIFT, name, decision)

    def _judge(self, present_settings: PresentSettings) -> list[SettingVerdict]:
        verdicts = judge_settings(self.der, present_settings, self.rules.nameplate_tolerance)
        for index, verdict in enumerate(verdicts):
            tolerance = self._retunes.tolerance_of(verdict.parameter)
            if tolerance < self.rules.nameplate_tolerance:
                stricter = judge_settings(self.der, present_settings, tolerance)
                verdicts[index] = next(v for v in stricter if v.parameter == verdict.parameter)
        return verdicts

    def _review_causes(self, now_ns: int) -> None:
        if self.memory.declared_ns is not None:
            for alert in list(self.memory.open_alerts.values()):
                if alert.parameter and self._retunes.explains(alert):
                    self._accept_change(alert.parameter, now_ns, DECLARED)
                    self.alert_log.discard(alert)
            self._retunes.review_deviations()
        if self.memory.open_alerts:
            group_by_cause(self.alert_log, now_ns)

    def _accept_change(self, name: str, at_ns: int, origin: str) -> None:
        detector = self.memory.parameters.get(name)
        if detector and detector.change:
            detector.accept_change(self._for_parameters)
            assert detector.baseline is not None
            self.alert_log.start_baseline(name, at_ns, origin, Pooled.of_level(detector.baseline))
        elif self._assessed.has_alert(name) and (pooled := self._assessed_now(name)):
            self.alert_log.start_baseline(name, at_ns, origin, pooled)
            self.memory.parameters.pop(name, None)

    def _assessed_now(self, name: str) -> Pooled | None:
        present = {row.parameter: row for row in self.assessor.present_settings().assessments}
        return self._assessed.pooled_of(present[name]) if name in present else None

    def _is_in_usual_mode(self, window: Observation) -> bool:
        """A change of mode is no drift. Learns the mode: the first that shows settings, if any."""
        memory = self.memory
        if window.is_idle or window.mode is None:
            return not window.is_idle
        if memory.mode is None and window.status == Status.OK:
            memory.mode = window.mode
        elif window.mode != memory.mode and window.parameters and not memory.parameters:
            memory.mode, memory.noise, memory.residuals = window.mode, {}, {}
            memory.poor_fit = RateDetector(ended_ns=window.start_ns)
        return memory.mode in (None, window.mode)

    def _with_residuals_judged(self, window: Observation) -> Observation:
        """The window with only its sensors' noise, or as a poor fit if the law is to blame."""
        blames = {}
        for channel, residual in window.noise.items():
            usual = self.memory.residuals.setdefault(
                channel, UsualResidual(residual.colour, residual.signal)
            )
            blames[channel] = usual.blame(
                residual, _detector_of(self.memory.noise, channel).baseline
            )
        missed = [channel for channel, blame in blames.items() if blame is Blame.LAW]
        if 0 < len(missed) <= MAX_MISSED_CHANNELS and Blame.SENSOR not in blames.values():
            reason = (
                f"the {self.der.kind} law explains less of {' and '.join(missed)} than it did, "
                "while the sensors' noise floor is as before"
            )
            return Observation(window.start_ns, Status.POOR_FIT, reason, code=Code.MISFIT)
        noise = {
            name: one for name, one in window.noise.items() if blames[name] is not Blame.SIGNAL
        }
        return replace(window, noise=noise)

    def _has_shown_noise(self) -> bool:
        return any(
            detector.baseline and detector.baseline.value > math.log(1.1 * NOISE_FLOORS[channel])
            for channel, detector in self.memory.noise.items()
        )

    def _watch_fit(self, window: Observation) -> dict[str, float]:
        memory, start_ns = self.memory, window.start_ns
        # A window that was never fitted, or was too quiet, says nothing about the model.
        if window.status in (Status.OK, Status.POOR_FIT) and not self._repeats_its_segment(window):
            poor = window.reason if window.status == Status.POOR_FIT else None
            memory.poor_fit.observe(start_ns, poor, self._threshold)
            self.alert_log.review_model(start_ns)
        return {"poor_fit": memory.poor_fit.score(self._threshold)}

    def _repeats_its_segment(self, window: Observation) -> bool:
        """A segment that no law fits fails all its windows at once, and must not alarm alone."""
        is_counted = window.start_ns % (SEGMENT_NS // FAILURES_PER_SEGMENT) < self.rules.window_ns
        return window.code is Code.NO_LAW and not is_counted

    def _watch_parameters(self, window: Observation) -> dict[str, float]:
        scores = {}
        for name in self._usually_given(window):
            baseline = self.memory.baselines.get(name)
            is_comparable = baseline is None or (
                baseline.level is not None and name not in self.memory.remeasured
            )
            if self._assessed.has_alert(name) or not is_comparable:
                continue
            detector = _detector_of(self.memory.parameters, name)
            if detector.baseline is None and baseline:
                detector.pin(baseline.level)
            detector.observe(window.parameters[name], self._for_parameters)
            scores[name] = detector.score(self._for_parameters)
            self._refresh_baseline(name, window.start_ns)
            self.alert_log.review_drift(name, detector, window.start_ns)
            if name in self.der.nameplate and name not in self.memory.waived:
                declared, tolerance = self.der.nameplate[name], self._retunes.tolerance_of(name)
                self.alert_log.review_nameplate(
                    name, detector, declared, tolerance, window.start_ns
                )
        return scores

    def _usually_given(self, window: Observation) -> list[str]:
        """The window's parameters that the latest good windows usually gave."""
        if not any(map(window.witnesses, self._names)):
            return []
        names = []
        for name in self._names:
            given = self.memory.given.setdefault(name, [])
            given.append(name in window.parameters)
            del given[:-GIVEN_MEMORY_WINDOWS]
            if given[-1] and _is_usual(sum(given), len(given)):
                names.append(name)
        return names

    def _watch_noise(self, window: Observation) -> dict[str, float]:
        scores = []
        for channel, residual in window.noise.items():
            detector = _detector_of(self.memory.noise, channel)
            detector.observe(residual.level, self._for_noise)
            scores.append(detector.score(self._for_noise))
        return {"noise": max(scores)} if scores else {}

    def _refresh_baseline(self, name: str, now_ns: int) -> None:
        baseline, level = self.memory.baselines.get(name), self.memory.parameters[name].baseline
        assert level is not None
        if baseline is None:
            self.alert_log.start_baseline(name, now_ns, self.memory.origin, Pooled.of_level(level))
        elif level != baseline.level:
            self.memory.baselines[name] = baseline._replace(pooled=Pooled.of_level(level))

    def _close_accepted(self, kind: Kind, name: str, decision: Decision) -> None:
        was_open = self.alert_log.close(kind, name, State.ACCEPTED, decision.effective_ns)
        # Otherwise an accepted change would come back as a deviation from the old nameplate.
        if was_open and self._saw_present_nameplate(name, decision):
            self.memory.waived = sorted({*self.memory.waived, name})

    def _saw_present_nameplate(self, name: str, decision: Decision) -> bool:
        return decision.nameplate.get(name) == self.der.nameplate.get(name)

    def _accept_sensor(self, at_ns: int) -> None:
        for detector in self.memory.noise.values():
            if detector.change:
                detector.accept_change(self._for_noise)
        if self.memory.bad_data.onset_ns is not None:
            self.memory.bad_data.accept_fault()
        self.alert_log.close(Kind.SENSOR_DEGRADED, None, State.ACCEPTED, at_ns)

    def _accept_model(self, at_ns: int) -> None:
        if self.memory.poor_fit.onset_ns is not None:
            # What the changed law leaves unexplained is learnt afresh.
            self.memory.noise.clear()
            self.memory.poor_fit.accept_fault()
        self.alert_log.close(Kind.MODEL_MISMATCH, None, State.ACCEPTED, at_ns)


def _is_usual(given: int, windows: int) -> bool:
    """A parameter that is seldom precise enough gets through when its error flatters it."""
    return 2 * given >= windows


def _detector_of(detectors: dict[str, LevelDetector], name: str) -> LevelDetector:
    if name not in detectors:
        detectors[name] = LevelDetector()
    return detectors[name]


def _without_overlap(samples: Iterable[Sample], window_ns: int) -> list[Sample]:
    kept: list[Sample] = []
    for sample in samples:
        if not kept or sample.start_ns >= kept[-1].start_ns + window_ns:
            kept.append(sample)
    return kept
