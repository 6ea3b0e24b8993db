"""The outside plants with random settings, each seen through a random archive.

python -m tests.benchmarks.archives [--units 600] [--seed 70000] [--workers 2]
"""

import argparse
import random
import tempfile
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from threadpoolctl import threadpool_limits

from tests.benchmarks.field_accuracy import table
from tests.support.field_trials import try_unit
from tests.support.retuned_plants import archived_frame, unit_of

INERTIAS_S = {"degov1": 1.5, "gast": 4.0, "ggov1": 5.0, "hygov": 3.5}
DROOP, SUPPORT = {"droop_percent": 3}, {"under_droop_percent": 5}
ARCHIVES = {
    "A PMU, as it is": [(None,)],
    "Rounded to 1–10 mHz and 0.001–0.005 pu": [
        ("quantised", hz, pu) for hz in (0.001, 0.005, 0.01) for pu in (0.001, 0.002, 0.005)
    ],
    "Powers held for 0.1–0.5 s": [("sample_held", period_s) for period_s in (0.1, 0.2, 0.5)],
    "Compressed to 2–5 mHz and 0.002–0.005 pu": [
        ("swinging_door", hz, pu) for hz in (0.002, 0.005) for pu in (0.002, 0.005)
    ],
    "Polled every 0.5–4 s": [("scada", period_s) for period_s in (0.5, 1, 2, 4)],
}


def random_plant(draws):
    """Its name, its settings, and the percent within which each wanted setting must be found."""
    pick, between = lambda *options: draws.choice(options), draws.uniform
    governor = pick(*INERTIAS_S)
    genset = {
        "governor": governor,
        "where": pick("alone", "island", "grid"),
        "droop": between(2.5, 7),
        "inertia_s": INERTIAS_S[governor] * between(0.85, 1.4),
    }
    band, where = {"deadband_hz": between(0.01, 0.04)}, {"where": pick("grid", "island")}
    agc = {"kind": pick("gfm", "machine"), "period_s": pick(1, 2, 4)}
    loop = {"restoration_s": between(20, 60), "proportional": pick(0, 0.2)}
    support = {"droop": between(2, 5), "response_s": between(2, 6), "delay_s": pick(0, 1)}
    return pick(
        *[("genset", genset, DROOP)] * 3,
        ("genset", genset | band | {"step": draws.random() < 0.3}, DROOP),
        ("battery", where, DROOP),
        ("deadband_battery", where | band, DROOP),
        ("agc_on_grid", agc | {"sd": between(0.01, 0.06), "follows_frequency": pick(0, 0.5)}, {}),
        ("agc_in_island", agc | loop | {"mode": pick("pi", "follow")}, {}),
        ("mode_switch", {"follow_droop": pick(None, 5)}, DROOP),
        (pick("start_stop", "genset_plant"), {}, DROOP),
        ("overloaded", {"p_max": between(0.85, 0.95)}, DROOP),
        ("responsive_battery", support | band | {"inertia_s": pick(0, 4)}, SUPPORT),
        ("fcr_battery", {}, SUPPORT),
        ("solar", {"mode": pick("power_factor", "watt_var", "volt_var", "volt_watt")}, {}),
    )


def scored(seed):
    draws = random.Random(seed)
    (plant, settings, wanted), label = random_plant(draws), draws.choice(list(ARCHIVES))
    archive = draws.choice(ARCHIVES[label])
    frame = archived_frame(plant, settings | {"seed": seed}, *archive)
    # The plants' folder is on the path by now.
    import score

    with tempfile.TemporaryDirectory() as folder:
        counts, faults = score.judge(Path(folder), "site", frame, wanted)
    alerts = try_unit(*unit_of(frame)[:2], score.der("unit", frame)["nameplate"]).alerts
    counts["alerted"] = bool(alerts)
    faults = [fault for fault in (*faults, *map(str, alerts)) if not fault.startswith("missed")]
    return label, counts, faults and f"{seed} {plant} {archive}: {'; '.join(faults)}"


def cells(counts):
    pairs = (
        ("found", "wanted"),
        ("wrong_assessments", "assessments"),
        ("wrong_windows", "windows"),
        ("accused", "recordings"),
        ("alerted", "recordings"),
    )
    return [f"{counts[part]:,} of {counts[whole]:,}" for part, whole in pairs]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--units", type=int, default=600)
    parser.add_argument("--seed", type=int, default=70_000, help="the first one")
    parser.add_argument("--workers", type=int, default=2)
    options, totals = parser.parse_args(), defaultdict(Counter)
    with ProcessPoolExecutor(options.workers, initializer=threadpool_limits, initargs=(1,)) as pool:
        seeds = range(options.seed, options.seed + options.units)
        for label, counts, faults in pool.map(scored, seeds):
            totals[label].update(counts)
            totals["All"].update(counts)
            if faults:
                print(faults, flush=True)
    heads = ["Droops found", "Wrong assessments", "Wrong windows", "Accused", "With an alert"]
    table(["Archive", *heads], [[label, *cells(totals[label])] for label in (*ARCHIVES, "All")])


if __name__ == "__main__":
    main()
