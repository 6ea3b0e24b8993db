"""The main job.

archive → DuckDB → contracts → windows → assessments → alerts → MLflow, Parquet, report
"""

from functools import cache, partial

from prefect.runtime import flow_run

from data_contracts.fleet import Fleet
from flows.common.period import Period
from flows.common.run_log import RunLog
from flows.identify import identify
from flows.ingest import ingest
from flows.notify.notifications import announce
from flows.report import write_report
from flows.review import review
from flows.runtime.stages import stage_flow
from flows.runtime.workers import Workers
from flows.track import track
from flows.validate import validate
from flows.warehouse.archive import catalog, measurements, readings
from flows.warehouse.database.workspace import Workspace
from flows.warehouse.output import overview
from flows.warehouse.output.publishing import publish_results
from flows.warehouse.progress import pending


@stage_flow("fleet")
def fleet_flow(
    fleet: Fleet, workspace: Workspace, period: Period, workers: Workers, run_log: RunLog
) -> None:
    """Do whatever is new or changed in a fleet's archive."""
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
    review(fleet, warehouse, workers, run_log)
    write_results = cache(partial(_write_results, workspace, run_log))
    track(fleet, workspace, workers, run_log, meanwhile=write_results)
    write_results()
    _conclude(fleet, workspace, run_id, run_log)


def _write_results(workspace: Workspace, run_log: RunLog) -> None:
    with run_log.tolerating("The Parquet results are behind, and the next run will catch them up"):
        publish_results(workspace.warehouse, workspace.results_dir)
    with run_log.tolerating("The report was not updated"):
        run_log.summary.report = write_report(workspace)


def _conclude(fleet: Fleet, workspace: Workspace, run_id: int, run_log: RunLog) -> None:
    summary = run_log.summary
    with workspace.warehouse.write() as connection:
        readings.expire_old(connection, fleet)
        summary.problems += overview.standing_problems(connection, fleet)
        summary.ders = overview.der_overviews(connection, fleet)
        catalog.finish_run(connection, run_id)
    with workspace.warehouse.read() as connection:
        measurements.tidy_folder(connection)
    summary.data_docs = next(workspace.data_docs_dir.rglob("index.html"), None)
    # Last of all: an alert counts as told from here on, so little must stand before the summary.
    announcement = announce(workspace.warehouse, fleet)
    summary.new_alerts, summary.open_alerts = announcement.new_alerts, announcement.open_alerts
    run_log.warn(*announcement.warnings)
