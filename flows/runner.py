"""Runs the fleet flow once."""

from pathlib import Path

from data_contracts.fleet import load_fleet
from flows.common.period import ALL_TIME, Period
from flows.common.run_log import RunLog
from flows.common.summary import RunSummary
from flows.runtime.scene import open_scene
from flows.warehouse.database.workspace import Workspace


def run_fleet(
    fleet_path: Path,
    workspace_path: Path,
    workers: int = 1,
    *,
    period: Period = ALL_TIME,
    scheduler: str | None = None,
    scratch_url: str | None = None,
) -> RunSummary:
    """Do whatever is new or changed for this fleet, and say what came of it."""
    fleet = load_fleet(fleet_path)
    workspace = Workspace(workspace_path)

    def prepare_mlflow(run_log: RunLog) -> None:
        from flows.tracking.mlflow_store import create_embedded_store

        with run_log.tolerating("MLflow's database was not created"):
            create_embedded_store(workspace)

    scene = open_scene(
        workspace, workers, scheduler, scratch_url, "flows.fleet_flow", prepare_mlflow
    )
    with scene as (pool, run_log):
        from flows.fleet_flow import fleet_flow

        fleet_flow(fleet, workspace, period, pool, run_log)
    return run_log.summary
