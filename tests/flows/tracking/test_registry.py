"""The registered baseline: its versions, its values, and whose it is."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

from data_contracts.fleet import Fleet
from flows.cli.baseline_decisions import accept
from flows.tracking.catching_up import catch_up
from flows.tracking.mlflow_store import open_tracking
from flows.tracking.registry import model_name
from flows.warehouse.database.workspace import Workspace
from flows.warehouse.mlflow.progress import read_progress
from tests.support.drift_workspace import (
    CUTOFF,
    DROOP,
    DriftWorkspace,
    fleet_of,
    results_of,
    steps,
)
from tests.support.mlflow_stores import assess, publish
from tests.support.runs import mlflow_runs

STEP = results_of(steps((1, 20), (1.1, 40)))
QUIET = {"windows": results_of(np.ones(60), status="unexcited")["windows"]}
NAME = "pcsindy-harbour"


def registered(client, name=NAME):
    """The version's number, and by parameter its value and law."""
    version = client.get_model_version_by_alias(name, "baseline")
    text = Path(version.source.removeprefix("file://"), "baseline.json").read_text()
    rows = json.loads(text)["baselines"]
    return int(version.version), {r["parameter"]: (round(r["value"], 1), r["law"]) for r in rows}


def test_the_alias_follows_the_baseline(workspace):
    microgrid = "../north: 'a'@b"
    workspace.fleet, name = fleet_of(microgrid=microgrid), model_name(microgrid)
    publish(workspace.run(STEP, range(30)))
    client = publish(workspace.run(STEP, range(30, 60)))
    assert registered(client, name) == (1, {CUTOFF: (30.0, None), DROOP: (20.0, None)})

    accept(workspace, microgrid, "gfm1", None, "work order 17")
    with (
        workspace.warehouse.write() as connection
    ):  # as after a kill before the progress was recorded
        connection.execute("DELETE FROM drift_publications; DELETE FROM mlflow_progress")
    publish(workspace)
    assert registered(client, name) == (2, {CUTOFF: (30.0, None), DROOP: (22.0, None)})
    assert "work order 17" in client.get_model_version(name, "2").description


def test_a_baseline_gains_the_law_and_the_other_settings_of_its_time(workspace):
    rows = [
        (DROOP, 0, 20, 20.2, 0.1, "restored"),
        ("droop_percent", 0, 20, 5.36, 0.1, "restored"),
        ("restoration_s", 0, 20, 7.0, 0.1, "restored"),
        (DROOP, 20, 60, 22.0, 0.1, "led"),
        ("lead_s", 20, 60, 0.3, 0.01, "led"),
        ("qv_droop_percent", 30, 60, 4.0, 0.1, "voltage droop"),
    ]
    assert registered(publish(assess(workspace.run(STEP), *rows)))[1] == {
        CUTOFF: (30.0, None),
        DROOP: (20.0, "restored"),
        "restoration_s": (7.0, "restored"),
        "qv_droop_percent": (4.0, "voltage droop"),
    }


def test_a_unit_whose_windows_give_nothing_gets_its_first_assessments(workspace):
    def after(*rows):
        return registered(publish(assess(workspace, *((DROOP, *row, "droop") for row in rows))))

    workspace.run(QUIET)
    assert after((0, 12, 20.4, 0.4)) == (1, {DROOP: (20.4, "droop")})
    assert after((0, 24, 20.2, 0.3)) == (1, {DROOP: (20.4, "droop")})
    assert after((0, 48, 20.1, 0.1)) == (2, {DROOP: (20.1, "droop")})
    assert after((0, 48, 20.1, 0.1), (48, 60, 25.0, 0.4)) == (2, {DROOP: (20.1, "droop")})


