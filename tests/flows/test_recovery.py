"""Whatever befalls a run, the next one ends with the results of an undisturbed one."""

import json
import resource
import signal
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import duckdb
import pandas as pd
import pytest
from filelock import FileLock
from mlflow import MlflowClient

from flows.runner import run_fleet
from flows.runtime.supervisor import (
    free_port,
    is_listening,
    python_module,
    supervised,
    wait_until_ready,
)
from tests.support import runs
from tests.support.runs import Command, assert_same_results, pcsindy, sql, start_pcsindy


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    fleet = runs.simulated_fleet(folder / "archive", ("north", "south"), 130, file_s=45)
    with runs.shared_prefect(folder / "prefect") as prefect_url:
        assert run_fleet(fleet, folder / "workspace").exit_status == 0
        yield SimpleNamespace(
            fleet=fleet,
            env={"PREFECT_API_URL": prefect_url},
            results=runs.results(folder / "workspace"),
            points=runs.mlflow_points(runs.mlflow_client(folder / "workspace")),
        )


def assert_recovers(undisturbed, workspace, client=None):
    summary = run_fleet(undisturbed.fleet, workspace)
    assert (summary.problems, summary.warnings) == ([], [])
    assert_same_results(workspace, undisturbed.results)
    assert sql(workspace, "SELECT count(*) FROM measurements") == [(2 * 4 * 130 * 120,)]
    client = client or runs.mlflow_client(workspace)
    assert runs.mlflow_points(client) == pytest.approx(undisturbed.points)
    assert [len(model.latest_versions) for model in client.search_registered_models()] == [1, 1]
    assert not list(workspace.glob("scratch/pcsindy-*/*"))
    return summary


def can_open(workspace):
    try:
        duckdb.connect(workspace / "warehouse.duckdb").close()
    except duckdb.IOException:
        return False
    return True


def test_readers_during_a_run_and_sigkill_while_ingesting_identifying_and_tracking(
    undisturbed, tmp_path
):
    workspace = tmp_path / "workspace"
    arguments = ("run", undisturbed.fleet, "--workspace", workspace)
    # Leaving such a block kills the run, and fails if any process that it started stays.
    with start_pcsindy(*arguments, "--workers", 2, log=tmp_path / "log") as run:
        assert_admits_readers_but_no_second_run(run, arguments, workspace)
        run.process.send_signal(signal.SIGCONT)
        run.wait_for(lambda: sql(workspace, "FROM readings"))
    assert run.process.returncode == -signal.SIGKILL
    moments = [
        lambda: sql(workspace, "FROM windows LIMIT 1"),
        lambda: list(workspace.glob("mlflow/artifacts/*/*/xi.png")),
    ]
    for has_come in moments:
        with start_pcsindy(*arguments, log=tmp_path / "log", env=undisturbed.env) as run:
            run.wait_for(has_come)
        assert run.process.returncode == -signal.SIGKILL
    assert_recovers(undisturbed, workspace)
    statuses = sql(workspace, "SELECT status FROM runs ORDER BY run_id")
    assert statuses == [("interrupted",)] * 3 + [("finished",)]


def assert_admits_readers_but_no_second_run(run, arguments, workspace):
    run.wait_for(lambda: sql(workspace, "FROM runs"))
    # Paused where it holds no transaction, so that it cannot finish before the checks do.
    with FileLock(workspace / "turn.lock"):
        run.wait_for(lambda: can_open(workspace))
        run.process.send_signal(signal.SIGSTOP)
    assert len(run.family()) >= 5
    assert run.listening_addresses() == {"127.0.0.1"}
    second = pcsindy(*arguments)
    assert second.returncode == 1
    assert second.stderr.startswith("error: another run is using the workspace")
    answer = pcsindy("query", "SELECT status FROM runs", "-w", workspace, "--format", "json")
    assert json.loads(answer.stdout) == [{"status": "running"}]
    assert pcsindy("export", "windows", "-w", workspace).returncode == 0
    assert pcsindy("report", "-w", workspace).returncode == 0


