"""The MLflow store and the registered model that the first release made go on working."""

import lzma
import shutil
from pathlib import Path

import mlflow
import pandas as pd
import pytest

from flows.tracking.catching_up import catch_up
from flows.tracking.mlflow_store import open_tracking
from flows.warehouse.archive.catalog import stored_fleet
from flows.warehouse.database.workspace import Workspace
from tests.support.drift_workspace import DriftWorkspace, fleet_of, results_of, steps
from tests.support.runs import mlflow_runs

MADE = Path(__file__).parents[1] / "first_release"
NAME = "pcsindy-north"


@pytest.fixture
def tracking(tmp_path):
    root = tmp_path / "old"
    shutil.unpack_archive(MADE / "mlflow.tar.xz", root, filter="data")
    content = lzma.decompress((MADE / "warehouse.duckdb.xz").read_bytes())
    (root / "warehouse.duckdb").write_bytes(content)
    return open_tracking(Workspace.existing(root))


def catch_up_old(tracking):
    with tracking.workspace.warehouse.read() as connection:
        fleet = stored_fleet(connection)
    assert catch_up(tracking, fleet.microgrids) == []


def error_hz(tracking, version):
    """Of the model's prediction after the droop was retuned."""
    table = pd.read_parquet(max(MADE.glob("archive/north/*")))
    model = mlflow.pyfunc.load_model(tracking.client.get_model_version(NAME, version).source)
    return (model.predict(table) - table[["gfm1.frequency"]]).std().item()


def test_its_runs_stay_and_its_versions_still_predict(tracking):
    client = tracking.client
    before = client.search_runs(["1"])
    catch_up_old(tracking)
    current = mlflow_runs(client)
    views = {"units by drift", "methods by rank"}
    assert set(current) == {run.info.run_name for run in before} | views
    for run in before:
        now, successor = client.get_run(run.info.run_id), current[run.info.run_name].info.run_id
        assert (now.info.lifecycle_stage, now.data.metrics) == ("active", run.data.metrics)
        assert now.data.tags.get("superseded_by", run.info.run_id) == successor
    assert int(client.get_model_version_by_alias(NAME, "baseline").version) == 3
    assert error_hz(tracking, "3") == pytest.approx(error_hz(tracking, "2"))
    assert error_hz(tracking, "2") < error_hz(tracking, "1") / 1.5


def test_a_newcomer_to_its_store_does_not_take_its_model(tracking, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", tracking.client.tracking_uri)
    other = DriftWorkspace(tmp_path / "new", fleet_of("north")).run(results_of(steps((2, 12))))
    [warning] = catch_up(open_tracking(other), other.fleet.microgrids)
    assert f"models:/{NAME}-" in warning
    assert int(tracking.client.get_model_version_by_alias(NAME, "baseline").version) == 2
    catch_up_old(tracking)
    assert int(tracking.client.get_model_version_by_alias(NAME, "baseline").version) == 3
