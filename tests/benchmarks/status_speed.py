"""`status` on 300 units from templates: `python -m tests.benchmarks.status_speed NEW_FOLDER`."""

import json
import resource
import sys
import time
from pathlib import Path
from statistics import median

import yaml

from tests.support.runs import pcsindy, simulated_fleet, start_pcsindy

SITES, UNITS_EACH, PAUSE_S = 30, 10, 20


def write_fleet(folder):
    """Every unit reads the same simulated converter."""
    path = simulated_fleet(folder, duration_s=15)
    [site] = yaml.safe_load(path.read_text())["microgrids"]
    unit = {key: value for key, value in site["ders"][0].items() if key != "name"}
    units = [{"names": [f"b{number}" for number in range(UNITS_EACH)], "template": "battery"}]
    document = {
        "methods": ["pcsindy"],
        "defaults": {"microgrid": {key: site[key] for key in ("nominal_frequency_hz", "sources")}},
        "templates": {"battery": unit, "village": {"ders": units}},
        "microgrids": [{"name": f"site-{n}", "template": "village"} for n in range(SITES)],
    }
    path.write_text(yaml.safe_dump(document, default_flow_style=None))
    return path


def ask(workspace):
    """Whether a run is active, and the seconds of wall and CPU time that the answer took."""

    def clocks():
        return time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before, process, after = clocks(), pcsindy("status", "-w", workspace, "--json"), clocks()
    answer = json.loads(process.stdout)
    assert sum(site["units"] for site in answer["microgrids"]) == SITES * UNITS_EACH
    assert answer["problems"] == []
    return answer["running"], after[0] - before[0], after[1] - before[1]


def main(folder):
    fleet, workspace, answers = write_fleet(folder / "archive"), folder / "workspace", []
    print(f"The fleet file has {len(fleet.read_text().splitlines())} lines.")
    with start_pcsindy("run", fleet, "-w", workspace, log=folder / "log") as run:
        run.wait_for((workspace / "status.json").exists)
        while run.process.poll() is None:
            answers.append(ask(workspace))
            time.sleep(PAUSE_S)
    assert run.process.returncode == 0, run.output
    answers += [ask(workspace) for _ in range(5)]
    for title, is_running in (("During the run", True), ("After it", False)):
        wall_s, cpu_s = zip(*(one[1:] for one in answers if one[0] == is_running), strict=True)
        print(
            f"{title}: median {median(wall_s):.2f} s, at most {max(wall_s):.2f} s of "
            f"{len(wall_s)}; {median(cpu_s):.2f} s of CPU"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
