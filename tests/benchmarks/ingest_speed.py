"""The readers' speed and memory: `python -m tests.benchmarks.ingest_speed`.

Each reading runs in a process of its own, on all cores, and the best of three counts.
CPU time is given too, as it depends less on what else the machine is doing.
"""

import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import duckdb
import numpy as np

from data_contracts.archive.finding import list_files
from data_contracts.archive.reading import read_measurements
from data_contracts.fleet import load_fleet
from flows.cli.simulated_archive import RecordingPlan, Scenario, write_archive
from flows.runtime import scratch
from flows.runtime.parsing import FileJob, parse_files
from flows.warehouse.archive import measurements
from flows.warehouse.database.workspace import Workspace
from tests.support import archive_frames as frames
from tests.support import packet_captures as packets
from tests.support.archives import frame_times, write_fleet

HOUR_S, RATE_HZ = 3600, 120
QUIET = "SET enable_progress_bar = false"


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float


def only_file(fleet_path):
    fleet = load_fleet(fleet_path)
    [file] = list_files(fleet, fleet.microgrids[0])
    return file, fleet.microgrids[0]


def read(fleet_path):
    """Parsing, units and time repair."""
    assert sum(len(block.time_ns) for block in read_measurements(*only_file(fleet_path)))


def ingest(fleet_path):
    """As a run does it: also the hash, the Parquet file, and the commit to the warehouse."""
    file, microgrid = only_file(fleet_path)
    with tempfile.TemporaryDirectory() as folder:
        workspace, url = Workspace(Path(folder)), f"{folder}/frames.parquet"
        workspace.prepare()
        parse_files(microgrid, [FileJob(file, "")], url, last_attempt=True)
        with workspace.warehouse.write() as connection:
            stored = scratch.move_into(measurements.folder_of(connection), url)
            measurements.list_file(connection, stored, {0: 1})


def bare_read(fleet_path):
    duckdb.connect().execute(QUIET).read_csv(only_file(fleet_path)[0].url).to_arrow_table()


def bare_ingest(fleet_path):
    with tempfile.TemporaryDirectory() as folder, duckdb.connect(f"{folder}/db") as connection:
        connection.execute(QUIET).read_csv(only_file(fleet_path)[0].url).create("measurements")


def _best_of_three(function, fleet_path):
    wall_s, cpu_s = [], []
    for _ in range(3):
        began, used = time.perf_counter(), time.process_time()
        function(fleet_path)
        wall_s.append(time.perf_counter() - began)
        cpu_s.append(time.process_time() - used)
    return Cost(min(wall_s), min(cpu_s), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def apart(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def write_csv(folder, hours):
    plan = RecordingPlan(hours * HOUR_S, file_format="csv", file_s=hours * HOUR_S)
    return write_archive(folder / f"csv-{hours}", [Scenario("grid")], plan)


def write_capture(folder, in_packets):
    """An hour of four PMUs, each with six phasors and two analogs; all of one are mapped."""
    names = ("VA", "VB", "VC", "IA", "IB", "IC")
    pmus = [frames.Pmu(f"PMU{number}", phasors=names, analogs=("P", "Q")) for number in range(4)]
    random, turns = np.random.default_rng(0), np.exp(-2j * np.pi * np.arange(6) / 3)
    bodies = [
        b"".join(
            frames.pmu_block(pmu, random.normal(277, 1) * turns, random.normal(60, 0.01), [1, 0])
            for pmu in pmus
        )
        for _ in range(1000)
    ]
    times_ns = frame_times(HOUR_S * RATE_HZ, RATE_HZ)
    data = [frames.frame(0, bodies[index % 1000], at) for index, at in enumerate(times_ns)]
    content = b"".join([frames.configuration_frame(pmus, RATE_HZ), *data])
    if in_packets:
        content = packets.pcap(packets.tcp_stream(content, len(data[0])))
    (folder / "capture.bin").write_bytes(content)
    channels = {"frequency": {"column": "PMU0.frequency", "unit": "Hz"}}
    for phasor, unit in (("voltage", "V"), ("current", "A")):
        own = [f"PMU0.{name}" for name in names if name[0] == unit.replace("A", "I")]
        channels[f"{phasor}_magnitude"] = {"column": [f"{n}.magnitude" for n in own], "unit": unit}
        channels[f"{phasor}_angle"] = {"column": [f"{n}.angle" for n in own], "unit": "deg"}
    return write_fleet(folder, [{"path": "capture.bin"}], channels, base_voltage_kv=0.48)


def main(folder):
    for hours in (1, 4):
        fleet = apart(write_csv, folder, hours)
        print(f"CSV of {only_file(fleet)[0].size_bytes / 1e6:.0f} MB")
        for functions in ((read, bare_read), (ingest, bare_ingest)):
            ours, bare = (apart(_best_of_three, each, fleet) for each in functions)
            print(
                f"  {functions[0].__name__}: {ours.wall_s:.2f} s, {ours.wall_s / bare.wall_s:.2f} "
                f"times DuckDB's; CPU {ours.cpu_s:.2f} s, {ours.cpu_s / bare.cpu_s:.2f} times; "
                f"{ours.peak_mb:.0f} MB"
            )
    for name, in_packets in (("C37.118 frames", False), ("pcap, a packet a frame", True)):
        fleet = apart(write_capture, folder, in_packets)
        size_mb, cost = only_file(fleet)[0].size_bytes / 1e6, apart(_best_of_three, read, fleet)
        print(
            f"{name}, {size_mb:.0f} MB: {size_mb / cost.wall_s:.0f} MB/s, "
            f"{size_mb / cost.cpu_s:.0f} MB a CPU s, {cost.peak_mb:.0f} MB"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
