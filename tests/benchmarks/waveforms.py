"""Waveforms to phasors: CPU time and memory of reading six channels at 10 kHz, and the errors.

Run it as `python -m tests.benchmarks.waveforms`.
"""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from data_contracts.archive.finding import list_files
from data_contracts.archive.reading import read_measurements
from data_contracts.fleet import load_fleet
from tests.data_contracts.archive.test_waveforms import DER, steady_state_errors
from tests.support.archives import write_fleet
from tests.support.waveform_records import phasor_channels, waveforms, write_comtrade

RATE_HZ, NOMINAL_HZ = 10_000, 60
RATES_HZ = (1000, 1920, 4000, 7680, 10_000, 15_360)


def write_csv(path, table):
    stamps = pd.Timestamp("2024-03-15") + pd.to_timedelta(np.rint(1e6 * table.index), "us")
    columns = table.round(2).set_axis(stamps.as_unit("us").rename("Time")).reset_index()
    pyarrow.csv.write_csv(pa.table(columns), path)


WRITERS = {
    "binary.cfg": lambda path, table: write_comtrade(path, table, NOMINAL_HZ),
    "ascii.cfg": lambda path, table: write_comtrade(path, table, NOMINAL_HZ, binary=False),
    "samples.parquet": lambda path, table: table.round(2).to_parquet(path),
    "samples.csv": write_csv,
}


def read(fleet_path):
    """In a process of its own: the frames read, CPU seconds of all threads, and peak MB."""
    fleet = load_fleet(fleet_path)
    [microgrid] = fleet.microgrids
    [file] = list_files(fleet, microgrid)
    began = time.process_time()
    frames = sum(len(block.time_ns) for block in read_measurements(file, microgrid))
    status = Path("/proc/self/status").read_text()
    return frames, time.process_time() - began, int(status.split("VmHWM:")[1].split()[0]) / 1024


def measure(name, duration_s):
    with tempfile.TemporaryDirectory() as folder:
        WRITERS[name](Path(folder, name), waveforms(RATE_HZ, NOMINAL_HZ, duration_s))
        fleet = write_fleet(Path(folder), [{"path": name}], phasor_channels(), **DER)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            frames, cpu_s, peak_mb = pool.submit(read, fleet).result()
    assert frames == NOMINAL_HZ * duration_s - 3
    print(f"{name}, {duration_s} s: {duration_s / cpu_s:.0f} times real time, {peak_mb:.0f} MB")


def main():
    for name in WRITERS:
        measure(name, 200)
    measure("binary.cfg", 800)
    for phases in (3, 1):
        found = [steady_state_errors(rate, hz, phases) for rate in RATES_HZ for hz in (50, 60)]
        for case in found[0]:
            tve, hertz, rocof = np.max([each[case] for each in found], axis=0)
            print(
                f"{phases} phases, {case}: TVE {tve:.4%}, {1e3 * hertz:.2f} mHz, {rocof:.3f} Hz/s"
            )


if __name__ == "__main__":
    main()
