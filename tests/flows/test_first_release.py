"""A workspace and a deployment that the first release made go on working."""

import json
import lzma
import shutil
from pathlib import Path

import pandas as pd
import pytest

from flows.runner import run_fleet
from tests.support import runs
from tests.support.commands import answer, invoke
from tests.support.runs import editing, sql

MADE = Path(__file__).with_name("first_release")
ANSWERS = json.loads(lzma.decompress((MADE / "answers.json.xz").read_bytes()))
DROOPS = (
    "SELECT round(epoch(span_start - TIMESTAMP '2026-01-05')), value FROM assessments "
    "WHERE parameter = 'droop_percent' ORDER BY 1"
)
TRUE_DROOPS = [(0, pytest.approx(5, rel=0.01)), (120, pytest.approx(5.5, rel=0.01))]


@pytest.fixture(scope="module")
def prefect(tmp_path_factory):
    with runs.shared_prefect(tmp_path_factory.mktemp("prefect")):
        yield


@pytest.fixture
def workspace(tmp_path):
    root = tmp_path / "workspace"
    root.mkdir()
    content = lzma.decompress((MADE / "warehouse.duckdb.xz").read_bytes())
    (root / "warehouse.duckdb").write_bytes(content)
    return root


@pytest.fixture
def fleet(tmp_path):
    return shutil.copytree(MADE / "archive", tmp_path / "archive") / "fleet.yaml"


def exported(workspace, table):
    return json.loads(invoke("export", table, "-w", workspace).stdout)


def test_it_opens_whole(workspace):
    for table in ("windows", "estimates", "coefficients", "metrics", "alerts"):
        released = list(ANSWERS[table][0])
        rows = [{name: row[name] for name in released} for row in exported(workspace, table)]
        assert rows == ANSWERS[table]
    assert answer("baseline", "history", "-w", workspace) == ANSWERS["history"]
    query = "SELECT count(frequency) AS frames FROM measurements"
    counted = invoke("query", query, "-w", workspace, "--format", "json").stdout
    assert json.loads(counted) == [{"frames": 240 * 30}]
    assert "gfm1" in Path(invoke("report", "-w", workspace).stdout.strip()).read_text()


def test_its_measurements_are_assessed_though_the_archive_has_gone(prefect, workspace, fleet):
    shutil.rmtree(fleet.with_name("north"))
    summary = run_fleet(fleet, workspace)
    assert (summary.files_read, summary.warnings, summary.new_alerts) == (0, [], [])
    assert sql(workspace, DROOPS) == TRUE_DROOPS
    [alert], [before] = exported(workspace, "alerts"), ANSWERS["alerts"]
    assert (alert["alert_id"], alert["state"]) == (before["alert_id"], "accepted")
    published = pd.read_parquet(workspace / "results/assessments")
    assert len(published) == len(exported(workspace, "assessments"))


def test_its_deployment_runs_and_gains_reactive_power(prefect, workspace, fleet):
    from jsonschema import validate
    from prefect.flows import load_flow_from_entrypoint

    deployment = json.loads((MADE / "deployment.json").read_text())
    flow = load_flow_from_entrypoint(deployment["entrypoint"])
    parameters = deployment["parameters"] | {"fleet": str(fleet), "workspace": str(workspace)}
    validate(parameters, flow.parameters.model_dump_for_openapi())
    with editing(fleet) as document:
        channels = document["microgrids"][0]["ders"][0]["channels"]
        channels["reactive_power"] = {"column": "q", "unit": "pu"}
    assert flow(**parameters, return_state=True).name == "Completed"
    held = sql(workspace, "SELECT count(*), avg(reactive_power) FROM measurements")
    assert held == [(240 * 30, pytest.approx(0.2, abs=1e-3))]
    assert sql(workspace, DROOPS) == TRUE_DROOPS
