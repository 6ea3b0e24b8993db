"""The whole API, from a Prefect project that has its own `flows` and `data_contracts`."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import httpx
import pandas as pd
import pytest

import pcsindy
from tests.support import runs
from tests.support.commands import invoke

# Written by the first release, for a simulated microgrid with the DERs gfm1 and gfl2.
FIRST_RELEASE_MODEL = Path(__file__).with_name("first_release_model")
THEIR_FLOW = """
import json, sys
import mlflow, pandas as pd
from prefect import flow, task
import pcsindy
from data_contracts.errors import OWNER
from flows.drift import OWNER as FLOWS_OWNER

@flow
def nightly(fleet, workspace):
    return task(pcsindy.run)(fleet, workspace)

fleet, workspace, store, first_release_model = sys.argv[1:]
in_memory, done = pcsindy.identify(fleet), nightly(fleet, workspace)
for table in ("assessments", "verdicts", "estimates", "windows", "settings"):
    expected = getattr(in_memory, table)
    assert len(expected)
    pd.testing.assert_frame_equal(getattr(done.results, table), expected, rtol=1e-7)

mlflow.set_tracking_uri(store)
archive = pd.read_parquet("archive/north/20260105T000000Z.parquet")
errors_hz = [
    (mlflow.pyfunc.load_model(uri).predict(archive) - archive)["gfm1.frequency"].std()
    for uri in ("models:/pcsindy-north@baseline", first_release_model)
]
found = [OWNER, FLOWS_OWNER, done.files_read, done.problems, done.warnings, errors_hz]
open("found.json", "w").write(json.dumps(found))
"""


def add_packages(folder, regular=True):
    for package, module in (("flows", "drift"), ("data_contracts", "errors")):
        (folder / package).mkdir()
        for name in (module, "own", "__init__") if regular else ("own",):
            (folder / package / f"{name}.py").write_text("OWNER = 'team'\n")


def python(folder, *arguments, **variables):
    path = os.pathsep.join([str(folder), os.environ.get("PYTHONPATH", "")])
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("PREFECT", "MLFLOW_TR"))}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        env=inherited | {"PYTHONPATH": path} | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    add_packages(folder)
    (folder / "flows" / "nightly.py").write_text(THEIR_FLOW)
    fleet = runs.simulated_fleet(
        folder / "archive", duration_s=60, file_s=60, drift={"baseline_windows": 3}
    )
    workspace = folder / "workspace"
    arguments = (fleet, workspace, f"sqlite:///{workspace}/mlflow/mlflow.db", FIRST_RELEASE_MODEL)
    with runs.shared_prefect(folder / "prefect") as api:
        home = str(folder / "prefect")
        python(folder, "-m", "flows.nightly", *arguments, PREFECT_API_URL=api, PREFECT_HOME=home)
        yield SimpleNamespace(**locals())


def test_their_flow_runs_the_job_and_loads_new_and_old_models(project):
    *found, errors_hz = json.loads((project.folder / "found.json").read_text())
    assert found == ["team", "team", 1, [], []]
    assert errors_hz == [pytest.approx(0, abs=0.002)] * 2


def test_the_job_is_a_subflow_of_theirs(project):
    def get(path):
        return httpx.get(f"{project.api}/{path}", timeout=60).json()

    [(flow_run_id,)] = runs.sql(project.workspace, "SELECT prefect_flow_run_id FROM runs")
    names = []
    while flow_run_id:
        flow_run = get(f"flow_runs/{flow_run_id}")
        assert flow_run["state_type"] == "COMPLETED"
        names.append(get(f"flows/{flow_run['flow_id']}")["name"])
        link = flow_run["parent_task_run_id"]
        flow_run_id = link and get(f"task_runs/{link}")["flow_run_id"]
    assert names == ["pcsindy", "nightly"]


def test_results_are_read_in_part(project):
    results = pcsindy.open_results(project.workspace)
    period = {"start": "2026-01-05T01:00:10+01:00", "end": pd.Timestamp("2026-01-05 00:00:30")}
    windows = results.read("windows", microgrid="north", der="gfm1", **period)
    assert windows["window_start"].dt.second.tolist() == [10, 20]
    assert len(results.read("assessments", **period)) == len(results.assessments) > 0
    assert results.read("assessments", start="2026-01-06").empty
    with pytest.raises(pcsindy.UsageError, match=r"no table 'window'; it has .*windows"):
        results.read("window")


def test_a_workspace_that_has_published_nothing_does_so_when_opened(project, tmp_path):
    shutil.copy(project.workspace / "warehouse.duckdb", tmp_path)
    exported = json.loads(invoke("export", "estimates", "-w", tmp_path).stdout)
    values = pcsindy.open_results(tmp_path).estimates["value"]
    assert values.tolist() == [row["value"] for row in exported]


def test_a_mistake_in_the_job_is_raised_in_the_caller(tmp_path):
    with pytest.raises(pcsindy.UsageError, match=r"absent\.yaml"):
        pcsindy.run(tmp_path / "absent.yaml", tmp_path / "workspace")


def test_the_command_and_the_loader_start_beside_their_packages(tmp_path):
    add_packages(tmp_path)
    assert python(tmp_path, "-m", "pcsindy", "--version").startswith("pcsindy ")
    python(tmp_path, "-c", "import pcsindy.mlflow_model, data_contracts.errors as e; e.OWNER")


@pytest.mark.parametrize(
    "files",
    [
        ["flows/__init__.py"],
        ["flows/__init__.py", "flows/drift.py"],
        ["flows/__init__.py", "flows/drift/__init__.py"],
        ["flows/drift.py"],
        ["flows.py"],
    ],
    ids=" and ".join,
)
def test_a_first_release_model_loads_there_without_importing_pcsindy(tmp_path, files):
    for name in files:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("OWNER = 'team'\n")
    theirs = files[-1].removesuffix(".py").removesuffix("/__init__").replace("/", ".")
    finder = Path(pcsindy.__file__).parent / "_startup/_pcsindy_first_loader.py"
    # The source is run as the .pth file would, since the installed copy may be older.
    code = f"""
exec(open({str(finder)!r}).read(), {{}})
import mlflow.pyfunc
model = mlflow.pyfunc.load_model({str(FIRST_RELEASE_MODEL)!r})
from {theirs} import OWNER
print(OWNER, type(model._model_impl).__name__)
"""
    assert python(tmp_path, "-c", code) == "team BaselineModel\n"


def test_their_folders_need_no_init_file(tmp_path):
    add_packages(tmp_path, regular=False)
    code = "import pcsindy, flows.own as a, data_contracts.own as b; print(a.OWNER, b.OWNER)"
    assert python(tmp_path, "-c", code) == "team team\n"
