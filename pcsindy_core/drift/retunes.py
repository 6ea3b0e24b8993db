"""Declared changes: what the detectors forget at one, and how a declared retune is checked.

A baseline is learnt afresh after a declared change, so the change itself raises nothing. It is
the comparison with the new nameplate that tells whether the retune was made.
"""

from pcsindy_core.devices.grid_support import scale_of
from pcsindy_core.drift.alert_log import AlertLog
from pcsindy_core.drift.alerts import SETTING_KINDS, Alert, ClosedReason, Kind, State, same_cause_ns
from pcsindy_core.drift.assessed import REASSESSED
from pcsindy_core.drift.schedule import Period
from pcsindy_core.signals import Der

DECLARED = "declared"


def redeclared(before: Der, now: Der) -> frozenset[str]:
    """The settings and functions whose declared values differ."""
    old, new = ({*der.nameplate.items(), *der.functions.items()} for der in (before, now))
    return frozenset(name for name, _ in old ^ new)


class Retunes:
    """`min_change` and `tolerance` are shares of a setting's `scale_of`."""

    def __init__(self, alert_log: AlertLog, der: Der, min_change: float, tolerance: float) -> None:
        self.alert_log, self.memory, self.der = alert_log, alert_log.memory, der
        self.min_change, self.tolerance = min_change, tolerance
        self.near_ns = same_cause_ns(alert_log.window_ns)

    def begin(self, period: Period, before: Der) -> None:
        """Forget what does not hold in this period, which is that of `der`."""
        memory, names = self.memory, redeclared(before, self.der)
        for alert in list(memory.open_alerts.values()):
            if alert.kind in SETTING_KINDS:
                self._close_if_superseded(alert, period, before, names)
        if period.is_declared:
            memory.declared_ns = period.start_ns
            measured = {name: one.pooled.value for name, one in memory.baselines.items()}
            old = dict(before.nameplate) | ({} if period.is_rescaled else measured)
            retuned = sorted(names & self.der.nameplate.keys() & old.keys())
            memory.retuned_from = {name: old[name] for name in retuned}
        if memory.baselines:
            memory.origin = DECLARED if period.is_declared else REASSESSED
        memory.waived = [name for name in memory.waived if name not in names]
        for name in sorted(memory.baselines.keys() | memory.parameters.keys()):
            self._restart(name, period.is_rescaled)
        memory.noise = {name: one for name, one in memory.noise.items() if one.change}
        memory.residuals, memory.given, memory.mode = {}, {}, None

    def _close_if_superseded(
        self, alert: Alert, period: Period, before: Der, names: frozenset[str]
    ) -> None:
        is_drift = alert.kind is Kind.PARAMETER_DRIFT
        is_named = bool(names & {alert.parameter, *alert.others}) or before.kind != self.der.kind
        if is_drift and not period.is_declared:
            return
        if is_drift and period.start_ns - alert.onset_ns <= self.near_ns:
            self.alert_log.discard(alert)
        elif is_named:
            # A retune that was declared with too late a time needs no telling now.
            state = State.ACCEPTED if is_drift and self._agrees(alert) else State.ENDED
            at_ns = max(period.start_ns, alert.onset_ns)
            self.alert_log.close(alert.kind, alert.parameter, state, at_ns, ClosedReason.DECLARED)

    def _restart(self, name: str, is_rescaled: bool) -> None:
        """A setting keeps its baseline only for the sake of an alert that stays open."""
        memory, alert = self.memory, self.alert_log.find(Kind.PARAMETER_DRIFT, name)
        if alert is None or is_rescaled:
            memory.parameters.pop(name, None)
        if alert is None:
            self.alert_log.retire_baseline(name)
        elif not alert.is_stop:
            memory.interrupted[name] = is_rescaled or memory.interrupted.get(name, False)

    def tolerance_of(self, name: str) -> float:
        """Tighter while a retune is overdue, since a small one may lie within the tolerance."""
        if not self._is_overdue(name):
            return self.tolerance
        return min(self.tolerance, max(self.min_change, self._step(name) / 2))

    def explains(self, alert: Alert) -> bool:
        """Whether a drift is the declared change: at about its time, or late and as declared."""
        declared_ns = self.memory.declared_ns
        if declared_ns is None or alert.kind is not Kind.PARAMETER_DRIFT or alert.is_stop:
            return False
        if self._is_overdue(alert.parameter) and self._agrees(alert):
            self.memory.declared_ns = declared_ns = alert.onset_ns
        return abs(alert.onset_ns - declared_ns) <= self.near_ns

    def review_deviations(self) -> None:
        """Mark those of overdue retunes, and drop those of a retune that was a moment late."""
        for alert in self.alert_log.alerts:
            if alert.kind is not Kind.NAMEPLATE_DEVIATION:
                continue
            if alert.closed_at_ns is None:
                alert.is_overdue = self._is_overdue(alert.parameter)
            elif alert.is_overdue and alert.closed_at_ns - alert.onset_ns <= 2 * self.near_ns:
                self.alert_log.discard(alert)

    def _agrees(self, alert: Alert) -> bool:
        name = alert.parameter or ""
        declared = self.der.nameplate.get(name)
        if declared is None:
            return False
        return abs(alert.after.value - declared) <= self.tolerance * scale_of(name, declared)

    def _step(self, name: str) -> float:
        old, declared = self.memory.retuned_from[name], self.der.nameplate[name]
        return abs(declared - old) / (scale_of(name, declared) or abs(old) or 1.0)

    def _is_overdue(self, name: str | None) -> bool:
        """Whether the baseline since the declared time is nearer the old value than the new."""
        memory, declared = self.memory, self.der.nameplate
        if (
            name is None
            or name not in memory.retuned_from
            or name not in memory.baselines
            or name not in declared
        ):
            return False
        value = memory.baselines[name].pooled.value
        is_nearer = abs(value - memory.retuned_from[name]) < abs(value - declared[name])
        return is_nearer and self._step(name) > self.min_change
