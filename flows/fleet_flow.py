"""The main job.

archive → DuckDB → contracts → windows → assessments → events → alerts → MLflow, Parquet, report
"""

from datetime import datetime
from pathlib import Path
from typing import Any

from prefect import flow, task
from prefect.runtime import flow_run

from data_contracts.fleet import Fleet, load_fleet
from flows.common.health import Code
from flows.common.period import Period
from flows.common.run_log import RunLog
from flows.events import update_events
from flows.identify import identify
from flows.ingest import ingest
from flows.report import write_report
from flows.review import review
from flows.runtime.final_state import final_state, log_summary
from flows.runtime.finishing import conclude, end_run, noting_changes, noting_untracked, sum_up
from flows.runtime.idle import record_if_up_to_date
from flows.runtime.resources import open_resources
from flows.runtime.status_file import recorded_run
from flows.runtime.task_runners import one_thread
from flows.runtime.tasks import TASK_OPTIONS, as_is
from flows.runtime.workers import Workers
from flows.track import track
from flows.validate import validate
from flows.warehouse.archive import catalog
from flows.warehouse.database.workspace import Workspace
from flows.warehouse.output.publishing import publish_results
from flows.warehouse.progress import pending

_UNPUBLISHED = "The Parquet results are behind, and the next run will catch them up"


@flow(name="fleet", task_runner=one_thread(), persist_result=False)
def fleet_flow(
    fleet: Path,
    workspace: Path = Path("workspace"),
    start: datetime | None = None,
    end: datetime | None = None,
    scratch: str | None = None,
) -> Any:
    """Identify whatever is new or changed in a fleet's archive, and look for drift.

    Args:
        fleet: The fleet file.
        workspace: The folder that holds the results.
        start: Only windows from this time on. Without a zone it is UTC.
        end: Only windows that start before this time.
        scratch: A folder or fsspec URL that a Dask cluster's workers share with the flow.

    Returns:
        The run's summary, in a state whose name tells of rejections and warnings.
    """
    loaded, place, period = load_fleet(fleet), Workspace(workspace), Period.between(start, end)
    with place.locked():
        with recorded_run(place.root, loaded), open_resources(place, scratch) as (workers, run_log):
            _run_stages(loaded, place, period, workers, run_log)
        record_if_up_to_date(loaded, place, period, run_log)
    summary = run_log.summary
    log_summary(summary)
    return final_state(summary, summary.headline, summary)


def _run_stages(
    fleet: Fleet, workspace: Workspace, period: Period, workers: Workers, run_log: RunLog
) -> None:
    warehouse = workspace.warehouse
    with warehouse.write() as connection:
        run_id = catalog.start_run(connection, flow_run.id)
        catalog.adopt_settings(connection, fleet)

    ingest(fleet, warehouse, period, run_id, workers, run_log)
    with warehouse.read() as connection:
        chunks = pending.due_chunks(connection, fleet, period)
    for some in run_log.progress.track(workers.rounds_of(chunks), description="Identifying"):
        validated = validate(some, warehouse, workspace.data_docs_dir, workers, run_log)
        identify(validated, warehouse, run_id, workers, run_log)
    with noting_changes(fleet, workspace, run_log.summary):
        review(fleet, warehouse, workers, run_log)
    update_events(as_is(fleet), warehouse, run_id, as_is(run_log))

    with noting_untracked(fleet, workspace, run_log):
        track(fleet, workspace, run_log)
    with run_log.tolerating(_UNPUBLISHED, Code.PUBLISHING_OWED):
        if mended := publish_parquet(workspace):
            run_log.summary.repairs["damaged_or_missing_published_files_rewritten"] = mended
    conclude(fleet, workspace, run_log)
    with run_log.tolerating("The report was not updated", Code.REPORT_OWED):
        run_log.summary.report = update_report(workspace)
    end_run(workspace, run_id, run_log)
    if not run_log.summary.unfinished:
        with run_log.tolerating(_UNPUBLISHED, Code.PUBLISHING_OWED):
            publish_results(warehouse, workspace.results_dir, only="runs")
    sum_up(fleet, workspace, run_log)


@task(name="publish-parquet", task_run_name="publish-parquet", **TASK_OPTIONS)
def publish_parquet(workspace: Workspace) -> int:
    """Bring the Parquet copy of the exported tables up to date, and count the files it mended."""
    return publish_results(workspace.warehouse, workspace.results_dir)


@task(name="update-report", task_run_name="update-report", **TASK_OPTIONS)
def update_report(workspace: Workspace) -> Path:
    """Bring the HTML report up to date."""
    return write_report(workspace)
