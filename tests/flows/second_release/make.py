"""Made the files beside it. It runs only with the release 9656055 on PYTHONPATH."""

import json
import lzma
import os
import runpy
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

HERE, WORK = Path(__file__).parent, Path("/tmp/second-release")
ISLAND = runpy.run_path(str(HERE.parents[1] / "support/small_island.py"))
TABLES = ("windows", "alerts", "assessments")


def pcsindy(*arguments):
    return subprocess.check_output([sys.executable, "-P", "-m", "flows", *arguments], cwd=WORK)


def main():
    """The battery's droop rises after 12 of 20 minutes, and the PV's nameplate is wrong.

    Retention drops the first six minutes. Somebody pins a baseline of the PV.
    """
    shutil.rmtree(WORK, ignore_errors=True)
    os.environ.pop("PREFECT_API_URL", None)
    nameplate = {"over_droop_percent": 3, "under_droop_percent": 4}
    ISLAND["write_fleet"](WORK, nameplate, retention_days=780 / 86_400)
    ISLAND["write_files"](WORK, 0, 1200, {0: 5, 720: 5.5}, {0: 4})
    pcsindy("run", "fleet.yaml")
    period = "--start", "2026-01-05T00:00:00Z", "--end", "2026-01-05T00:10:00Z"
    pcsindy("baseline", "pin", "island", "pv", *period, "--parameter", "under_droop_percent")
    answers = {table: json.loads(pcsindy("export", table)) for table in TABLES}
    answers["history"] = json.loads(pcsindy("baseline", "history", "--json"))
    (HERE / "answers.json.xz").write_bytes(lzma.compress(json.dumps(answers).encode()))
    with tarfile.open(HERE / "workspace.tar.xz", "w:xz") as packed:
        packed.add(WORK / "fleet.yaml", "fleet.yaml")
        for name in ("warehouse.duckdb", "measurements", "checkpoints"):
            packed.add(WORK / "workspace" / name, f"workspace/{name}")


if __name__ == "__main__":
    main()
