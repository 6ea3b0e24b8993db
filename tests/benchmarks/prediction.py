"""Predictions from half an hour of ordinary operation, against the events themselves and ANDES.

    python -m tests.benchmarks.prediction [--islands 40] [--seed 5000] [--cache FOLDER]
                                          [--andes PYTHON]

It needs the outside plants. PYTHON is an interpreter that has ANDES. The cache keeps each island's
segment statistics and true events, which are most of the cost.
"""

import argparse
import json
import pickle
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from flows.warehouse.archive.catalog import stored_fleet
from flows.warehouse.island.reading import read_island
from pcsindy_core.island.prediction import predict
from tests.support import outside_islands
from tests.support.commands import invoke
from tests.support.stored_islands import monitor_of, site_entry, stored

QUANTITIES = {
    "extreme_hz": "extreme_hz_per_mw",
    "settled_hz": "settled_hz_per_mw",
    "rocof": "rocof_per_mw",
}
# ANDES works on 100 MVA, so the islands are made this many times larger.
ANDES_SCALE, ANDES_STEP_PU, ANDES_ISLANDS = 30, 0.05, 8


def simulated(seed, cache):
    if not (path := cache / f"{seed}.pickle").exists():
        units = outside_islands.random_units(seed)
        evidence = outside_islands.ordinary_evidence(units, seed)
        path.write_bytes(
            pickle.dumps((units, evidence, outside_islands.random_events(units, seed)))
        )
    return pickle.loads(path.read_bytes())


def identified(units, evidence, root):
    """A workspace with the whole island, and with it less each unit in turn."""
    own = {der.name: (monitor_of(der, rows), rows) for der, rows in evidence}
    recorded = {"whole": list(own.values())}
    recorded |= {f"no {name}": [one for n, one in own.items() if n != name] for name in own}
    entries = [
        site_entry(
            site,
            {
                m.der.name: {"kind": m.der.kind, "base_power_mva": units[m.der.name][1]}
                for m, _ in ders
            },
        )
        for site, ders in recorded.items()
    ]
    return stored(root, entries, recorded)


def scored(island, event):
    """Changes are compared for each MW, since a unit's power at its trip wanders with the load."""
    began = time.process_time()
    forecast = predict(island, None if event.trip else event.step_mw, event.trip)
    row = {"event": "trip" if event.trip else "step", "withheld": forecast.reason_code}
    row["predict_ms"] = 1000 * (time.process_time() - began)
    for name, true_name in QUANTITIES.items():
        if interval := getattr(forecast, name):
            level = forecast.before_hz * (name != "rocof")
            value, low, high = (x - level for x in interval)
            true = getattr(event, true_name) * forecast.step_mw
            row[f"{name} error"] = abs(value / true - 1)
            row[f"{name} half-width"] = (high - low) / 2 / abs(true)
            row[f"{name} held"] = low <= true <= high
    return row


def andes_cases(workspace, island):
    """Each machine alone, and all of them together: the case, its models, and our own extreme."""
    machines = [unit for unit in island.units if unit.law and unit.law.has_rotor]
    for units in [[one] for one in machines] + [machines] * (len(machines) > 1):
        step_mw = ANDES_STEP_PU * sum(unit.base_mva for unit in units)
        forecast = predict(replace(island, units=tuple(units)), step_mw)
        options = ("--format", "dyr", "--microgrid", "whole", "-w", workspace.root)
        texts = [
            invoke("settings", unit.name, "--bus", bus, *options).stdout
            for bus, unit in enumerate(units, 1)
        ]
        case = {
            "step_mw": ANDES_SCALE * step_mw,
            "machines": [
                (ANDES_SCALE * unit.base_mva, ANDES_SCALE * unit.power_mw, text)
                for unit, text in zip(units, texts, strict=True)
            ],
        }
        label = (
            f"{units[0].name[:-1]} as {texts[0].split(chr(39))[3]}" if len(units) == 1 else "two"
        )
        if forecast.extreme_hz:
            yield case, label, (forecast.extreme_hz.value - forecast.before_hz) / island.nominal_hz


def report(rows, unlisted):
    table = pd.DataFrame(rows)
    print(f"Withheld: {table['withheld'].value_counts().to_dict()}, of {len(table)} events")
    print(table[["read_ms", "predict_ms"]].median().round().to_string())
    groups = [("all", table), *table.groupby("event"), *table.groupby("mix")]
    for name in QUANTITIES:
        # One that is withheld counts as a miss.
        summary = {
            label: {
                "events": len(part),
                "within 5%": (part[f"{name} error"] <= 0.05).sum(),
                "held": (part[f"{name} held"] == 1).sum(),
                "median, %": 100 * part[f"{name} error"].median(),
                "worst, %": 100 * part[f"{name} error"].max(),
                "half-width, %": 100 * part[f"{name} half-width"].median(),
            }
            for label, part in groups
        }
        print(f"\n{name}\n{pd.DataFrame(summary).T.round(1).to_string()}")
    found = pd.DataFrame(unlisted).groupby("mix")["found"].agg(["sum", "count"])
    print(f"\nA unit left out of the fleet file is noticed\n{found.to_string()}")


def report_andes(python, cases):
    script, text = Path(__file__).with_name("andes_step.py"), json.dumps([c for c, *_ in cases])
    done = subprocess.run(
        [python, "-I", script], input=text, stdout=subprocess.PIPE, text=True, check=True
    )
    table = pd.DataFrame([one[1:] for one in cases], columns=["machines", "ours"])
    table["apart, %"] = 100 * (json.loads(done.stdout) / table["ours"] - 1).abs()
    summary = table.groupby("machines")["apart, %"].agg(["count", "median", "max"])
    print(f"\nThe nadir in ANDES against our own, % apart\n{summary.round(1).to_string()}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--islands", type=int, default=40)
    parser.add_argument("--seed", type=int, default=5000)
    parser.add_argument("--cache", type=Path)
    parser.add_argument("--andes", metavar="PYTHON")
    given = parser.parse_args()
    rows, unlisted, cases = [], [], []
    for seed in range(given.seed, given.seed + given.islands):
        with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
            units, evidence, events = simulated(seed, given.cache or Path(folder))
            workspace, mix = identified(units, evidence, Path(folder)), " ".join(units)
            with workspace.warehouse.read() as connection:
                whole, *parts = stored_fleet(connection).microgrids
                began = time.process_time()
                island = read_island(connection, whole)
                keys = {"mix": mix, "read_ms": 1000 * (time.process_time() - began)}
                found = [bool(read_island(connection, part).unmeasured) for part in parts]
            rows += [keys | scored(island, event) for event in events]
            unlisted += [{"mix": mix, "found": one} for one in found]
            if given.andes and seed < given.seed + ANDES_ISLANDS:
                cases += andes_cases(workspace, island)
    report(rows, unlisted)
    if cases:
        report_andes(given.andes, cases)


if __name__ == "__main__":
    main()
