"""The report of a large fleet: `python -m tests.benchmarks.report_speed DEMO_WORKSPACE SCRATCH`.

Takes the workspace of `pcsindy demo`, and leaves the reports in the new folder SCRATCH.
"""

import shutil
import sys
import time
from pathlib import Path
from statistics import median

from playwright.sync_api import sync_playwright

from flows.report import write_report
from flows.warehouse.database.workspace import Workspace
from tests.support.stretched_fleet import DERS_EACH, add_two_minutes, copy_warehouse, segment

DEMO_S, STEP_S = 600, 10
# Microgrids, and the seconds of history before the demo's ten minutes.
CASES = ((40, 0), (40, 4 * 3600), (1, 0), (1, 30 * 86_400))
RUNS = 3


def cpu_s(workspace):
    began = time.process_time()
    write_report(workspace)
    return time.process_time() - began


def opening_s(index):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        began = time.perf_counter()
        page.goto(index.as_uri())
        return time.perf_counter() - began


def main(demo, scratch):
    print("| Microgrids | DER-windows | From nothing | Two new minutes | None changed ", end="")
    print("| Fleet page | Opens in |\n|---|---|---|---|---|---|---|")
    for count, history_s in CASES:
        workspace = copy_warehouse(Workspace(demo), scratch / f"{count}-{history_s}")
        names = [f"site-{number:03}" for number in range(count)]
        segment(workspace, names, history_s, STEP_S)
        first_s, scheduled_s = cpu_s(workspace), []
        for _ in range(RUNS):
            add_two_minutes(workspace, names)
            scheduled_s.append(cpu_s(workspace))
        index = workspace.report_dir / "index.html"
        print(
            f"| {count} | {DERS_EACH * count * (DEMO_S + history_s) // STEP_S:,} | {first_s:.1f} s "
            f"| {median(scheduled_s):.2f} s | {cpu_s(workspace):.2f} s "
            f"| {index.stat().st_size / 1e6:.1f} MB | {opening_s(index):.1f} s |"
        )


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
