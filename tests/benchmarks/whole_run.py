"""Times whole `pcsindy run` commands, beside those of the previous release.

    python -m tests.benchmarks.whole_run [PART ...] [--microgrids N] [--alone] [--keep FOLDER]

All parts take an hour or more. Run it on Linux in a clone, with nothing else running.
"""

import argparse
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from functools import cache
from pathlib import Path
from statistics import median

import pandas as pd
import yaml

from flows.cli.simulated_archive import FLEET_FILE, RecordingPlan, Scenario, write_archive
from flows.runner import run_fleet
from flows.runtime.environment import configure_logging, set_default_environment
from tests.benchmarks.measuring import measure
from tests.support.runs import shared_prefect

PREVIOUS_RELEASE = "9656055"
PACKAGES = ("flows", "pcsindy", "data_contracts", "pcsindy_core")
HOUR_S, FILE_S = 3600, 120
HOURS, ROUNDS = 3, 3
FILES_PER_HOUR = HOUR_S // FILE_S
WITHOUT_INTUITIVE = ["pcsindy", "pcsindy-stlsq"]


class Bench:
    """Fleets whose microgrids all read one simulated hour of the 4-bus case, repeated at need."""

    def __init__(self, folder, microgrids, alone=False):
        self.folder, self.microgrids, self.alone = folder, microgrids, alone
        self.hour = folder / "hour"
        if not (self.hour / FLEET_FILE).exists():
            plan = RecordingPlan(duration_s=HOUR_S, file_s=FILE_S)
            write_archive(self.hour, [Scenario("grid")], plan)

    def versions(self):
        previous = {} if self.alone else {PREVIOUS_RELEASE: release(self.folder, PREVIOUS_RELEASE)}
        return previous | {"today": None}

    def fleet(self, microgrids, files, **settings):
        """A new fleet file with so many files of two minutes, and the place for its workspace."""
        case = self.folder / "case"
        shutil.rmtree(case, ignore_errors=True)
        (case / "grid").mkdir(parents=True)
        document = yaml.safe_load((self.hour / FLEET_FILE).read_text()) | settings
        [grid] = document["microgrids"]
        document["microgrids"] = [grid | {"name": f"grid-{n}"} for n in range(microgrids)]
        (case / FLEET_FILE).write_text(yaml.safe_dump(document))
        self.add(files)
        return case / FLEET_FILE, case / "workspace"

    def add(self, files):
        recorded, target = sorted(self.hour.glob("grid/*")), self.folder / "case/grid"
        first = len(os.listdir(target))  # noqa: PTH208
        for number in range(first, first + files):
            hours, place = divmod(number, FILES_PER_HOUR)
            frames = pd.read_parquet(recorded[place])
            frames["time"] += pd.Timedelta(hours=hours)
            frames.to_parquet(target / f"{number:05}.parquet", use_dictionary=False)


@cache
def release(folder, commit):
    """The folder of that commit's code. It is compiled, and so is today's."""
    packed = subprocess.check_output(["git", "archive", commit], cwd=Path(__file__).parents[2])
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder / commit, filter="data")
    for root in (folder / commit, Path(__file__).parents[2]):
        subprocess.run([sys.executable, "-m", "compileall", "-q", *PACKAGES], cwd=root, check=True)
    return folder / commit


def scheduled(bench):
    """Two new minutes for each microgrid, with all methods, and then a run with nothing new."""
    fleet, workspace = bench.fleet(bench.microgrids or 40, files=2)
    versions = bench.versions()
    busy_s, idle_s = ({name: [] for name in versions} for _ in range(2))
    for name, code in versions.items():
        measure(fleet, workspace.with_name(name), code=code)
    # In turn, since a shared machine's speed drifts within minutes.
    for _ in range(ROUNDS):
        bench.add(1)
        for name, code in versions.items():
            busy, idle = (measure(fleet, workspace.with_name(name), code=code) for _ in range(2))
            busy_s[name].append(busy.cpu_s)
            idle_s[name].append(idle.cpu_s)
            print(f"{name}: {busy}, with nothing new {idle}")
    for title, costs_s in (("With new data", busy_s), ("With nothing new", idle_s)):
        medians_s = [median(each) for each in costs_s.values()]
        print(f"{title}: {medians_s[-1]:.1f} CPU s, a share of {medians_s[-1] / medians_s[0]:.2f}")


