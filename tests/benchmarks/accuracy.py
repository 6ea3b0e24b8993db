"""Error and coverage by noise, rate and channel set, beside STLSQ and PySINDy's best.

    python -m tests.benchmarks.accuracy [--windows 200] [--workers 2]

It prints the tables of docs/accuracy.md. PySINDy is tuned for each row on other seeds, knowing
their truth.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from pcsindy_core import simulation as sim
from pcsindy_core.devices import device_for
from pcsindy_core.estimators.stlsq import fit_stlsq
from pcsindy_core.metrics import norm_ratio
from tests.benchmarks import peers
from tests.support.estimation import (
    BUS,
    PARAMETERS,
    PROBED,
    UNPROBED,
    cases,
    large_events,
    scores_of,
    truth_of,
    without,
)

WINDOWS_PER_RUN = 10
# PySINDy's ensembles are slow, so it gets only the first runs.
PEER_RUNS = 5
FIRST_SEED, TUNING_SEED = 100, 9000


@dataclass(frozen=True)
class Row:
    label: str
    noise: str = "limit"
    rate_hz: int = 120
    options: dict = field(default_factory=dict)
    excitation: sim.Excitation = PROBED
    kinds: tuple = ("gfm", "gfl")
    events: bool = False
    random_settings: bool = False

    def cases(self, seed):
        microgrid = sim.paper_microgrid()
        if self.random_settings:
            microgrid = sim.with_random_settings(microgrid, seed)
        events = large_events(WINDOWS_PER_RUN, seed) if self.events else ()
        truth = truth_of(WINDOWS_PER_RUN, self.excitation, events, seed, microgrid)
        found = cases(truth, self.rate_hz, self.noise, seed, **self.options)
        return [case for case in found if case.der.kind in self.kinds]


def with_channels(label, channels, **fields):
    return Row(label, options={"channels": channels}, **fields)


def at_terminal(label, pmu_class, **fields):
    options = {"measured_at": "terminal", "pmu_class": pmu_class}
    return Row(label, "field", options=options, kinds=("gfm",), **fields)


ROWS = (
    *(Row("All channels", noise) for noise in ("limit", "field", "clean")),
    Row("Coloured noise", options={"noise_correlation": 0.8}),
    Row("Large events", events=True),
    Row("Random equipment", random_settings=True),
    Row("Quiet loads, no probing", "field", excitation=replace(UNPROBED, load_std_pu=0.001)),
    *(Row("All channels", rate_hz=rate_hz) for rate_hz in (25, 30, 50, 60, 100, 240)),
    with_channels("No ROCOF", without("rocof")),
    with_channels("No angle", without("angle")),
    with_channels("Angle only", without("rocof", "frequency")),
    with_channels(
        "No probing, no setpoint", without("power_setpoint"), excitation=UNPROBED, kinds=("gfm",)
    ),
    at_terminal("Terminal, P class", "P"),
    at_terminal("Terminal, M class", "M"),
    at_terminal("Terminal, no probing", "P", excitation=UNPROBED),
    with_channels("PLL angle and bus", ("angle", *BUS), noise="field", kinds=("gfl",)),
    with_channels("PLL frequency and bus", ("frequency", *BUS), noise="field", kinds=("gfl",)),
)


def stlsq_values(case):
    device = device_for(case.der)
    values = device.parameters_from_xi(fit_stlsq(device, case.windows, case.rate_hz))
    return [dict(zip(values, each, strict=True)) for each in zip(*values.values(), strict=True)]


def median_errors(fits):
    """Of (DER, values) pairs. A fit that gives no real value counts as infinitely wrong."""
    medians = {}
    for name in PARAMETERS:
        ratios = [
            got.get(name, np.nan) / der.nameplate[name]
            for der, got in fits
            if name in der.nameplate
        ]
        if np.isfinite(ratios).any():
            medians[name] = np.median(np.nan_to_num(np.abs(np.array(ratios) - 1), nan=np.inf))
    return medians


def median_norm_ratios(fits):
    by_der = {}
    for der, values in fits:
        device = device_for(der)
        by_der.setdefault(der.name, []).append(
            norm_ratio(device.xi(values), device.xi(der.nameplate))
        )
    return np.concatenate([np.nanmedian(ratios, axis=0) for ratios in by_der.values()])


def percent(share):
    return f"{100 * share:.2f}" if share < 0.1 else f"{100 * share:.0f}" if share < 10 else "∞"


def measure_row(row, runs):
    warnings.simplefilter("ignore")  # PySINDy warns of the columns' collinearity
    with threadpool_limits(1):
        found = [case for seed in range(runs) for case in row.cases(FIRST_SEED + seed)]
        verdicts = [(case.der, verdict) for case in found for verdict in case.fit()]
        examples = [
            (case.der, window)
            for seed in range(4)
            for case in row.cases(TUNING_SEED + seed)
            for window in case.each_window()[:3]
        ]
        tuning = peers.tune(examples, row.rate_hz)
        rivals = [
            median_errors([(case.der, values) for case in found for values in stlsq_values(case)]),
            median_errors(
                [
                    (case.der, peers.fit_best(case.der, window, row.rate_hz, tuning))
                    for case in found[: len(found) // runs * PEER_RUNS]
                    for window in case.each_window()
                ]
            ),
        ]
    cells = [row.label, row.noise, str(row.rate_hz)]
    scores = scores_of(verdicts)
    for name in PARAMETERS:
        score, ours = scores.get(name), "–"
        if score and score.given:
            share = f", in {len(score.errors)} of {score.windows}" if score.given < 1 else ""
            ours = f"**{percent(score.median_error)}** ({100 * score.coverage:.0f}{share})"
        theirs = (percent(errors[name]) if name in errors else "–" for errors in rivals)
        cells.append(f"{ours}<br>{' / '.join(theirs)}" if score else "")
    values = [(der, {n: e.value for n, e in one.parameters.items()}) for der, one in verdicts]
    biases = {name: score.bias for name, score in scores.items() if score.given}
    return f"| {' | '.join(cells)} |", median_norm_ratios(values), biases


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--windows", type=int, default=200, help="for each DER and row")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    print("| Case | Noise | Frames/s | Droop | Cut-off | Kp | Ki | PLL filter | Damping |")
    print("|---" * 9 + "|")
    measured = []
    with ProcessPoolExecutor(options.workers) as pool:
        for result in pool.map(partial(measure_row, runs=options.windows // WINDOWS_PER_RUN), ROWS):
            print(result[0], flush=True)
            measured.append(result)
    print("\nMedian norm ratios of the first row:", *(f"{x:.3f}" for x in measured[0][1]))
    print("Largest median signed error of each row:")
    for row, (_, _, biases) in zip(ROWS, measured, strict=True):
        name = max(biases, key=lambda name: abs(biases[name]))
        print(f"  {row.label}, {row.noise}, {row.rate_hz}: {name} {biases[name]:+.2%}")


if __name__ == "__main__":
    main()
