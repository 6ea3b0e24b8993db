"""Which MLflow a workspace logs to: its own SQLite store, or `MLFLOW_TRACKING_URI`."""

import os
import socket
from collections.abc import Mapping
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
from pcsindy_core.errors import PcsindyError

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Experiment

EXPERIMENT = "pcsindy"
UI_PORT = 5000
# Without this tag the UI opens in its mode for language models, and shows no runs.
_EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}


@dataclass(frozen=True)
class Address:
    """Lets a worker find the same experiment. It holds no URI, since that may hold a password."""

    workspace: Workspace
    workspace_id: str
    experiment_id: str
    identity: str
    is_local: bool


@dataclass(frozen=True)
class Tracking:
    """A workspace's connection to MLflow."""

    client: "MlflowClient"
    workspace: Workspace
    workspace_id: str
    experiment_id: str
    experiment_tags: Mapping[str, str]
    # Ours, and the common one, where this workspace may have runs from earlier.
    searched_ids: list[str]
    # Changes when the store is another or was made anew, and so has seen nothing.
    identity: str
    # Changes when the experiment is restored, which brings back every deleted run in it.
    epoch: int
    # Whether neither runs nor artifacts lie on a disk of this machine's.
    is_served: bool

    @property
    def short_id(self) -> str:
        return self.workspace_id[:8]

    @property
    def place(self) -> str:
        """The same for a workspace that is made anew where another was."""
        return digest([socket.gethostname(), str(self.workspace.root.resolve())])

    def address(self, is_local: bool) -> Address:
        return Address(
            self.workspace, self.workspace_id, self.experiment_id, self.identity, is_local
        )

    def check_reachable(self) -> None:
        self.client.get_experiment(self.experiment_id)


def configured_uri() -> str | None:
    return os.environ.get("MLFLOW_TRACKING_URI") or None


def server_url() -> str | None:
    """The configured server, if it has a UI of its own."""
    uri = configured_uri() or ""
    return redact(uri).rstrip("/") if uri.startswith("http") else None


def mlflow_link(workspace: Workspace) -> str:
    """Where the MLflow UI is: the configured server, or where `pcsindy ui` puts it."""
    return server_url() or f"http://127.0.0.1:{UI_PORT}"


def create_embedded_store(workspace: Workspace) -> None:
    """Make or migrate the workspace's MLflow database, if it uses one."""
    if not configured_uri():
        embedded.prepare_store(workspace)


def open_tracking(workspace: Workspace) -> Tracking:
    """Connect, creating or restoring the experiment if need be."""
    create_embedded_store(workspace)
    with workspace.warehouse.read() as connection:
        own_id = workspace_id(connection)
    client = _client(workspace)
    # A server keeps artifacts itself; a bare database would put them in the current folder.
    artifacts = None if server_url() else artifact_root(workspace)
    experiment = common = _experiment(client, EXPERIMENT, artifacts)
    if artifacts and _is_another_workspaces(common.artifact_location, artifacts):
        if configured_uri():
            experiment = _experiment(client, f"{EXPERIMENT}-{own_id[:8]}", artifacts)
        else:
            embedded.follow_move(workspace, common.artifact_location)
    if experiment.lifecycle_stage == "deleted":
        client.restore_experiment(experiment.experiment_id)
        experiment = client.get_experiment(experiment.experiment_id)
    return _tracking(client, workspace, own_id, experiment, common)


def rejoin(address: Address) -> Tracking:
    """Connect a worker, by its own `MLFLOW_TRACKING_URI`."""
    if not (address.is_local or server_url()):
        raise PcsindyError("its MLFLOW_TRACKING_URI names no server")
    client = _client(address.workspace)
    experiment = client.get_experiment(address.experiment_id)
    tracking = _tracking(client, address.workspace, address.workspace_id, experiment, experiment)
    if tracking.identity != address.identity:
        raise PcsindyError("its MLFLOW_TRACKING_URI names another server")
    return tracking


def _client(workspace: Workspace) -> "MlflowClient":
    from mlflow import MlflowClient

    uri = configured_uri() or sqlite_uri(embedded_database(workspace))
    return MlflowClient(tracking_uri=uri, registry_uri=os.environ.get("MLFLOW_REGISTRY_URI", uri))


def _tracking(
    client: "MlflowClient",
    workspace: Workspace,
    own_id: str,
    experiment: "Experiment",
    common: "Experiment",
) -> Tracking:
    searched = [each for each in (experiment, common) if each.lifecycle_stage != "deleted"]
    return Tracking(
        client,
        workspace,
        own_id,
        experiment.experiment_id,
        experiment.tags,
        sorted({each.experiment_id for each in searched}),
        f"mlflow {digest([experiment.experiment_id, experiment.creation_time])}",
        experiment.last_update_time or 0,
        bool(server_url()) and urlsplit(experiment.artifact_location).scheme not in ("", "file"),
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
