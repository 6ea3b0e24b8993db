"""Whatever befalls a worker that logs to MLflow, the store ends as if none had tried."""

from dataclasses import replace

import pytest
from prefect import flow
from rich.progress import Progress

from flows import track
from flows.common.run_log import RunLog
from flows.common.summary import RunSummary
from flows.runtime.scratch import Scratch
from flows.runtime.workers import Workers
from flows.tracking import catching_up
from flows.tracking.mlflow_store import open_tracking, rejoin
from flows.tracking.sending import send_runs
from pcsindy_core.errors import PcsindyError
from tests.support import runs
from tests.support.drift_workspace import DriftWorkspace, results_of, steps
from tests.support.mlflow_stores import publish, with_empty_store

STEP = results_of(steps((1, 20), (1.1, 40)))


class AsIfProcesses(Workers):
    are_processes = True


@pytest.fixture(autouse=True)
def no_configured_store(monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)


def reviewed(folder):
    return DriftWorkspace(with_empty_store(folder)).run(STEP)


def track_on_a_worker(workspace, tmp_path):
    run_log = RunLog(RunSummary(workspace.root), Progress(disable=True))
    workers = AsIfProcesses(1, Scratch(str(tmp_path / "scratch")), True)
    with runs.shared_prefect(tmp_path):
        flow(lambda: track.track(workspace.fleet, workspace, workers, run_log), name="track")()
    assert run_log.summary.warnings == []


def contents(client):
    files = {
        (name, file.path, file.file_size)
        for name, run in runs.mlflow_runs(client).items()
        if not name.endswith("baseline")
        for folder in (None, "windows")
        for file in client.list_artifacts(run.info.run_id, folder)
    }
    return runs.mlflow_points(client), files


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        return contents(publish(reviewed(tmp_path_factory.mktemp("alone"))))


def fail(*_):
    raise OSError("no way")


def send_and_fail(*arguments):
    fail(send_runs(*arguments))


@pytest.mark.parametrize(
    "mishap",
    [None, ("rejoin", fail), ("send_runs", send_and_fail), ("spool", fail)],
    ids=["none", "no address", "fails midway", "no scratch"],
)
def test_the_coordinator_sends_what_a_worker_could_not(expected, tmp_path, monkeypatch, mishap):
    workspace, sent_here = reviewed(tmp_path / "workspace"), []
    monkeypatch.setattr(catching_up, "send_runs", lambda *a: sent_here.append(a) or send_runs(*a))
    if mishap:
        monkeypatch.setattr(track, *mishap)
    track_on_a_worker(workspace, tmp_path)
    assert len(sent_here) == bool(mishap)
    assert contents(runs.mlflow_client(workspace.root)) == expected


def test_a_task_that_dask_repeats_sends_nothing(tmp_path, monkeypatch):
    workspace, shipments = reviewed(tmp_path / "workspace"), []
    made = track.Shipment
    monkeypatch.setattr(track, "Shipment", lambda *a: shipments.append(made(*a)) or shipments[-1])
    track_on_a_worker(workspace, tmp_path)
    client = runs.mlflow_client(workspace.root)
    before = len(client.search_runs(["1"]))
    assert track.log_runs.fn(*shipments) is None
    assert len(client.search_runs(["1"])) == before


def test_a_worker_logs_only_to_the_coordinator_s_store(tmp_path):
    address = open_tracking(reviewed(tmp_path / "ours")).address(is_local=True)
    other = open_tracking(reviewed(tmp_path / "other")).workspace
    assert rejoin(address).identity == address.identity
    with pytest.raises(PcsindyError, match="another server"):
        rejoin(replace(address, workspace=other))
    with pytest.raises(PcsindyError, match="no server"):
        rejoin(replace(address, is_local=False))
