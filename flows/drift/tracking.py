"""Bring MLflow up to date with a microgrid's drift scores, alerts and baseline model.

Each step looks at what MLflow already has, so it can be interrupted and repeated at any point.
"""

from data_contracts.fleet import Microgrid
from flows.drift.progress import is_published, mark_published
from flows.drift.registry import register_baseline
from flows.drift.score_run import log_scores
from flows.stores.mlflow_store import Tracking
from flows.stores.warehouse import Warehouse


def publish_to_mlflow(warehouse: Warehouse, microgrid: Microgrid, tracking: Tracking) -> None:
    with warehouse.read() as connection:
        if is_published(connection, microgrid.name, tracking.identity):
            return
    log_scores(warehouse, microgrid.name, tracking)
    register_baseline(warehouse, microgrid, tracking)
    with warehouse.write() as connection:
        mark_published(connection, microgrid.name, tracking.identity)
