"""Identify a unit with known settings as `identify` does, and compare."""

from dataclasses import dataclass, replace

import numpy as np

from pcsindy_core.assessment.assessor import rows_in_order
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.devices import canonical_nameplate
from pcsindy_core.drift.monitor import DriftRules, Monitor
from pcsindy_core.drift.observations import observations
from pcsindy_core.identification import identify_microgrid
from pcsindy_core.results import NOISE_AWARE, Results
from pcsindy_core.signals import NS_PER_S, WindowPlan

WINDOW_S = 10
DROOP = "droop_rad_s_per_pu"
# Those that every recording's truth either states or denies.
CHECKED = (DROOP, "cutoff_rad_s", "inertia_s", "restoration_s", "kp", "ki")


def is_confidently_wrong(value, std_error, true):
    """`true` is None for a setting that the unit does not have."""
    return true is None or abs(value - true) > max(3 * std_error, 0.02 * true)


@dataclass(frozen=True)
class Trial:
    results: Results
    monitor: Monitor

    @property
    def assessments(self):
        return self.monitor.assessor.assessments()

    @property
    def present(self):
        return {row.parameter: row for row in self.assessments}

    @property
    def statuses(self):
        return self.results.windows["status"].tolist()

    @property
    def alerts(self):
        return [(str(alert.kind), alert.parameter) for alert in self.monitor.alerts]

    def wrong_windows(self, settings):
        """The starts of the windows that are confidently wrong in any setting."""
        rows = self.results.estimates.query("parameter in @CHECKED")
        return {
            row.window_start_ns
            for row in rows.itertuples()
            if is_confidently_wrong(row.value, row.std_error, settings.get(row.parameter))
        }


def try_unit(der, signals, nameplate=None, window_s=WINDOW_S):
    der = replace(der, nameplate=nameplate or {})
    der = replace(der, nameplate=canonical_nameplate(der))
    count = int(signals.frame_count / signals.rate_hz / window_s + 0.01)
    window_ns = round(window_s * NS_PER_S)
    plan = WindowPlan(signals.start_ns + np.arange(count) * window_ns, window_s, 0)
    results = identify_microgrid([der], {der.name: signals}, plan, {}, [NOISE_AWARE])
    return Trial(results, monitored(der, results, DriftRules(window_ns)))


def monitored(der, results, rules):
    """A monitor that has taken a DER's windows and evidence in the order of a run."""
    tables = (results.windows, results.estimates, results.noise, results.evidence)
    *judged, evidence = (table[table["der"] == der.name] for table in tables)
    monitor, waiting = Monitor(der, rules), rows_in_order(evidence)
    for window in observations(*judged):
        while waiting and waiting[0].stretch_start_ns + SEGMENT_NS <= window.start_ns:
            monitor.weigh(waiting.pop(0))
        monitor.observe(window)
    for one in waiting:
        monitor.weigh(one)
    return monitor
