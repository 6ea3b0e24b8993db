"""Made the files beside it. It runs only with the release dc1174e on PYTHONPATH."""

import json
import lzma
import os
import runpy
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

HERE, WORK = Path(__file__).parent, Path("/tmp/third-release")
ISLAND = runpy.run_path(str(HERE.parents[1] / "support/small_island.py"))


def pcsindy(*arguments):
    return subprocess.check_output([sys.executable, "-P", "-m", "flows", *arguments], cwd=WORK)


def main():
    """Both units are retuned after 6 of 14 minutes, and retention drops the first four.

    That release raised an alert for each of the PV's two droops. Somebody accepts one of them.
    """
    shutil.rmtree(WORK, ignore_errors=True)
    os.environ.pop("PREFECT_API_URL", None)
    ISLAND["write_fleet"](WORK, retention_days=540 / 86_400)
    ISLAND["write_files"](WORK, 0, 840, {0: 5, 360: 5.5}, {0: 4, 360: 3})
    pcsindy("run", "fleet.yaml")
    pcsindy(
        "baseline", "accept", "island", "pv", "--parameter=under_droop_percent", "--note=Order 7"
    )
    answers = {table: json.loads(pcsindy("export", table)) for table in ("alerts", "assessments")}
    answers["history"] = json.loads(pcsindy("baseline", "history", "--json"))
    (HERE / "answers.json.xz").write_bytes(lzma.compress(json.dumps(answers).encode()))
    with tarfile.open(HERE / "workspace.tar.xz", "w:xz") as packed:
        packed.add(WORK / "fleet.yaml", "fleet.yaml")
        for name in ("warehouse.duckdb", "measurements", "checkpoints"):
            packed.add(WORK / "workspace" / name, f"workspace/{name}")


if __name__ == "__main__":
    main()
