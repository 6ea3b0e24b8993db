"""Where a workspace logs to, and where its links lead. No server is contacted."""

import pytest

from flows.tracking.mlflow_store import is_service, mlflow_link
from tests.support.drift_workspace import results_of, steps
from tests.support.mlflow_stores import publish

SERVICES = [
    "https://mlflow.example",
    "databricks",
    "databricks://profile",
    "azureml://westeurope.api.example/mlflow/v1.0/workspaces/w",
    "arn:aws:sagemaker:eu-west-1:123456789012:mlflow-tracking-server/m",
]
STORES = [None, "sqlite:///a.db", "postgresql+psycopg2://u@db/mlflow", "mysql://db", "./mlruns"]


@pytest.mark.parametrize("uri", SERVICES + STORES)
def test_only_a_database_or_a_folder_needs_our_artifact_folder(uri):
    assert is_service(uri) == (uri in SERVICES)


@pytest.mark.parametrize(
    ("uri", "public", "link"),
    [
        ("", "", "http://127.0.0.1:5000"),
        ("https://me:secret@mlflow.example/", "", "https://mlflow.example"),
        ("http://mlflow:5000", "https://tools.example/mlflow/", "https://tools.example/mlflow"),
        ("databricks", "", None),
    ],
)
def test_links_use_the_public_address(monkeypatch, uri, public, link):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    monkeypatch.setenv("PCSINDY_MLFLOW_UI_URL", public)
    assert mlflow_link(None) == link


def test_the_experiment_is_named_by_the_fleet_file_or_else_the_environment(workspace, monkeypatch):
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "from the environment")
    publish(workspace.run(results_of(steps((1, 3)))))
    workspace.fleet = workspace.fleet.model_copy(update={"mlflow_experiment": "/Shared/grid"})
    client = publish(workspace.run())
    for name in ("from the environment", "/Shared/grid"):
        found = client.search_runs([client.get_experiment_by_name(name).experiment_id])
        assert "harbour / gfm1 / pcsindy" in [run.info.run_name for run in found]
    assert client.get_experiment_by_name("pcsindy") is None
