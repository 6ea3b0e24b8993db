"""How soon changes are found and how rarely alerts are false, at `field` noise.

Every window goes through the simulator, the contracts, the estimator and the detectors, with the
default settings. Beside them stand limits on the paper's ρ and norm ratio.

    python -m tests.benchmarks.drift [--stable-hours 160] [--trials 40] [--workers 2]
"""

import argparse
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pcsindy_core import simulation as sim
from pcsindy_core.drift.alerts import Kind
from pcsindy_core.metrics import reference_metrics
from pcsindy_core.results import NOISE_AWARE, STLSQ
from pcsindy_core.signals import NS_PER_S
from tests.support.drift_trials import (
    SIMULATION_RATE_HZ,
    WINDOW_S,
    DayAndNight,
    alerts_of,
    everyday_events,
    identified,
)

DROOP = "droop_rad_s_per_pu"
BEFORE_S = 20 * WINDOW_S
CREEP_S, CREEP = 100 * WINDOW_S, 0.08
ALLOWED_FALSE_RATE = 1e-4


@dataclass(frozen=True)
class Change:
    """What was done to a DER, and the time by which it should be found."""

    name: str
    der: str
    kind: Kind
    parameter: str | None
    at_s: float
    deadline_s: float


@dataclass(frozen=True)
class Trial:
    changes: list[Change]
    alerts: list
    # A row per ok DER-window, with its worst ρ and norm ratio by STLSQ against the nameplate.
    paper_metrics: pd.DataFrame
    statuses: Counter
    events: Counter


def run_trial(microgrid, duration_s, seed, excitation, events, changes=(), faults=()):
    with threadpool_limits(1):
        truth = sim.simulate(
            microgrid,
            duration_s,
            events=events,
            excitation=excitation,
            seed=seed,
            rate_hz=SIMULATION_RATE_HZ,
        )
        ders = microgrid.ders()
        signals = sim.measure(truth, noise="field", seed=seed, faults=faults)
        results = identified(ders, signals, (NOISE_AWARE, STLSQ))
    return Trial(
        list(changes),
        alerts_of(ders, results),
        paper_metrics(ders, results),
        Counter(results.windows["status"]),
        Counter(type(event).__name__ for event in events),
    )


def paper_metrics(ders, results):
    rows = pd.concat(
        reference_metrics(der, der.nameplate, results.estimates, results.coefficients)
        for der in ders
    )
    rows = rows[(rows["method"] == STLSQ) & rows["metric"].isin(["correlation", "norm_ratio"])]
    rows = rows.assign(
        distance=(rows["value"] - 1).abs(), end_s=rows["window_start_ns"] / NS_PER_S + WINDOW_S
    )
    return rows.pivot_table("distance", ["der", "end_s"], "metric", "max").reset_index()


def stable_hour(seed):
    """Half have random settings, half are probed by day, and each has a quiet night."""
    random = np.random.default_rng([0, seed])
    microgrid = sim.paper_microgrid()
    dusk_s = random.uniform(-300, 3000)
    excitation = DayAndNight(
        probing_pu=0.01 * (seed % 2),
        dusk_s=dusk_s,
        dawn_s=dusk_s + 900,
        night_share=random.choice([0.03, 0.1, 0.3]),
    )
    events = everyday_events(3600, random)
    if seed % 4 >= 2:
        microgrid = settings_stable_throughout(microgrid, events, random)
    return run_trial(microgrid, 3600, seed, excitation, events)


def settings_stable_throughout(microgrid, events, random):
    """Random settings; those that would swing apart on the grid are drawn again."""
    rehearsal = [replace(event, at_s=5.0 * index) for index, event in enumerate(events)]
    while True:
        drawn = sim.with_random_settings(microgrid, int(random.integers(2**31)))
        try:
            sim.simulate(drawn, 5 * len(events), events=rehearsal, rate_hz=SIMULATION_RATE_HZ)
        except sim.UnstableMicrogridError:
            continue
        return drawn


def changed_microgrid(random, seed, duration_s, changes, retunes=(), faults=()):
    """The 4-bus case amid everyday events, probed in every other trial."""
    excitation = sim.Excitation(probing_pu=0.01 * (seed % 2))
    events = [*everyday_events(duration_s, random), *retunes]
    microgrid = sim.paper_microgrid()
    return run_trial(microgrid, duration_s, 1000 + seed, excitation, events, changes, faults)


def step_trial(seed):
    random = np.random.default_rng([1, seed])
    at_s, factor = BEFORE_S + random.uniform(0, WINDOW_S), random.choice([0.95, 1.05])
    settings = {"gfm1": DROOP, "gfl2": "kp", "gfl3": "ki"}
    changes = [
        Change(f"5% step of {name}", der, Kind.PARAMETER_DRIFT, name, at_s, at_s + 3 * WINDOW_S)
        for der, name in settings.items()
    ]
    retunes = [sim.Retune(at_s, der, name, factor) for der, name in settings.items()]
    return changed_microgrid(random, seed, 2 * BEFORE_S, changes, retunes)


