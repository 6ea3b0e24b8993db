"""CPU time of the contracts: `python -m tests.benchmarks.contracts_speed`.

Four DERs at 120 frames/s, judged by Great Expectations and written to Data Docs, as in a run.
"""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from data_contracts.archive.measurements import Recording
from data_contracts.contracts import project, validation
from data_contracts.fleet.contracts_section import Contracts
from pcsindy_core.signals import NS_PER_S, WindowPlan
from pcsindy_core.simulation import measure, paper_microgrid, simulate

FIVE = [
    ("expect_column_values_to_be_between", {"min_value": 59, "max_value": 61}),
    ("expect_column_values_to_not_be_null", {"mostly": 0.99}),
    ("expect_column_mean_to_be_between", {"min_value": 59.5, "max_value": 60.5}),
    ("expect_column_stdev_to_be_between", {"max_value": 1}),
    ("expect_column_median_to_be_between", {"min_value": 59.5}),
]
OWN = Contracts(
    expectations=[{"type": name, "kwargs": {"column": "frequency"} | more} for name, more in FIVE]
)


def cpu_s(ders, minute, minutes, own):
    recordings = {
        name: Recording(
            replace(one, channels={n: np.tile(v, minutes) for n, v in one.channels.items()}),
            np.empty(0, np.int64),
        )
        for name, one in minute.items()
    }
    plan = WindowPlan(np.arange(6 * minutes) * 10 * NS_PER_S, 10, 3)
    times_s = []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(7):
            began = time.process_time()
            checked = validation.validate("m", ders, recordings, plan, dict.fromkeys(minute, own))
            project.store_runs(Path(folder), [checked.suite_run])
            times_s.append(time.process_time() - began)
    assert checked.failures.empty
    return np.median(times_s)


def main():
    truth = simulate(paper_microgrid(), 60, seed=1)
    ders, minute = truth.microgrid.ders(), measure(truth, noise="field")
    print("| Minutes judged | Built-in rules | With five expectations on each DER |\n|---|---|---|")
    for minutes in (2, 60):
        plain_s, own_s = (cpu_s(ders, minute, minutes, own) for own in (Contracts(), OWN))
        print(f"| {minutes} | {plain_s:.2f} s | {own_s:.2f} s |")


if __name__ == "__main__":
    main()
