"""A run with nothing to do starts no flow, and any cause of work starts one."""

import errno
import os
import shutil
from dataclasses import replace
from types import SimpleNamespace

import pytest

from data_contracts.fleet import load_fleet
from flows.common.period import ALL_TIME, parse_period
from flows.runner import run_fleet
from flows.runtime.idle import run_if_idle
from flows.runtime.supervisor import free_port
from flows.warehouse.database.workspace import Workspace
from tests.support import runs
from tests.support.commands import answer, invoke
from tests.support.runs import editing, sql


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("idle")
    fleet = runs.simulated_fleet(folder / "archive", duration_s=15)
    with editing(fleet) as document:
        del document["microgrids"][0]["ders"][1:]
    (folder / "archive/north/junk.parquet").write_bytes(b"junk")
    with runs.shared_prefect(folder / "prefect"):
        yield SimpleNamespace(fleet=fleet, workspace=folder / "workspace")


@pytest.fixture
def up_to_date(site):
    """The summary of the run that has left the site so."""
    return run_fleet(site.fleet, site.workspace)


def is_idle(site, period=ALL_TIME):
    return run_if_idle(load_fleet(site.fleet), Workspace(site.workspace), period) is not None


def test_it_says_what_the_flow_would(site, up_to_date):
    idle = run_fleet(site.fleet, site.workspace)
    no_work = {"files_read": 0, "windows_computed": 0, "repairs": idle.repairs, "changes": []}
    assert idle == replace(up_to_date, **no_work)
    last = "SELECT status, prefect_flow_run_id FROM runs ORDER BY run_id DESC LIMIT 1"
    assert sql(site.workspace, last) == [("finished", None)]


def edit_the_fleet(site):
    with editing(site.fleet) as document:
        document["drift"] = {"min_change_percent": 3}


def write_to_the_warehouse(site):
    with Workspace(site.workspace).warehouse.write() as connection:
        connection.execute("DELETE FROM cursors WHERE stage = 'results'")


CAUSES = {
    "touched file": lambda site: os.utime(min(site.fleet.parent.glob("north/2*"))),
    "new file": lambda site: (site.fleet.parent / "north/more.parquet").write_bytes(b"junk"),
    "removed file": lambda site: (site.fleet.parent / "north/junk.parquet").unlink(),
    "setting": edit_the_fleet,
    "another writer": write_to_the_warehouse,
    "deleted experiment": lambda site: runs.mlflow_client(site.workspace).delete_experiment("1"),
    "no report": lambda site: shutil.rmtree(site.workspace / "report"),
    "no results": lambda site: shutil.rmtree(site.workspace / "results/windows"),
    "cut part": lambda site: os.truncate(min(site.workspace.glob("results/windows/part*")), 9),
}


@pytest.mark.usefixtures("up_to_date")
@pytest.mark.parametrize("cause", CAUSES)
def test_a_cause_of_work_is_seen(site, cause):
    assert is_idle(site)
    CAUSES[cause](site)
    assert not is_idle(site)


@pytest.mark.usefixtures("up_to_date")
def test_another_period_or_mlflow_is_work_and_a_warning_leaves_work(site, monkeypatch):
    assert not is_idle(site, parse_period("2026-01-05", None))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{free_port()}")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    for _ in range(2):
        [warning] = run_fleet(site.fleet, site.workspace).warnings
        assert warning.startswith("MLflow is behind")


@pytest.mark.usefixtures("up_to_date")
def test_a_full_disk_leaves_the_run_unfinished_and_the_work_owed(site, monkeypatch):
    def fill_the_disk(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    with editing(site.fleet) as document:
        document["drift"] = {"min_change_percent": 4}
    with monkeypatch.context() as patch:
        patch.setattr("flows.tracking.catching_up._log_microgrid", fill_the_disk)
        patch.setattr("flows.warehouse.output.publishing.write_parquet", fill_the_disk)
        cramped = invoke("run", site.fleet, "-w", site.workspace)
    assert (cramped.exit_code, cramped.stderr.count("error: ")) == (1, 2)
    [north] = answer("status", "-w", site.workspace)["microgrids"]
    assert north["owed"] == ["tracking", "publishing"]
    assert run_fleet(site.fleet, site.workspace).unfinished == []
    assert answer("status", "-w", site.workspace)["microgrids"][0]["owed"] == []


@pytest.mark.usefixtures("up_to_date")
def test_a_failed_microgrid_is_tried_again(site, monkeypatch):
    with editing(site.fleet) as document:
        document["window_s"] = 5
    with monkeypatch.context() as patch:
        patch.setattr("flows.identify.store_chunk", lambda *_: 1 / 0)
        assert run_fleet(site.fleet, site.workspace).windows_computed == 0
    assert run_fleet(site.fleet, site.workspace).windows_computed == 3