def test_local_workers_do_every_stage_and_give_the_same_results(undisturbed, tmp_path):
    (tmp_path / "flows").mkdir()
    (tmp_path / "flows/__init__.py").write_text("raise SystemExit('the project was imported')")
    workspace = tmp_path / "workspace"
    script = Path(sys.executable).with_name("pcsindy")
    command = [script, "run", undisturbed.fleet, "-w", workspace, "--workers", 2, "-v"]
    with Command(command, tmp_path / "log", cwd=tmp_path) as run:
        assert run.process.wait(runs.PATIENCE_S) == 0, run.output
    assert_same_results(workspace, undisturbed.results)
    points = runs.mlflow_points(runs.mlflow_client(workspace))
    assert points == pytest.approx(undisturbed.points)
    assert len(pd.read_parquet(workspace / "results/windows")) == len(
        undisturbed.results["windows"]
    )
    assert (workspace / "report/index.html").exists()
    # The server writes them in batches, the last as it stops.
    with closing(sqlite3.connect(workspace / "prefect/prefect.db")) as history:
        tasks = history.execute("SELECT name, state_name FROM task_run").fetchall()
    stages = ("read-files", "validate-chunk", "identify-chunk", "review-microgrid", "log-to-mlflow")
    assert {name.partition(" ")[0] for name, _ in tasks} >= set(stages)
    assert {state for _, state in tasks} == {"Completed"}


def test_a_full_disk(undisturbed, tmp_path):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (5_000_000, 5_000_000))

    workspace = tmp_path / "workspace"
    arguments = ("run", undisturbed.fleet, "--workspace", workspace)
    cramped = pcsindy(*arguments, env=undisturbed.env, preexec_fn=limit_file_size)
    assert cramped.returncode == 1
    [line] = cramped.stderr.splitlines()
    assert "File too large" in line
    assert_recovers(undisturbed, workspace)


def test_mlflow_catches_up_after_its_server_was_down(undisturbed, tmp_path, monkeypatch):
    port, workspace, log = free_port(), tmp_path / "workspace", tmp_path / "mlflow.log"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://someone:hunter2@127.0.0.1:{port}")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    summary = run_fleet(undisturbed.fleet, workspace)
    assert summary.exit_status == 0
    [warning] = summary.warnings
    assert warning.startswith("MLflow is behind")
    assert "hunter2" not in warning
    assert_same_results(workspace, undisturbed.results)

    options = [f"--port={port}", "--workers=1", f"--artifacts-destination={tmp_path}/artifacts"]
    options += [f"--backend-store-uri=sqlite:///{tmp_path}/mlflow.db"]
    env = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with supervised(python_module("mlflow", "server", *options), log, env) as server:
        wait_until_ready(server, lambda: is_listening(port), "MLflow", log)
        client = MlflowClient(f"http://127.0.0.1:{port}")
        assert assert_recovers(undisturbed, workspace, client).windows_computed == 0
    stored = [*workspace.rglob("*"), *tmp_path.glob("artifacts/**/*")]
    assert not [path for path in stored if path.is_file() and b"hunter2" in path.read_bytes()]


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_results(undisturbed, tmp_path):
    from distributed import Client

    port, workspace = free_port(), tmp_path / "workspace"
    address = f"tcp://127.0.0.1:{port}"
    local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    scheduler = python_module("dask", "scheduler", f"--port={port}", *local)
    worker = python_module("dask", "worker", address, "--nthreads=1", "--no-nanny", *local)
    options = ("--scheduler", address, "--scratch", (tmp_path / "shared").as_uri())
    with (
        Command(scheduler, tmp_path / "scheduler.log"),
        Command([*worker, "--name=a"], tmp_path / "a.log", cwd=tmp_path) as first,
        Command([*worker, "--name=b"], tmp_path / "b.log", cwd=tmp_path) as second,
        Client(address, set_as_default=False, timeout=runs.PATIENCE_S) as client,
    ):
        client.wait_for_workers(2, timeout=runs.PATIENCE_S)
        infos = client.scheduler_info()["workers"]
        workers = {at: {"a": first, "b": second}[info["name"]] for at, info in infos.items()}

        def validating():
            return [at for at, keys in client.processing().items() if "validate" in str(keys)]

        arguments = ("run", undisturbed.fleet, "--workspace", workspace, *options)
        with start_pcsindy(*arguments, log=tmp_path / "log", env=undisturbed.env) as run:
            workers[run.wait_for(validating)[0]].process.kill()
            assert run.process.wait(runs.PATIENCE_S) == 0, run.output
        done = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    assert {"read_batch", "validate_chunk", "identify_chunk", "replay_detectors"} <= set(done)
    assert_same_results(workspace, undisturbed.results)
    assert not list(tmp_path.glob("shared/*/*"))
