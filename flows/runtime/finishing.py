"""The end of every run, busy or idle: tidy up, send the alerts, and fill in the summary."""

from data_contracts.fleet import Fleet
from flows.common.summary import RunSummary
from flows.notify.notifications import announce
from flows.warehouse.archive import catalog, measurements, readings
from flows.warehouse.database.workspace import Workspace
from flows.warehouse.output import overview


def finish_run(fleet: Fleet, workspace: Workspace, run_id: int, summary: RunSummary) -> None:
    with workspace.warehouse.write() as connection:
        readings.expire_old(connection, fleet)
        summary.problems += overview.unresolved_problems(connection, fleet)
        summary.ders = overview.der_overviews(connection, fleet)
        catalog.finish_run(connection, run_id)
    with workspace.warehouse.read() as connection:
        measurements.tidy_folder(connection)
    summary.data_docs = next(workspace.data_docs_dir.rglob("index.html"), None)
    # This comes last: an alert counts as reported from here on, though it is yet to be printed.
    announcement = announce(workspace.warehouse, fleet)
    summary.new_alerts, summary.open_alerts = announcement.new_alerts, announcement.open_alerts
    summary.warnings += announcement.warnings
