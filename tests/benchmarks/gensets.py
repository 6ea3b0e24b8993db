"""Changes of a genset's droop, laws that the estimator lacks, and the outside plants' scores.

    python -m tests.benchmarks.gensets [PART ...] [--seeds 6] [--seed 30000] [--workers 2]

The parts are changes, foreign and scoreboard. The first and the last use the outside plants.
"""

import argparse
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import repeat

import numpy as np
from threadpoolctl import threadpool_limits

from pcsindy_core import simulation as sim
from pcsindy_core.signals import NS_PER_S
from tests.benchmarks.field_accuracy import Tally, faults, table, tally
from tests.support import foreign_laws, retuned_plants
from tests.support.field_trials import DROOP, try_unit

CHANGES_S, FOREIGN_S, CHANGE = 2400, 1800, 0.1
# Each of our own sites, and the seconds between SCADA's polls if it has no PMU.
OWN = {
    "Hydro, quiet load": (sim.genset("hydro"), None),
    "Diesel by SCADA, quiet load": (sim.genset("diesel"), 1),
}
OUTSIDE = {
    "Diesel": {"governor": "degov1", "where": "island"},
    "Hydro": {"governor": "hygov", "where": "island"},
    "Turbine with a dead band": {"governor": "gast", "where": "island", "deadband_hz": 0.036},
    "Diesel by SCADA": {"governor": "degov1", "is_polled": True},
}
SCORE = retuned_plants.FOLDER / "score.py"


@dataclass(frozen=True)
class Change:
    """The times are NaN unless exactly one alert and one new assessment tell of the change."""

    droop_alerts: int
    delay_s: float
    dating_error_s: float
    other_alerts: list


def recorded(label, seed, at_s, factor):
    if label in OUTSIDE:
        return retuned_plants.retuned(CHANGES_S, seed, at_s, factor, **OUTSIDE[label])
    site, poll_s = OWN[label]
    retune = sim.Retune(at_s, "unit", "droop_percent", factor)
    recording = site.record(CHANGES_S, seed, events=[retune])
    signals = sim.polled(recording.signals, poll_s) if poll_s else recording.signals
    return recording.der, signals, recording.settings()


def changed(label, seed):
    # Well inside one of the two-minute segments.
    at_s = CHANGES_S / 2 + np.random.default_rng(seed).uniform(15, 105)
    der, signals, true = recorded(label, seed, at_s, 1 + CHANGE * (-1) ** seed)
    trial = try_unit(der, signals, {name: true[name] for name in ("droop_percent", "inertia_s")})
    alerts = [alert for alert in trial.monitor.alerts if alert.parameter == DROOP]
    rows = [row for row in trial.assessments if row.parameter == DROOP]
    others = [(label, seed, *alert) for alert in trial.alerts if alert[1] != DROOP]
    if len(alerts) != 1 or len(rows) != 2 or alerts[0].detected_at_ns < at_s * NS_PER_S:
        return Change(len(alerts), np.nan, np.nan, others)
    times_s = np.array([alerts[0].detected_at_ns, rows[1].span_start_ns]) / NS_PER_S - at_s
    return Change(1, *times_s, others)


def added(tallies):
    total = Tally()
    for one in tallies:
        total += one
    return total


def on_changes(pool, seeds):
    rows, others = [], []
    for label in (*(OUTSIDE if SCORE.exists() else ()), *OWN):
        changes = list(pool.map(changed, repeat(label), seeds))
        found = [(c.delay_s, abs(c.dating_error_s)) for c in changes if np.isfinite(c.delay_s)]
        worst = [f"{time_s:.0f} s" for time_s in np.max(found, axis=0)] if found else ["–"] * 2
        counts = (
            f"{len(found)} of {len(seeds)}",
            *worst,
            sum(change.droop_alerts for change in changes),
            sum(len(change.other_alerts) for change in changes),
        )
        rows.append([label, *map(str, counts)])
        others += [alert for change in changes for alert in change.other_alerts]
    table(["Unit", "Found once", "After", "Dated within", "Alerts of droop", "Other alerts"], rows)
    print("Other alerts:", *others, sep="\n  ")


def foreign_unit(name, seed):
    recording = foreign_laws.foreign_site(name, seed).record(FOREIGN_S, seed)
    return tally(f"{name}, seed {seed}", recording.der, recording.signals, recording.settings())


def on_foreign(pool, seeds):
    laws = {name: added(pool.map(foreign_unit, repeat(name), seeds)) for name in foreign_laws.NAMES}
    laws["All"] = added(laws.values())
    rows = [
        [name, one.cell(DROOP, np.median), one.cell(DROOP), *one.cells, str(len(one.alerts))]
        for name, one in laws.items()
    ]
    heads = ["Law", "Droop, median", "Droop, worst", "`ok`", "Wrong windows", "Wrong assessments"]
    table([*heads, "False alerts"], rows)
    faults(laws["All"])


def score_summary(seed):
    command = [sys.executable, SCORE, "--seed", str(seed)]
    return subprocess.check_output(command, text=True).splitlines()[-1]


def on_scoreboard(pool, seeds):
    if not SCORE.exists():
        print(f"The scoreboard is left out: {SCORE} is missing.")
        return
    table(["Seed", "Score"], zip(map(str, seeds), pool.map(score_summary, seeds), strict=True))


PARTS = {"changes": on_changes, "foreign": on_foreign, "scoreboard": on_scoreboard}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=6, help="how many")
    parser.add_argument("--seed", type=int, default=30_000, help="the first one")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.workers, initializer=threadpool_limits, initargs=(1,)) as pool:
        for part in options.parts:
            PARTS[part](pool, range(options.seed, options.seed + options.seeds))


if __name__ == "__main__":
    main()
