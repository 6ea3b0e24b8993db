"""A workspace of the release before the field estimator keeps its record, and goes on from it."""

import json
import lzma
import shutil
import tarfile
from pathlib import Path

import pandas as pd
import pytest

import pcsindy
from flows.runner import run_fleet
from flows.warehouse.database.workspace import Workspace
from tests.support import runs, small_island
from tests.support.commands import answer, invoke
from tests.support.runs import sql

MADE = Path(__file__).with_name("second_release")
ANSWERS = json.loads(lzma.decompress((MADE / "answers.json.xz").read_bytes()))
DRIFT, DEVIATION = (alert["alert_id"] for alert in ANSWERS["alerts"])


def unpacked(folder):
    with tarfile.open(MADE / "workspace.tar.xz") as packed:
        packed.extractall(folder, filter="data")
    (folder / "island").mkdir()
    return folder / "workspace"


@pytest.fixture(scope="module")
def upgraded(tmp_path_factory):
    """After a run with no new data. The archive has gone, so dropped measurements stay so."""
    folder = tmp_path_factory.mktemp("upgraded")
    with runs.shared_prefect(folder / "prefect"):
        yield folder, run_fleet(folder / "fleet.yaml", unpacked(folder))


def exported(workspace, table):
    return json.loads(invoke("export", table, "-w", workspace).stdout)


def states(workspace):
    return {alert["alert_id"]: alert["state"] for alert in exported(workspace, "alerts")}


def test_alerts_baselines_and_decisions_stand_and_nothing_is_announced(upgraded):
    folder, summary = upgraded
    workspace = folder / "workspace"
    assert summary.windows_computed > 100
    assert (summary.new_alerts, summary.open_alerts, summary.warnings) == ([], 2, [])
    released = ANSWERS["alerts"][0].keys() - {"message"}
    now, then = (
        [{name: row[name] for name in released} for row in rows]
        for rows in (exported(workspace, "alerts"), ANSWERS["alerts"])
    )
    assert now == then
    history, before = answer("baseline", "history", "-w", workspace), ANSWERS["history"]
    known = {row["parameter"] for row in before["baselines"]}
    assert [row for row in history["baselines"] if row["parameter"] in known] == before["baselines"]
    assert history["decisions"] == before["decisions"]


def test_assessments_still_cover_the_time_whose_measurements_were_dropped(upgraded):
    found = pcsindy.open_results(upgraded[0] / "workspace").assessments
    for old in ANSWERS["assessments"]:
        own = found[(found["der"] == old["der"]) & (found["parameter"] == old["parameter"])]
        apart_s = (own["span_start"] - pd.Timestamp(old["span_start"])).dt.total_seconds().abs()
        assert own["value"][apart_s <= 60].tolist() == [pytest.approx(old["value"], rel=0.05)], old


def test_new_data_end_an_alert_and_raise_only_their_own(upgraded, tmp_path, monkeypatch):
    monkeypatch.setattr("flows.fleet_flow.track", lambda *_, **__: None)
    monkeypatch.setattr("flows.fleet_flow.write_report", lambda *_, **__: None)
    shutil.copytree(upgraded[0], tmp_path, dirs_exist_ok=True, ignore=lambda *_: ["prefect"])
    fleet, workspace = tmp_path / "fleet.yaml", tmp_path / "workspace"
    droops = {0: 5, 720: 5.5, 1680: 5}, {0: 4}

    small_island.write_files(tmp_path, 1200, 1680, *droops)
    assert run_fleet(fleet, workspace).new_alerts == []
    assert states(workspace) == {DRIFT: "open", DEVIATION: "open"}

    invoke("baseline", "accept", "island", "pv", "--note", "4% is right", "-w", workspace)
    small_island.write_files(tmp_path, 1680, 2760, droops[0] | {2280: 4}, droops[1])
    [new] = run_fleet(fleet, workspace).new_alerts
    assert (new["der"], new["after"] / new["before"]) == ("battery", pytest.approx(0.8, abs=0.01))
    assert states(workspace) == {DRIFT: "ended", DEVIATION: "accepted", new["alert_id"]: "open"}


def test_the_migration_gives_codes_and_has_refused_files_read_again(tmp_path):
    workspace = Workspace(unpacked(tmp_path))
    with workspace.warehouse.write() as connection:
        connection.execute("UPDATE files SET status = 'rejected' WHERE url LIKE '%01080.parquet'")
    workspace.prepare()
    codes = sql(workspace.root, "SELECT DISTINCT der, reason_code FROM windows ORDER BY ALL")
    assert codes == [("battery", "segment_law"), ("pv", "pooled_only")]
    assert sql(workspace.root, "SELECT status FROM files WHERE reading_hash = ''") == [
        ("rejected",)
    ]
