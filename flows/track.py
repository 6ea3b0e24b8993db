"""DuckDB → MLflow: catch up with whatever MLflow has not seen, however long it was away."""

from prefect import task

from data_contracts.fleet import Fleet
from flows.common.run_log import RunLog
from flows.runtime.tasks import TASK_OPTIONS, as_is, redacted_errors
from flows.tracking.catching_up import catch_up
from flows.tracking.mlflow_store import open_tracking
from flows.warehouse.database.workspace import Workspace


@task(name="log-to-mlflow", task_run_name="log-to-mlflow", **TASK_OPTIONS)
def log_to_mlflow(fleet: Fleet, workspace: Workspace) -> list[str]:
    """Log what is new to MLflow, register the baselines, and return any warnings."""
    with redacted_errors():
        return catch_up(open_tracking(workspace), fleet.microgrids)


def track(fleet: Fleet, workspace: Workspace, run_log: RunLog) -> None:
    """Log to MLflow. If that fails, the run only warns."""
    bar = run_log.progress.add_task("Logging to MLflow", total=None)
    with run_log.tolerating("MLflow is behind, and the next run will catch it up"):
        run_log.warn(*log_to_mlflow(as_is(fleet), workspace))
    run_log.progress.update(bar, total=1, completed=1)
