"""Grid support and Q–V droop: `python -m tests.benchmarks.grid_support [PART ...] [--units N]`."""

import argparse
import json
import logging
import time
import tracemalloc
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from pcsindy_core.assessment.assessor import Assessor
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.devices.grid_support import FREQUENCY_WATT, VOLT_VAR
from pcsindy_core.signals import NS_PER_S, Der
from pcsindy_core.simulation.grid_support import (
    Feeder,
    SupportingUnit,
    record_unit,
    with_random_support,
)
from tests.support import opender_runs
from tests.support.supporting_units import (
    EQUIPMENT,
    TERMINAL,
    accused,
    assessed,
    equipment,
    equipment_truth,
    evidence_of,
    present,
    with_noise,
)

QV_DROOP = "qv_droop_percent"
# By the end of a parameter's name: what it is, and the error that it may have.
BOUNDS = {
    "deadband_hz": ("Deadbands, %", 5),
    "droop_percent": ("Droops, %", 3),
    "frequency_response_s": ("Frequency response, %", 10),
    "knee_pu": ("Knees, 0.001 pu", 1),
    "var_slope": ("Var slopes, %", 3),
    "voltage_response_s": ("Voltage response, %", 10),
}
UNIT_S = 3600
FUNCTIONS = {function.name: function for function in (FREQUENCY_WATT, VOLT_VAR)}
BOTH_ON = dict.fromkeys(FUNCTIONS, True)
# A side is exercised if its input spent this long a quarter of the usual knee past its own.
EXERCISED_S = 60


def table(title, *header):
    print(f"\n{title}\n\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")


def row(*cells):
    texts = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def error_of(name, value, truth):
    return 1000 * (value - truth) if name.endswith("knee_pu") else 100 * (value / truth - 1)


def print_errors(title, cases, bounds=BOUNDS):
    """`cases` are pairs of assessments and true settings."""
    table(title, "Setting", "Rows", "RMS", "Worst", "Bound", "Within it", "Within 2σ")
    for ending, (label, bound) in bounds.items():
        wanted = [(n, found.get(n), t) for found, truth in cases for n, t in truth.items()]
        wanted = [one for one in wanted if one[0].endswith(ending)]
        given = [one for one in wanted if one[1]]
        errors = np.abs([error_of(name, found.value, truth) for name, found, truth in given])
        covered = sum(abs(found.value - truth) < 2 * found.std_error for _, found, truth in given)
        rms = float(np.sqrt(np.mean(errors**2)))
        counts = f"{len(given)} of {len(wanted)}"
        row(label, counts, rms, float(errors.max()), bound, np.sum(errors <= bound), covered)


def recordings(arguments):
    if not EQUIPMENT.is_dir():
        print("\nThe outside recordings are absent.")
        return
    truths = equipment_truth()

    def draws(name, der=TERMINAL):
        clean, seeds = equipment(name), range(arguments.seed, arguments.seed + arguments.draws)
        return [present(assessed(with_noise(clean, seed), der)) for seed in seeds]

    truth = truths["opender_battery"]["truth"]
    print_errors("OpenDER's recording", [(found, truth) for found in draws("opender_battery")])

    truth, found = {"over_deadband_hz": 0.017, "over_droop_percent": 5.0}, draws("andes_pvd1")
    bounds = {"deadband_hz": ("Deadband, %", 8), "droop_percent": ("Droop, %", 5)}
    print_errors("ANDES PVD1", [(one, truth) for one in found], bounds)
    under = sum("under_deadband_hz" in one or "under_droop_percent" in one for one in found)
    print(f"\nDraws with an under-frequency row: {under}")

    table("Q–V droop", "Recording", "Rows", "RMS, %", "Worst, %", "Within 5%")
    for name, about in truths.items():
        if "regf" in name or "psc" in name:
            der = Der("unit", "gfm", about["nominal_frequency_hz"], measured_at="terminal")
            found = [rows[QV_DROOP].value for rows in draws(name, der) if QV_DROOP in rows]
            if (truth := about["truth"]["qv_droop_percent"]) and found:
                errors = 100 * np.abs(np.array(found) / truth - 1)
                rms = float(np.sqrt(np.mean(errors**2)))
                row(name, len(found), rms, float(errors.max()), np.sum(errors <= 5))
            else:
                row(name if truth else f"{name} (has none)", len(found), "", "", "")


def opender(arguments):
    cases = []
    for seed in range(arguments.seed, arguments.seed + arguments.draws):
        settings = with_random_support(np.random.default_rng(seed))
        signals = with_noise(opender_runs.random_run(settings, seed), seed)
        cases.append((present(assessed(signals)), settings.nameplate))
    print_errors("OpenDER with random settings, 30 minutes at 10 frames/s", cases)


