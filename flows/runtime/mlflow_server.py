"""The MLflow UI over a workspace's store."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from flows.runtime.supervisor import (
    LOOPBACK,
    is_listening,
    python_module,
    supervised,
    wait_until_ready,
)
from flows.tracking.mlflow_store import configured_uri, embedded_database, sqlite_uri
from flows.warehouse.database.workspace import Workspace


@dataclass(frozen=True)
class MlflowServer:
    process: subprocess.Popen[bytes]
    link: str
    log: Path


@contextmanager
def mlflow_server(workspace: Workspace, port: int) -> Iterator[MlflowServer]:
    database = embedded_database(workspace)
    settings = {
        # In the environment rather than the arguments, where `ps` would show a password.
        "MLFLOW_BACKEND_STORE_URI": configured_uri() or sqlite_uri(database),
        # Background jobs serve MLflow's tools for language models, and cost several processes.
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    command = python_module(
        "mlflow",
        "server",
        f"--host={LOOPBACK}",
        f"--port={port}",
        "--workers=1",
        "--no-serve-artifacts",
        f"--default-artifact-root={(workspace.mlflow_dir / 'artifacts').as_uri()}",
    )
    workspace.mlflow_dir.mkdir(exist_ok=True)
    log = workspace.mlflow_dir / "ui.log"
    with supervised(command, log, settings) as process:
        wait_until_ready(process, lambda: is_listening(port), "the MLflow server", log)
        yield MlflowServer(process, f"http://{LOOPBACK}:{port}", log)
