import importlib.util
import json
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import httpx
import pytest
import yaml
from mlflow import MlflowClient

from flows.runtime.supervisor import python_module
from tests.support import runs

INFRA = Path(__file__).parents[2] / "infra"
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


@pytest.mark.skipif(not HAS_POSTGRES, reason="needs PostgreSQL's server programs")
@pytest.mark.skipif(not importlib.util.find_spec("psycopg2"), reason="needs the servers extra")
def test_the_deployment_runs_a_fleet_on_the_native_services(state, tmp_path):
    fleet = runs.simulated_fleet(tmp_path / "archive", duration_s=30)
    script = [sys.executable, INFRA / "native.py", state, "--fleet", fleet, "--any-ports"]
    with runs.Command([*script, "--workers=1", "--cron=0 0 1 1 *"], tmp_path / "log") as services:
        services.wait_for(lambda: "Ready" in services.output)
        exports = shlex.split((state / "env").read_text())[1::2]
        env = dict(export.split("=", 1) for export in exports)
        api_url = env["PREFECT_API_URL"]
        assert httpx.get(f"{api_url}/deployments/name/reidentify/fleet").status_code == 401

        auth = tuple(env["PREFECT_API_AUTH_STRING"].split(":"))
        with httpx.Client(base_url=api_url, auth=auth, timeout=60) as api:
            deployment = api.get("/deployments/name/reidentify/fleet").json()
            assert deployment["schedules"][0]["schedule"]["cron"] == "0 0 1 1 *"
            created = api.post(f"/deployments/{deployment['id']}/create_flow_run", json={}).json()

            def final_state():
                found = api.get(f"/flow_runs/{created['id']}").json()["state"]
                return found["type"] not in ("SCHEDULED", "PENDING", "RUNNING") and found

            ended = services.wait_for(final_state)
            assert ended["name"] == "Completed", ended["message"]
            logging = {"task_runs": {"name": {"like_": "log-to-mlflow"}}}
            services.wait_for(lambda: api.post("/task_runs/filter", json=logging).json())

        workspace = state / "workspace"
        assert runs.sql(workspace, "SELECT count(*) FROM windows WHERE status = 'ok'") == [(12,)]
        logged = runs.mlflow_runs(MlflowClient(env["MLFLOW_TRACKING_URI"]))
        droop = logged["north / gfm1 / pcsindy"].data.metrics["parameter/droop_percent"]
        assert droop == pytest.approx(5, rel=0.02)
        assert list(state.glob("artifacts/**/xi.png"))
        [worker_log] = state.glob("logs/dask-worker*")
        assert "did not log to MLflow" not in worker_log.read_text()
        assert not list(state.glob("**/prefect.db")) + list(state.glob("**/mlflow.db"))
        assert services.listening_addresses() == {"127.0.0.1"}
        services.process.send_signal(signal.SIGTERM)
        assert services.process.wait(runs.PATIENCE_S) == 0

    assert (state / "env").stat().st_mode & 0o077 == 0
    passwords = json.loads((state / "passwords.json").read_text()).values()
    written = [*state.glob("logs/*"), *workspace.rglob("*"), *state.glob("artifacts/**/*")]
    text = b"".join(path.read_bytes() for path in written if path.is_file())
    assert not [password for password in passwords if password.encode() in text]
