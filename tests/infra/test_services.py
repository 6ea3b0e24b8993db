import importlib.util
import json
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import distributed
import httpx
import psutil
import pytest
import yaml
from mlflow import MlflowClient

from flows.runtime.supervisor import python_module
from tests.support import runs

INFRA = Path(__file__).parents[2] / "infra"
DEPLOYMENT = "/deployments/name/reidentify/fleet"
HAS_POSTGRES = shutil.which("initdb") or list(Path("/usr/lib/postgresql").glob("*/bin/initdb"))


def test_the_compose_file_follows_the_compose_specification():
    check = python_module("check_jsonschema", "--builtin-schema", "vendor.compose-spec")
    subprocess.run([*check, INFRA / "compose.yaml"], check=True)


def test_the_compose_file_publishes_only_on_loopback_and_has_no_default_password():
    services = yaml.safe_load((INFRA / "compose.yaml").read_text())["services"].values()
    ports = [port for service in services for port in service.get("ports", [])]
    assert ports == ["127.0.0.1:4200:4200", "127.0.0.1:5000:5000"]
    secrets = [
        value
        for service in services
        for name, value in service.get("environment", {}).items()
        if "PASSWORD" in name or "AUTH" in name
    ]
    assert secrets
    assert all("_PASSWORD:?" in value for value in secrets)


def test_the_compose_file_builds_its_image_once_and_bounds_each_worker_s_memory():
    services = yaml.safe_load((INFRA / "compose.yaml").read_text())["services"]
    ours = [service for service in services.values() if service["image"] == "pcsindy"]
    assert sum("build" in service for service in ours) == 1
    assert {service["pull_policy"] for service in ours} == {"never"}
    worker = services["dask-worker"]
    assert f"--memory-limit={worker['mem_limit'].removesuffix('g')}GiB" in worker["command"]


@pytest.fixture
def state():
    # Under root, PostgreSQL runs as another user, who may not enter pytest's folders.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o711)
        yield Path(folder)


@contextmanager
def native_services(state, fleet, cron):
    """Leaving the block kills them. It gives the command, its settings and Prefect's API."""
    script = [sys.executable, INFRA / "native.py", state, "--fleet", fleet, "--any-ports"]
    log = fleet.with_name("native.log")
    with runs.Command(
        [*script, "--workers=1", f"--cron={cron}"], log, runs.QUICK_POLLS
    ) as services:
        services.wait_for(lambda: "Ready" in services.output)
        env = dict(
            export.split("=", 1) for export in shlex.split((state / "env").read_text())[1::2]
        )
        auth = tuple(env["PREFECT_API_AUTH_STRING"].split(":"))
        with httpx.Client(base_url=env["PREFECT_API_URL"], auth=auth, timeout=60) as api:
            yield services, env, api


def tasks_executed(scheduler):
    with distributed.Client(scheduler, set_as_default=False) as client:
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def kill_the_services_during_a_run_that_holds_a_slot(state, fleet):
    """Earlier releases gave the deployment this limit."""
    with native_services(state, fleet, "0 0 1 1 *") as (services, _, api):
        path = f"/deployments/{api.get(DEPLOYMENT).json()['id']}"
        limit = {
            "concurrency_limit": 1,
            "concurrency_options": {"collision_strategy": "CANCEL_NEW"},
        }
        api.patch(path, json=limit).raise_for_status()
        api.post(f"{path}/create_flow_run", json={}).raise_for_status()
        services.wait_for(lambda: api.get(path).json()["global_concurrency_limit"]["active_slots"])
        for process in services.family():
            with suppress(psutil.Error):
                if "start" in process.cmdline() and "server" in process.cmdline():
                    process.kill()


@pytest.mark.skipif(not HAS_POSTGRES, reason="needs PostgreSQL's server programs")
@pytest.mark.skipif(not importlib.util.find_spec("psycopg2"), reason="needs the servers extra")
def test_the_native_services_survive_a_crash_run_on_schedule_and_compare(state, tmp_path):
    fleet, workspace = runs.simulated_fleet(tmp_path, duration_s=30), state / "workspace"
    kill_the_services_during_a_run_that_holds_a_slot(state, fleet)

    with native_services(state, fleet, "* * * * * */10") as (services, env, api):
        assert httpx.get(env["PREFECT_API_URL"] + DEPLOYMENT).status_code == 401
        deployment = api.get(DEPLOYMENT).json()

        def scheduled_runs(*states):
            wanted = {"deployment_id": {"any_": [deployment["id"]]}}
            wanted |= {"state": {"type": {"any_": states}}, "tags": {"all_": ["auto-scheduled"]}}
            return api.post("/flow_runs/filter", json={"flow_runs": wanted}).json()

        services.wait_for(lambda: scheduled_runs("RUNNING", "COMPLETED", "CANCELLED"))
        api.post(f"/deployments/{deployment['id']}/pause_deployment").raise_for_status()
        ended = services.wait_for(lambda: scheduled_runs("COMPLETED", "FAILED", "CRASHED"))
        assert {run["state_name"] for run in ended} == {"Completed"}, ended
        services.wait_for(lambda: not scheduled_runs("PENDING", "RUNNING"))

        assert runs.sql(workspace, "SELECT count(*) FROM windows WHERE status = 'ok'") == [(12,)]
        client = MlflowClient(env["MLFLOW_TRACKING_URI"])
        logged = runs.mlflow_runs(client)
        droop = logged["north / gfm1 / pcsindy"].data.metrics["parameter/droop_percent"]
        assert droop == pytest.approx(5, rel=0.02)
        assert list(state.glob("artifacts/**/xi.png"))

        cluster = ("--scheduler", env["PCSINDY_SCHEDULER"], "--scratch", env["PCSINDY_SCRATCH"])
        options = ("--vary", "window_s=5,10", "-w", workspace, "--json", *cluster)
        executed = tasks_executed(env["PCSINDY_SCHEDULER"])
        compared = runs.pcsindy("compare", fleet, *options, env=env)
        assert compared.returncode == 0, compared.stderr
        ranked = [client.get_run(row["mlflow_run_id"]) for row in json.loads(compared.stdout)]
        assert sorted(float(run.data.params["window_s"]) for run in ranked) == [5, 10]
        assert tasks_executed(env["PCSINDY_SCHEDULER"]) >= executed + 2

        assert not list(state.glob("**/prefect.db")) + list(state.glob("**/mlflow.db"))
        assert services.listening_addresses() == {"127.0.0.1"}
        services.process.send_signal(signal.SIGTERM)
        assert services.process.wait(runs.PATIENCE_S) == 0

    assert (state / "env").stat().st_mode & 0o077 == 0
    passwords = json.loads((state / "passwords.json").read_text()).values()
    written = [*state.glob("logs/*"), *workspace.rglob("*"), *state.glob("artifacts/**/*")]
    text = b"".join(path.read_bytes() for path in written if path.is_file())
    assert not [password for password in passwords if password.encode() in text]
