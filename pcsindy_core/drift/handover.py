"""Carry a DER's alerts and baselines over an upgrade that changes the estimator.

The new detectors learn from the whole history, but what they would have said of it is dropped:
up to the upgrade, the record is the one that people have already seen and acted on.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.drift.alert_log import AlertLog, key_of
from pcsindy_core.drift.alerts import Alert, Kind, State
from pcsindy_core.drift.memory import Baseline
from pcsindy_core.drift.monitor import Monitor


@dataclass(frozen=True)
class Handover:
    """What the earlier release had concluded of the windows that start before `effective_ns`."""

    effective_ns: int
    alerts: Sequence[Alert]
    # In order of time.
    baselines: Sequence[Baseline]
    # The end of the last segment of which only the earlier release's statistics remain.
    old_statistics_until_ns: int | None
    # Since the upgrade: settings whose declared value was edited, and those pinned to a period
    # before it, with that period's end. The present detectors have the last word on these.
    redeclared: frozenset[str]
    repinned_ns: Mapping[str, int]
    # Whether a change, an outage or another rating has since been declared for the time before it.
    is_outdated: bool = False

    def is_overruled(self, alert: Alert) -> bool:
        if alert.kind is Kind.NAMEPLATE_DEVIATION:
            return self.is_outdated or alert.parameter in self.redeclared
        return alert.kind is Kind.PARAMETER_DRIFT and alert.parameter in self.repinned_ns


def take_over(monitor: Monitor, handover: Handover) -> None:
    """Replace what a monitor has concluded so far by the stored record.

    If that record is outdated the monitor keeps its own, but only of faults that were known.
    """
    alert_log, at_ns = monitor.alert_log, handover.effective_ns
    stored = [replace(alert, is_carried=True) for alert in handover.alerts]
    still_open = {key_of(alert) for alert in stored if alert.state is State.OPEN}
    for key, own in list(monitor.memory.open_alerts.items()):
        if key not in still_open and not handover.is_overruled(own):
            monitor.take_as_normal(own, at_ns)
    if handover.is_outdated:
        known = set(map(key_of, stored))
        alert_log.alerts = [
            own for own in alert_log.alerts if key_of(own) in known or own.state is State.OPEN
        ]
    else:
        _carry_baselines(alert_log, handover)
        _carry_alerts(alert_log, handover, stored)
    monitor.memory.upgraded_ns = at_ns
    monitor.memory.old_statistics_until_ns = handover.old_statistics_until_ns


def _carry_baselines(alert_log: AlertLog, handover: Handover) -> None:
    memory, own = alert_log.memory, dict(alert_log.memory.baselines)
    onsets_ns = {
        alert.parameter: alert.onset_ns
        for alert in handover.alerts
        if (alert.kind, alert.state) == (Kind.PARAMETER_DRIFT, State.OPEN)
    }
    alert_log.retired_baselines = []
    in_force: dict[str, Baseline] = {}
    for baseline in handover.baselines:
        name = baseline.parameter
        if baseline.valid_from_ns < handover.repinned_ns.get(name, math.inf):
            alert_log.retired_baselines.append(baseline)
            if name not in handover.repinned_ns or name not in own:
                in_force[name] = baseline
    memory.baselines |= in_force
    for name in in_force:
        pooled = own[name].pooled if name in own else None
        # Data from after a change that is still open say nothing of the level before it.
        if name not in onsets_ns or (pooled and pooled.first_ns < onsets_ns[name] - SEGMENT_NS / 2):
            memory.remeasured[name] = pooled


def _carry_alerts(alert_log: AlertLog, handover: Handover, stored: Sequence[Alert]) -> None:
    memory, own = alert_log.memory, dict(alert_log.memory.open_alerts)
    for alert in stored:
        key = key_of(alert)
        if alert.state is State.OPEN and key not in own and handover.is_overruled(alert):
            alert.state = State.ACCEPTED if alert.kind is Kind.PARAMETER_DRIFT else State.ENDED
            alert.closed_at_ns = handover.effective_ns
        if alert.closed_at_ns is not None:
            closed_ns = alert_log.closed_ns(alert.kind, alert.parameter)
            memory.closed_ns[key] = max(closed_ns, alert.closed_at_ns)
            continue
        memory.open_alerts[key] = alert
        if handover.is_overruled(alert):
            alert.before, alert.after = own[key].before, own[key].after
        detector = memory.parameters.get(alert.parameter or "")
        if alert.kind is Kind.PARAMETER_DRIFT and detector and detector.change:
            detector.change.onset_ns = alert.onset_ns
    # An earlier pin may have opened again what was once accepted.
    by_onset = {(key_of(one), one.onset_ns): one for one in (*stored, *memory.open_alerts.values())}
    alert_log.alerts = list(by_onset.values())

    accepted = {one.parameter for one in stored if one.parameter and one.state is State.ACCEPTED}
    waived = {*memory.waived, *(accepted - handover.redeclared - handover.repinned_ns.keys())}
    memory.waived = sorted(
        one for one in waived if not alert_log.find(Kind.NAMEPLATE_DEVIATION, one)
    )
