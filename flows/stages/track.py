"""DuckDB → MLflow: catch up with whatever MLflow has not seen, however long it was away."""

from flows.drift.tracking import publish_to_mlflow
from flows.stages.context import Run, stage_flow, stage_task
from flows.stores import changes
from flows.stores.mlflow_runs import log_microgrid
from flows.stores.mlflow_store import Tracking, open_tracking


@stage_task("log-microgrid")
def log_changes(run: Run, tracking: Tracking, microgrid: str, change: changes.Change) -> None:
    log_microgrid(run.warehouse, tracking, microgrid, change.from_ns)
    with run.warehouse.write() as connection:
        changes.mark_seen(connection, tracking.identity, microgrid, change)


@stage_flow("track")
def track(run: Run) -> None:
    with run.tolerating("MLflow is behind, and the next run will catch it up"):
        tracking = open_tracking(run.workspace)
        with run.warehouse.read() as connection:
            unseen = changes.unseen_changes(connection, tracking.identity)
        for microgrid in run.progress.track(run.fleet.microgrids, description="Logging to MLflow"):
            with run.tolerating(f"MLflow is behind on {microgrid.name}"):
                if microgrid.name in unseen:
                    log_changes(run, tracking, microgrid.name, unseen[microgrid.name])
                publish_to_mlflow(run.warehouse, microgrid, tracking)
                continue
            tracking.check_reachable()  # if the server has gone, do not wait on it for the others