def history(bench):
    """A scheduled and an idle run after 100 earlier runs and after one, in turn in this process."""
    fleet, old = bench.fleet(bench.microgrids or 1, files=0)
    start = fleet.with_name("young.yaml")

    def cpu_s(workspace):
        began = time.process_time()
        assert not run_fleet(start if workspace != old else fleet, workspace).warnings
        return time.process_time() - began

    set_default_environment()
    configure_logging(verbose=False)
    with shared_prefect(bench.folder / "prefect"):
        for _ in range(100):
            bench.add(1)
            cpu_s(old)
        after_many, after_one = [], []
        for number in range(100, 105):
            bench.add(1)
            after_many.append((cpu_s(old), cpu_s(old)))
            young = old.with_name(f"young-{number}")
            for files in (f"{number - 1:05}", f"{number:05}"):
                start.write_text(fleet.read_text().replace("grid/*", f"grid/{files}"))
                spent_s = (cpu_s(young), cpu_s(young))
            after_one.append(spent_s)
    for place, title in enumerate(("With new data", "With nothing new")):
        many_s, one_s = (median(each[place] for each in runs) for runs in (after_many, after_one))
        print(f"{title}: {many_s:.2f} CPU s after 100 runs, {one_s:.2f} after one")


def coordinator(bench):
    """Hour after hour for each microgrid, on two Dask workers, with start-up."""
    count = bench.microgrids or 10
    for name, code in bench.versions().items():
        case = (*bench.fleet(count, files=1, methods=WITHOUT_INTUITIVE), "--workers", 2)
        measure(*case, code=code)
        # MLflow's series are dense in the first hour, and then thin out.
        for hour in range(1, HOURS + 1):
            bench.add(FILES_PER_HOUR)
            busy = measure(*case, code=code)
            own_s = busy.coordinator_cpu_s / count
            workers_s = busy.cpu_s / count - own_s
            print(f"{name}, hour {hour}: coordinator {own_s:.2f}, workers {workers_s:.2f} CPU s")
    for part in ("measurements", "warehouse.duckdb", "checkpoints", "results", "mlflow"):
        path = case[1] / part
        size_mb = sum(each.stat().st_size for each in (path, *path.rglob("*"))) / 1e6
        print(f"  {part}: {size_mb / count / HOURS:.1f} MB a microgrid-hour")


def workers(bench):
    """An hour for each microgrid with all methods, into a new workspace, start-up included."""
    count = bench.microgrids or 10
    for name, code in bench.versions().items():
        ratios = []
        # A shared machine's speed drifts within minutes.
        for _ in range(ROUNDS):
            one = measure(*bench.fleet(count, FILES_PER_HOUR), code=code, cores=1)
            two = measure(*bench.fleet(count, FILES_PER_HOUR), "--workers", 2, code=code, cores=2)
            ratios.append(one.wall_s / two.wall_s)
            print(f"{name}: one core {one}, two workers {two}: {ratios[-1]:.2f}×")
        print(f"{name}: the median is {median(ratios):.2f}×")


def growth(bench):
    """One microgrid's hour, and its ten hours."""
    for name, code in bench.versions().items():
        small, large = (
            measure(*bench.fleet(1, hours * FILES_PER_HOUR, methods=WITHOUT_INTUITIVE), code=code)
            for hours in (1, 10)
        )
        print(f"{name}: {small}, then {large}: {large.peak_mb / small.peak_mb:.2f}× the memory")


PARTS = {part.__name__: part for part in (scheduled, history, coordinator, workers, growth)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--microgrids", type=int, help="instead of each part's own number")
    parser.add_argument("--alone", action="store_true", help="without the previous release")
    parser.add_argument("--keep", type=Path, help="keep the recording in this folder, for reuse")
    arguments = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as temporary:
        folder = (arguments.keep or Path(temporary)).absolute()
        bench = Bench(folder, arguments.microgrids, arguments.alone)
        for part in map(PARTS.get, arguments.parts or PARTS):
            print(f"{part.__name__}: {part.__doc__}")
            part(bench)