def random_unit(seed):
    """The unit, its feeder, its declared settings, and what is wrong in it. Odd seeds are wrong."""
    random = np.random.default_rng(seed)
    draw, declared = random.uniform, with_random_support(random)
    actual, fault = declared, None
    if seed % 2 and random.random() < 1 / 3:
        fault = str(random.choice(list(FUNCTIONS)))
        actual = replace(declared, **{fault: False})
    elif seed % 2:
        fault = str(random.choice(list(declared.nameplate)))
        # A knee is wrong by a fifth of its distance from nominal.
        origin = 1.0 if fault.endswith("knee_pu") else 0.0
        wrong = origin + random.choice([0.8, 1.2]) * (getattr(declared, fault) - origin)
        actual = replace(declared, **{fault: float(wrong)})
    unit = SupportingUnit(actual, dispatch_s=draw(120, 600), holds_power=random.random() < 0.7)
    if random.random() < 0.7:
        unit = replace(
            unit,
            is_storage=False,
            power_pu=(draw(0, 1.1), draw(0.3, 1.1)),
            cloud_cover=draw(0.1, 0.7),
            cloud_depth=draw(0.3, 0.7),
            curtailed_pu=draw(0.3, 0.7) if random.random() < 0.25 else 1.0,
        )
    feeder = Feeder(
        frequency_rms_hz=draw(0.02, 0.04),
        voltage_rms_pu=draw(0.01, 0.025),
        voltage_mean_pu=draw(0.98, 1.01),
        wander_s=draw(20, 80),
        resistance_pu=draw(0.005, 0.04),
        reactance_pu=draw(0.02, 0.1),
    )
    return unit, feeder, declared, fault


def is_exercised(fault, unit, declared, signals):
    """Judged from the grid and the true settings alone."""
    for function in FUNCTIONS.values():
        x = signals.channels["frequency" if function.is_frequency else "voltage_magnitude"]
        for side in function.sides:
            if fault not in (function.name, function.response, side.knee, side.slope):
                continue
            if function.is_frequency and side.sign < 0 and not unit.is_storage:
                continue
            knees = [
                function.knee_of(side, getattr(s, side.knee)) for s in (declared, unit.settings)
            ]
            past = side.sign * (x - function.nominal(60)) - max(knees) > function.usual_knee / 4
            if past.sum() > EXERCISED_S * signals.rate_hz:
                return True
    return False


def fleet(arguments):
    counts, cases = defaultdict(Counter), []
    for seed in range(arguments.seed, arguments.seed + arguments.units):
        unit, feeder, declared, fault = random_unit(seed)
        signals = record_unit(unit, feeder, UNIT_S, seed=seed)
        der = replace(TERMINAL, nameplate=declared.nameplate, functions=BOTH_ON)
        assessor = assessed(signals, der)
        names = accused(assessor)
        changed = [one for one in assessor.assessments() if one.closed_at_ns]
        counts["All"].update(units=1, changed=int(bool(changed)))
        if fault is None:
            counts["Right"].update(units=1, accused=int(bool(names)))
        elif is_exercised(fault, unit, declared, signals):
            own = {fault, *(FUNCTIONS[fault].parameters if fault in FUNCTIONS else ())}
            kind = next((b[0].split(",")[0] for e, b in BOUNDS.items() if fault.endswith(e)), "Off")
            for group in (kind, "Exercised faults"):
                counts[group].update(units=1, accused=int(bool(names & own)))
            if not names & own:
                longer = assessed(record_unit(unit, feeder, 4 * UNIT_S, seed=seed), der)
                counts["Those missed, given four hours"].update(
                    units=1, accused=int(bool(accused(longer) & own))
                )
                if arguments.verbose:
                    print(seed, "missed", fault, unit.is_storage, present(assessor).get(fault))
        if arguments.verbose and (
            changed or (names and fault not in FUNCTIONS and names != {fault})
        ):
            print(seed, "fault", fault, "accused", names, "changed", changed)
        if fault not in FUNCTIONS:
            cases.append((present(assessor), unit.settings.nameplate))
    every = counts.pop("All")
    table(f"{arguments.units} random units, an hour each", "Units", "Count", "Accused")
    for group, count in sorted(counts.items()):
        row(group, count["units"], count["accused"])
    print(f"\nUnits with a change that did not happen: {every['changed']}")
    print_errors("Their settings", cases)


def cost(arguments):
    """A lively grid all day is the worst case."""
    hours = [record_unit(SupportingUnit(), Feeder(), 3600, seed=seed) for seed in range(24)]
    assessor = Assessor(TERMINAL, 0.02)

    def take_day(day):
        size = 0
        for hour, signals in enumerate(hours):
            start_ns = (24 * day + hour) * 3600 * NS_PER_S
            for evidence in evidence_of(TERMINAL, replace(signals, start_ns=start_ns)):
                assessor.take(evidence)
                assessor.present_settings()
                size += len(json.dumps(evidence.payload))
        return size

    began = time.process_time()
    size = take_day(0)
    segments = 86_400 * NS_PER_S // SEGMENT_NS
    print(f"\nA DER-day at 30 frames/s: {time.process_time() - began:.1f} CPU s")
    print(f"Statistics: {size / segments:.0f} bytes a segment")
    table("Memory", "Day", "Peak beside the input, MB", "State, kB")
    for day in range(1, 10):
        if day in (1, 9):
            tracemalloc.start()
        take_day(day)
        if tracemalloc.is_tracing():
            peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
            row(day + 1, peak_mb, len(json.dumps(assessor.state)) // 1000)
            tracemalloc.stop()
    changes = sum(bool(one.closed_at_ns) for one in assessor.assessments())
    print(f"\nChanges that did not happen: {changes}")


PARTS = {part.__name__: part for part in (recordings, opender, fleet, cost)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--units", type=int, default=200)
    parser.add_argument("--draws", type=int, default=20, help="Of noise or settings, for each row.")
    parser.add_argument("--seed", type=int, default=1000, help="The first seed.")
    parser.add_argument("--verbose", action="store_true", help="Name each unit that is misjudged.")
    arguments = parser.parse_args()
    for name in arguments.parts or PARTS:
        PARTS[name](arguments)


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # OpenDER warns of each droop above 5%
    with threadpool_limits(1):
        main()
