import pytest

from tests.support.drift_workspace import DriftWorkspace


@pytest.fixture(autouse=True)
def no_configured_store(monkeypatch):
    for name in ("MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI", "MLFLOW_EXPERIMENT_NAME"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def workspace(tmp_path):
    return DriftWorkspace(tmp_path / "workspace")
