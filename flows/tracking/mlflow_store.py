"""Which MLflow a workspace logs to: its own SQLite store, or `MLFLOW_TRACKING_URI`."""

import os
import socket
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit
from urllib.request import url2pathname

from data_contracts.credentials import redact
from flows.common.hashing import digest
from flows.tracking import embedded
from flows.tracking.embedded import artifact_root, embedded_database, sqlite_uri
from flows.warehouse.archive.catalog import workspace_id
from flows.warehouse.database.workspace import Workspace
from flows.warehouse.mlflow.series import stored_experiment_name

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Experiment

EXPERIMENT = "pcsindy"
UI_PORT = 5000
UI_URL_VARIABLE = "PCSINDY_MLFLOW_UI_URL"
# Those of the folders and databases that MLflow's client opens itself.
_STORE_SCHEMES = ("", "file", "sqlite", "postgresql", "mysql", "mssql")
# Without this tag the UI opens in its mode for language models, and shows no runs.
_EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}


@dataclass(frozen=True)
class Tracking:
    """A workspace's connection to MLflow."""

    client: "MlflowClient"
    workspace: Workspace
    workspace_id: str
    experiment_id: str
    # Ours, and the common one, where this workspace may have runs from earlier.
    searched_ids: list[str]
    # Changes when the store is another or was made anew, and so has seen nothing.
    identity: str
    # Also changes when the experiment is restored, which brings back every deleted run in it.
    revision: str

    @property
    def short_id(self) -> str:
        return self.workspace_id[:8]

    @property
    def place(self) -> str:
        """The same for a workspace that is made anew where another was."""
        return digest([socket.gethostname(), str(self.workspace.root.resolve())])

    def run_page(self, run_id: str) -> str:
        """A run's page, relative to the UI's address. It is the link that MLflow itself prints."""
        return f"#/experiments/{self.experiment_id}/runs/{run_id}"

    def check_reachable(self) -> None:
        self.client.get_experiment(self.experiment_id)


def configured_uri() -> str | None:
    return os.environ.get("MLFLOW_TRACKING_URI") or None


def is_service(uri: str | None) -> bool:
    """Whether the URI names a server or a hosted MLflow, which keep artifacts and a UI themselves.

    Plugins add schemes, such as `azureml` and SageMaker's `arn`, so only the others can be listed.
    """
    scheme = urlsplit(uri or "").scheme.partition("+")[0]
    return uri == "databricks" or scheme not in _STORE_SCHEMES


def server_url() -> str | None:
    """The address at which a browser reaches the UI, if that is known."""
    url = os.environ.get(UI_URL_VARIABLE) or configured_uri() or ""
    return redact(url).rstrip("/") if urlsplit(url).scheme in ("http", "https") else None


def mlflow_link(workspace: Workspace) -> str | None:
    """Where the MLflow UI is, or where `pcsindy ui` puts it. A hosted one's may be unknown."""
    return server_url() or (None if is_service(configured_uri()) else f"http://127.0.0.1:{UI_PORT}")


def create_embedded_store(workspace: Workspace) -> None:
    """Make or migrate the workspace's MLflow database, if it uses one."""
    if not configured_uri():
        embedded.prepare_store(workspace)


def open_tracking(workspace: Workspace, name: str | None = None) -> Tracking:
    """Connect, creating or restoring the experiment if need be. `name` is the experiment's."""
    from mlflow import MlflowClient

    create_embedded_store(workspace)
    with workspace.warehouse.read() as connection:
        own_id, name = workspace_id(connection), name or stored_experiment_name(connection)
    name = name or os.environ.get("MLFLOW_EXPERIMENT_NAME") or EXPERIMENT
    uri = configured_uri() or sqlite_uri(embedded_database(workspace))
    client = MlflowClient(tracking_uri=uri, registry_uri=os.environ.get("MLFLOW_REGISTRY_URI", uri))
    # A bare database would put the artifacts in the current folder.
    artifacts = None if is_service(uri) else artifact_root(workspace)
    experiment = common = _experiment(client, name, artifacts)
    if artifacts and _is_another_workspaces(common.artifact_location, artifacts):
        if configured_uri():
            experiment = _experiment(client, f"{name}-{own_id[:8]}", artifacts)
        else:
            embedded.follow_move(workspace, common.artifact_location)
    if experiment.lifecycle_stage == "deleted":
        client.restore_experiment(experiment.experiment_id)
        experiment = client.get_experiment(experiment.experiment_id)
    searched = [each for each in (experiment, common) if each.lifecycle_stage != "deleted"]
    identity = f"mlflow {digest([experiment.experiment_id, experiment.creation_time])}"
    return Tracking(
        client,
        workspace,
        own_id,
        experiment.experiment_id,
        sorted({each.experiment_id for each in searched}),
        identity,
        f"{identity} {experiment.last_update_time}",
    )


def _is_another_workspaces(location: str, ours: str) -> bool:
    is_in_a_workspace = location.startswith("file:") and location.endswith("/mlflow/artifacts")
    return is_in_a_workspace and _folder(location) != _folder(ours)


def _folder(uri: str) -> Path:
    return Path(url2pathname(urlsplit(uri).path)).resolve()


def _experiment(client: "MlflowClient", name: str, artifacts: str | None) -> "Experiment":
    from mlflow.exceptions import MlflowException

    if experiment := client.get_experiment_by_name(name):
        return experiment
    try:
        return client.get_experiment(client.create_experiment(name, artifacts, _EXPERIMENT_TAGS))
    except MlflowException:
        if experiment := client.get_experiment_by_name(name):  # another workspace was quicker
            return experiment
        raise
