"""What the Compose file does for MLflow."""

import shlex
from pathlib import Path

import yaml

SERVICES = yaml.safe_load((Path(__file__).parents[2] / "infra/compose.yaml").read_text())[
    "services"
]


def test_the_server_s_database_is_migrated_before_it_starts():
    upgrade, server = map(shlex.split, SERVICES["mlflow"]["command"][-1].split("&&"))
    assert upgrade[:3] == ["mlflow", "db", "upgrade"]
    assert f"--backend-store-uri={upgrade[3]}" in server


def test_links_lead_to_the_published_port():
    [port] = SERVICES["mlflow"]["ports"]
    link = SERVICES["prefect-worker"]["environment"]["PCSINDY_MLFLOW_UI_URL"]
    assert link.endswith(f":-http://{port.rpartition(':')[0]}}}")
