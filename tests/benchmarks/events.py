"""Events, responses and oscillations on random islands of the outside plants.

    python -m tests.benchmarks.events [--islands 100] [--seed 50000] [--keep FOLDER]

An island runs for five minutes, with one disturbance or none. It is seen through its PMUs, and
through SCADA that polls every second. The threshold is the default one.
"""

import argparse
import pickle
import sys
from collections import Counter
from pathlib import Path

import numpy as np

from pcsindy_core.devices import canonical_nameplate
from pcsindy_core.events.detection import find_events
from pcsindy_core.events.records import EventKind
from pcsindy_core.events.responses import score_response
from pcsindy_core.events.traces import traces_of
from pcsindy_core.signals import NS_PER_S, Der, Signals
from tests.benchmarks.field_accuracy import table
from tests.support.retuned_plants import COLUMNS, FOLDER

sys.path.append(str(FOLDER))
import plants

SECONDS = 300
CASES = ("step", "trip", "blocked", "forced", "quiet")
LAWS = ("degov1", "gast", "ggov1", "hygov", "battery")


def random_island(seed):
    """The arguments of `plants.island`. The first unit is quick, since hydro alone is unstable."""
    rng, case = np.random.default_rng(seed), CASES[seed % len(CASES)]
    laws = [rng.choice(["degov1", "battery"]), *rng.choice(LAWS[:4], rng.integers(1, 4))]
    units = {}
    for place, law in enumerate(map(str, laws)):
        inertia_s = None if law == "battery" else plants.GOVERNORS[law][1] * rng.uniform(0.8, 1.3)
        loading = rng.uniform(0.1, 0.3) if law == "battery" else rng.uniform(0.35, 0.5)
        units[f"{law}{place}"] = law, rng.uniform(1, 2), rng.uniform(3, 5), inertia_s, loading
    at_s, other = rng.uniform(100, 200), str(rng.choice(list(units)[1:]))
    total_mva = sum(unit[1] for unit in units.values())
    step = [(at_s, rng.choice([-1, 1, 1]) * rng.uniform(0.12, 0.2) * total_mva)]
    shaking = other, rng.uniform(0.2, 2), rng.uniform(0.015, 0.05), at_s, at_s + rng.uniform(45, 90)
    disturbance = {
        "step": {"steps": step},
        "trip": {"trip": (other, at_s)},
        "blocked": {"steps": step, "blocked": other},
        "forced": {"forced": shaking},
    }.get(case, {})
    return case, at_s, {"units": units, "lively": rng.uniform(1, 2.5), **disturbance}


def recorded(seed, arguments, keep):
    path = keep / f"island-{seed}.pickle" if keep else None
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    frames = plants.island(SECONDS, seed, **arguments)
    if path:
        path.write_bytes(pickle.dumps(frames))
    return frames


def as_traces(frames, is_polled=False):
    ders, signals = [], {}
    for name, frame in frames.items():
        plate = {"droop_percent": frame.attrs["truth"]["droop_percent"]}
        ders.append(Der(name, frame.attrs["kind"], 60, measured_at="terminal", nameplate=plate))
        frame = plants.scada(frame) if is_polled else frame.drop(columns="frequency_hz")
        channels = {key: frame[c].to_numpy() for key, c in COLUMNS.items() if c in frame}
        signals[name] = Signals(0, 1 if is_polled else 30, channels)
    return traces_of(ders, {n: frame.attrs["rating_mva"] for n, frame in frames.items()}, signals)


def true_change_hz(frames, at_s):
    """From the second before the known time to the extreme of the ten after, by the first unit."""
    frame = next(iter(frames.values()))
    hz = frame.frequency_hz.rolling(7, center=True).median()
    change_hz = hz[frame.time.between(at_s, at_s + 10)]
    change_hz -= hz[frame.time.between(at_s - 1, at_s - 0.1)].mean()
    return change_hz[change_hz.abs().idxmax()]


def judge(case, at_s, arguments, frames, traces):
    """Each measure's name, whether it was right, and what was found."""
    events = find_events(traces)
    lasting = [event for event in events if event.kind is EventKind.OSCILLATION]
    # The parts of an oscillation are one event.
    events = [e for e in events if not any(e.start_ns == part.end_ns for part in lasting)]
    found = [(e.kind.value, e.start_ns / NS_PER_S, round(e.change_hz, 2)) for e in events]
    if case == "quiet":
        yield "Quiet islands with no event", not events, found
        return
    near = [event for event in events if abs(event.start_ns / NS_PER_S - at_s) < 15]
    if case == "forced":
        name, hz, *_ = arguments["forced"]
        yield "Oscillations found, once", bool(near) and len(events) == len(lasting[:1]) == 1, found
        for event in (event for event in lasting[:1] if not np.isnan(event.oscillation_hz)):
            yield "Within 0.05 Hz", abs(event.oscillation_hz - hz) < 0.05, event.oscillation_hz
            yield "Source right", event.source_der == name, event.detail
        return
    true_hz = true_change_hz(frames, at_s)
    yield "Steps and trips found, once", len(near) == len(events) == 1, (found, true_hz)
    for event in near[:1]:
        yield "Change within 5%", abs(event.change_hz / true_hz - 1) < 0.05, (found, true_hz)
        wrong = {arguments.get("blocked"): "none", arguments.get("trip", [None])[0]: "tripped"}
        for unit in traces.units:
            response = score_response(traces, unit, event, canonical_nameplate(unit.der))
            wanted = {wrong.get(unit.der.name, "responded")}
            if wanted == {"responded"} and frames[unit.der.name].p_pu.max() > 0.97:
                wanted.add("at_limit")
            yield "Outcomes right", response.outcome in wanted, (unit.der.name, response)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--islands", type=int, default=100)
    parser.add_argument("--seed", type=int, default=50000)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the recordings")
    options = parser.parse_args()
    right, tried, ways = Counter(), Counter(), ("PMUs", "1 s SCADA")
    for seed in range(options.seed, options.seed + options.islands):
        case, at_s, arguments = random_island(seed)
        frames = recorded(seed, arguments, options.keep)
        for way in ways:
            traces = as_traces(frames, way == ways[1])
            for name, is_right, found in judge(case, at_s, arguments, frames, traces):
                tried[name, way] += 1
                right[name, way] += is_right
                if not is_right:
                    print(seed, case, round(at_s, 1), way, name, found, file=sys.stderr)
    names = dict.fromkeys(name for name, _ in tried)
    rows = [[name, *(f"{right[name, w]} of {tried[name, w]}" for w in ways)] for name in names]
    table(["", *ways], rows)


if __name__ == "__main__":
    main()
