"""The CPU time of `pcsindy identify`, beside an earlier release's on the same files.

    python -m tests.benchmarks.identify_speed [PART ...] [--hours H] [--repeats 2] [--keep FOLDER]

It prints the table of docs/performance.md. Times are of the whole command, start-up included.
The parts are terminal, easy, forming and mixed. The last two are 12 DER-hours at 30 frames/s.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from flows.cli.simulated_archive import FLEET_FILE, RecordingPlan, Scenario, write_archive
from pcsindy_core import simulation as sim
from pcsindy_core.simulation.grid_support import SupportSettings
from pcsindy_core.simulation.scenarios import SiteScenario, SupportScenario
from tests.benchmarks.whole_run import release

# Those that the first release knows.
CHANNELS = {
    "voltage_angle": "rad",
    "voltage_magnitude": "pu",
    "frequency": "Hz",
    "active_power": "pu",
}
SITES = {"island": sim.restored_island(), "diesel": sim.diesel(), "grid": sim.stiff_grid()}
FIRST_RELEASE, SECOND_RELEASE = "b6b93c6", "9656055"


def write_terminal(folder, duration_s):
    folder.mkdir(parents=True)
    microgrids = []
    for name, site in SITES.items():
        signals = site.record(duration_s, channels=CHANNELS).signals
        since = pd.to_timedelta(np.arange(signals.frame_count) / signals.rate_hz, "s")
        frames = pd.DataFrame({"time": pd.Timestamp("2026-01-05") + since, **signals.channels})
        frames.to_parquet(folder / f"{name}.parquet")
        der = {"name": "unit", "kind": "gfm", "measured_at": "terminal"}
        der["channels"] = {key: {"column": key, "unit": unit} for key, unit in CHANNELS.items()}
        sources = [{"path": f"{name}.parquet"}]
        microgrids.append(
            {"name": name, "nominal_frequency_hz": 60, "sources": sources, "ders": [der]}
        )
    (folder / FLEET_FILE).write_text(yaml.safe_dump({"microgrids": microgrids}))


def write_easy(folder, duration_s):
    write_archive(folder, [Scenario("grid")], RecordingPlan(duration_s=duration_s, file_s=600))


def write_mixed(folder, duration_s):
    """Two grid-forming converters, two machines and two units with grid support."""
    sites = SITES | {"turbine": sim.genset("gas_turbine")}
    scenarios = [
        *(SiteScenario(name, site) for name, site in sites.items()),
        SupportScenario("support"),
        SupportScenario("steep-support", SupportSettings(over_droop_percent=3.0)),
    ]
    write_archive(folder, scenarios, RecordingPlan(duration_s=duration_s))


def cpu_s(fleet, code):
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "flows", "identify", fleet]
    environment = os.environ | threads | {"PYTHONPATH": str(code)}
    subprocess.run(command, cwd=code, env=environment, check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


# Each part's writer, its DERs' hours, the commit to compare with, and the choices of methods.
ALL_METHODS = {"all": {}}
EITHER = ALL_METHODS | {"`pcsindy`": {"methods": ["pcsindy"]}}
PARTS = {
    "terminal": (write_terminal, 1, FIRST_RELEASE, EITHER),
    "easy": (write_easy, 1, FIRST_RELEASE, EITHER),
    "forming": (write_terminal, 4, SECOND_RELEASE, ALL_METHODS),
    "mixed": (write_mixed, 2, SECOND_RELEASE, ALL_METHODS),
}


def compare(folder, options):
    today = Path(__file__).parents[2]
    print("| Data | Methods | Commit | Its time | Today | Share |\n|---|---|---|---|---|---|")
    for name in options.parts:
        write, hours, commit, choices = PARTS[name]
        duration_s = round(3600 * (options.hours or hours))
        data, codes = folder / f"{name}-{duration_s}", (release(folder, commit), today)
        if not data.exists():
            write(data, duration_s)
        document = yaml.safe_load((data / FLEET_FILE).read_text())
        for label, settings in choices.items():
            fleet = data / "timed.yaml"
            fleet.write_text(yaml.safe_dump(document | settings))
            times_s = [[cpu_s(fleet, code) for code in codes] for _ in range(options.repeats)]
            old_s, new_s = np.min(times_s, axis=0)
            cells = f"{old_s:.1f} s | {new_s:.1f} s | {new_s / old_s:.2f}"
            print(f"| {name} | {label} | {commit} | {cells} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--hours", type=float, help="for each DER, instead of the part's own")
    parser.add_argument("--repeats", type=int, default=2, help="the least time counts")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep and reuse the data")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        compare((options.keep or Path(scratch)).resolve(), options)


if __name__ == "__main__":
    main()
