"""The flows, used as any other Prefect flow is."""

from datetime import datetime

import httpx
import pytest
from prefect import flow
from prefect.task_runners import ProcessPoolTaskRunner

from flows.compare import compare_flow
from flows.fleet_flow import fleet_flow
from flows.scheduling import reidentify
from flows.warehouse.database.workspace import Workspace
from pcsindy_core.errors import UsageError
from tests.support import runs


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with (
        runs.shared_prefect(tmp_path_factory.mktemp("prefect")) as url,
        httpx.Client(base_url=url, timeout=60) as client,
    ):
        yield client


@pytest.fixture
def fleet(tmp_path):
    fleet = runs.simulated_fleet(tmp_path / "archive", duration_s=30)
    with runs.editing(fleet) as document:
        del document["microgrids"][0]["ders"][1:]
    return fleet


def test_a_users_flow_calls_ours_as_subflows(api, fleet, tmp_path):
    @flow
    def nightly():
        summary = fleet_flow(fleet, tmp_path / "w", start=datetime(2026, 1, 5, 0, 0, 10))
        return summary, compare_flow(fleet, ["window_s=5,10"], tmp_path / "w")

    state = nightly(return_state=True)
    summary, comparison = state.result()
    assert (summary.files_read, summary.windows_computed, len(comparison.scores)) == (2, 2, 2)
    parent = {"parent_flow_run_id": {"any_": [str(state.state_details.flow_run_id)]}}
    query = {"flow_runs": parent, "sort": "START_TIME_ASC"}
    first, second = api.post("/flow_runs/filter", json=query).json()
    assert (first["state_name"], second["state_name"]) == ("Completed", "Completed")
    assert first["parameters"]["fleet"] == second["parameters"]["fleet"] == str(fleet)
    assert first["parameters"]["start"] == "2026-01-05T00:00:10"
    assert second["parameters"]["vary"] == ["window_s=5,10"]
    # The stored parameters are all that a rerun needs.
    assert fleet_flow(**first["parameters"] | {"start": None}).windows_computed == 1


def test_a_password_in_a_source_reaches_neither_states_nor_logs(api, fleet, tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError("sftp://someone:hunter2@archive.invalid/north refused us")

    monkeypatch.setattr("flows.ingest.list_files", refuse)
    state = fleet_flow(fleet, tmp_path / "w", return_state=True)
    assert state.name == "CompletedWithRejections"
    assert "sftp://archive.invalid/north refused us" in state.message
    query = {"logs": {"flow_run_id": {"any_": [str(state.state_details.flow_run_id)]}}}
    runs.wait_until(lambda: "Rejected in north" in api.post("/logs/filter", json=query).text)
    logs = api.post("/logs/filter", json=query).text
    assert "Traceback" in logs
    assert "hunter2" not in logs


def test_a_scheduled_run_that_meets_another_is_skipped(api, fleet, tmp_path):
    with Workspace(tmp_path / "w").locked():
        state = reidentify(str(fleet), str(tmp_path / "w"), return_state=True)
    assert (state.name, state.is_cancelled()) == ("Skipped", True)


def test_an_unsupported_task_runner_is_named(api, fleet, tmp_path):
    with pytest.raises(UsageError, match="cannot use a ProcessPoolTaskRunner"):
        fleet_flow.with_options(task_runner=ProcessPoolTaskRunner(1))(fleet, tmp_path / "w")
