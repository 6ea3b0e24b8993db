"""MLflow runs that are found again by a key, so that a repeated step makes no second one."""

from mlflow.entities import Run

from flows.stores.mlflow_store import Tracking

_KEY_TAG = "pcsindy.key"


def run_with_key(tracking: Tracking, key: str, microgrid: str, subject: str) -> Run:
    """The run with this key, named "MICROGRID / SUBJECT"; it is created if there is none."""
    client = tracking.client
    found = client.search_runs([tracking.experiment_id], f"tags.`{_KEY_TAG}` = '{key}'")
    if found:
        return found[0]
    tags = {
        _KEY_TAG: key,
        "microgrid": microgrid,
        "subject": subject,
        "mlflow.source.name": "pcsindy",
    }
    name = f"{microgrid[:100]} / {subject}"
    return client.create_run(tracking.experiment_id, tags=tags, run_name=name)