def creep_trial(seed):
    random = np.random.default_rng([2, seed])
    factor = 1 + random.choice([-CREEP, CREEP])
    settings = {"gfm1": DROOP, "gfl2": "kp", "gfl3": "ki"}
    five_percent_s = BEFORE_S + CREEP_S * 0.05 / CREEP
    changes, retunes = [], []
    for der, name in settings.items():
        label = f"8% creep of {name}"
        changes.append(Change(label, der, Kind.PARAMETER_DRIFT, name, BEFORE_S, five_percent_s))
        retunes += sim.creep(BEFORE_S, BEFORE_S + CREEP_S, der, name, factor)
    return changed_microgrid(random, seed, BEFORE_S + CREEP_S, changes, retunes)


def noise_trial(seed):
    """Two DERs get noisy on every channel, and two on one."""
    random = np.random.default_rng([3, seed])
    at_s = BEFORE_S + random.uniform(0, WINDOW_S)
    one = [random.choice(["frequency", "rocof", "angle", "v_q"]) for _ in range(2)]
    channels = {"gfm1": None, "gfl2": None, "gfl3": one[:1], "gfl4": one[1:]}
    changes, faults = [], []
    for der, names in channels.items():
        label = f"Tripled noise, {'one channel' if names else 'all channels'}"
        changes.append(Change(label, der, Kind.SENSOR_DEGRADED, None, at_s, at_s + 5 * WINDOW_S))
        faults.append(sim.PmuFault(der, at_s, channels=names))
    return changed_microgrid(random, seed, 2 * BEFORE_S, changes, faults=faults)


def judge(trial, change):
    """The alert that reports this change, and how many others its DER got."""
    own = [alert for der, alert in trial.alerts if der == change.der]
    right = [
        alert
        for alert in own
        if alert.kind is change.kind
        and change.parameter in (None, alert.parameter)
        and alert.detected_at_ns / NS_PER_S > change.at_s
    ]
    return (right[0] if right else None), len(own) - bool(right)


def report_stable(trials):
    statuses = sum((trial.statuses for trial in trials), Counter())
    alerts = [(seed, *found) for seed, trial in enumerate(trials) for found in trial.alerts]
    print(f"Stable DER-windows: {statuses.total():,} {dict(statuses)}")
    print(f"Events: {dict(sum((trial.events for trial in trials), Counter()))}")
    print(f"False alerts: {len(alerts)}, {1e4 * len(alerts) / statuses.total():.2f} in 10,000")
    for seed, der, alert in alerts:
        print(f"  hour {seed}, {der}, at {alert.onset_ns // NS_PER_S} s: {alert.message}")


def report_changes(trials):
    rows = []
    for trial in trials:
        for change in trial.changes:
            alert, others = judge(trial, change)
            found_s = alert.detected_at_ns / NS_PER_S if alert else np.inf
            onset_s = alert.onset_ns / NS_PER_S if alert else np.inf
            delay, onset_error = (np.array([found_s, onset_s]) - change.at_s) / WINDOW_S
            rows.append(
                (change.name, found_s <= change.deadline_s, delay, abs(onset_error), others)
            )
    table = pd.DataFrame(rows, columns=["change", "in_time", "delay", "onset_error", "others"])
    summary = table.groupby("change", sort=False).agg(
        trials=("in_time", "size"),
        in_time=("in_time", "sum"),
        median_delay=("delay", "median"),
        worst_delay=("delay", "max"),
        median_onset_error=("onset_error", "median"),
        worst_onset_error=("onset_error", "max"),
        other_alerts=("others", "sum"),
    )
    print("\nDelays and onset errors are in windows.")
    print(summary.round(1).to_string())
    untouched = sum(
        all(der != change.der for change in trial.changes)
        for trial in trials
        for der, _ in trial.alerts
    )
    print(f"Alerts on the unchanged DERs of these trials: {untouched}")


def report_paper_limits(stable, changed):
    """A limit catches a change when the last window by the deadline breaks it."""
    healthy = pd.concat(trial.paper_metrics for trial in stable)
    print("\nLimits on the distance from 1, for STLSQ against the nameplate:")
    rows = {}
    for metric, limits in {"correlation": (0.01, 1e-4), "norm_ratio": (0.1, 0.02)}.items():
        for limit in (*limits, healthy[metric].quantile(1 - ALLOWED_FALSE_RATE)):
            before, after = Counter(), Counter()
            for trial in changed:
                for change in trial.changes:
                    own = trial.paper_metrics[trial.paper_metrics["der"] == change.der]
                    for count, until_s in ((before, change.at_s), (after, change.deadline_s)):
                        last = own[own["end_s"] <= until_s][metric].tail(1)
                        count[change.name] += int((last > limit).any())
            rows[f"{metric} {limit:.2g}"] = {
                "stable windows flagged in 10,000": f"{1e4 * (healthy[metric] > limit).mean():.0f}",
                **{f"{name}: before/after": f"{before[name]}/{after[name]}" for name in after},
            }
    print(pd.DataFrame(rows).to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--stable-hours", type=int, default=160, help="1,440 DER-windows each")
    parser.add_argument("--trials", type=int, default=40, help="of each kind of change")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    began = time.perf_counter()
    with ProcessPoolExecutor(options.workers) as pool:
        changed = [
            trial
            for kind in (step_trial, creep_trial, noise_trial)
            for trial in pool.map(kind, range(options.trials))
        ]
        report_changes(changed)
        stable = list(pool.map(stable_hour, range(options.stable_hours)))
    print()
    report_stable(stable)
    report_paper_limits(stable, changed)
    print(f"\n{time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main()