def test_two_workspaces_in_one_store_keep_their_own_models_and_files(
    workspace, tmp_path, monkeypatch
):
    client = publish(workspace.run(STEP))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", client.tracking_uri)
    other = DriftWorkspace(tmp_path / "other").run(results_of(np.full(30, 2.0)))
    tracking = open_tracking(other)
    [warning] = catch_up(tracking, other.fleet.microgrids)
    own_name = f"{NAME}-{tracking.short_id}"
    assert f"models:/{own_name}@baseline" in warning
    assert registered(client)[1][DROOP][0] == 20
    assert registered(client, own_name)[1][DROOP][0] == pytest.approx(40, abs=0.1)
    assert len(mlflow_runs(client)) == 5
    places = {run.info.artifact_uri for run in client.search_runs([tracking.experiment_id])}
    assert len(places) == 5
    assert all(place.startswith(other.root.as_uri()) for place in places)

    client.set_registered_model_tag(NAME, "workspace", tracking.short_id)  # as the warning says
    publish(other.run(results_of(np.full(40, 2.0)), range(30, 40)))
    assert registered(client)[1][DROOP][0] == pytest.approx(40, abs=0.1)


def test_a_registry_that_refuses_holds_up_no_run_and_is_tried_again(workspace, monkeypatch):
    def refuse(*_):
        raise MlflowException("no aliases here")

    tracking = open_tracking(workspace.run(STEP))
    with monkeypatch.context() as patch:
        patch.setattr(MlflowClient, "set_registered_model_alias", refuse)
        [warning] = catch_up(tracking, workspace.fleet.microgrids)
    assert "harbour was not registered: MlflowException: no aliases here" in warning
    run_id = mlflow_runs(tracking.client)["harbour / drift"].info.run_id
    assert registered(publish(workspace))[0] == 1
    assert mlflow_runs(tracking.client)["harbour / drift"].info.run_id == run_id


def test_an_upgraded_workspace_remembers_its_registered_version(tmp_path):
    made = Path(__file__).parents[1] / "second_release/workspace.tar.xz"
    shutil.unpack_archive(made, tmp_path, filter="data")
    with Workspace.existing(tmp_path / "workspace").warehouse.read() as connection:
        [(store,)] = connection.sql("SELECT store FROM mlflow_progress").fetchall()
        progress = read_progress(connection, store, ["island"])["island"]
    assert (len(progress.model.content_hash), progress.until_ns) == (16, None)


def test_a_moved_workspace_takes_its_model_along(workspace, tmp_path):
    publish(workspace.run(STEP))
    shutil.copytree(workspace.root, tmp_path / "moved")
    shutil.rmtree(workspace.root)
    client = publish(DriftWorkspace(tmp_path / "moved"))
    assert str(tmp_path / "moved") in client.get_model_version_by_alias(NAME, "baseline").source
    assert registered(client)[1][DROOP][0] == 20


def test_runs_and_versions_follow_a_renamed_site_and_carry_its_tags(workspace):
    def declare(**keys):
        document = fleet_of().model_dump(exclude_defaults=True)
        document["microgrids"][0] |= keys
        workspace.fleet = Fleet.model_validate(document)
        return workspace

    publish(declare(tags={"region": "north", "der": "all"}).run(STEP))
    renamed = {"name": "port", "former_names": ["harbour"]}
    client = publish(declare(**renamed, tags={"region": "north", "der": "all"}).run())
    found = mlflow_runs(client)
    assert {name.partition(" / ")[0] for name in found if " / " in name} == {"port"}
    tags = found["port / gfm1 / pcsindy"].data.tags
    assert (tags["region"], tags["tag/der"], tags["der"]) == ("north", "all", "gfm1")
    assert [model.name for model in client.search_registered_models()] == ["pcsindy-port"]
    assert registered(client, "pcsindy-port")[0] == 2

    publish(declare(**renamed, tags={"vendor": "a"}).run())
    tags = client.get_run(found["port / gfm1 / pcsindy"].info.run_id).data.tags
    assert (tags["superseded"], tags["vendor"], "region" in tags) == ("false", "a", False)
