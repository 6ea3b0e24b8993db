"""The end of every run, busy or idle: tidy up, send the alerts, and fill in the summary."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import urlsplit

from data_contracts.fleet import Fleet
from flows.common.health import Code, Finding
from flows.common.run_log import RunLog
from flows.common.summary import RunSummary
from flows.notify.notifications import announce, take_new_alerts
from flows.tracking.mlflow_store import configured_uri
from flows.warehouse.archive import catalog, measurements, readings
from flows.warehouse.database.workspace import Workspace
from flows.warehouse.drift import alert_actions, deliveries
from flows.warehouse.output import overview, setting_changes, site_health

# The summary has the other problems of health among its rejections and warnings.
_ONLY_IN_HEALTH = (Code.SOURCE_STALE, Code.UNIT_SILENT)


@contextmanager
def noting_changes(fleet: Fleet, workspace: Workspace, summary: RunSummary) -> Iterator[None]:
    """Note which settings the block has changed."""
    with workspace.warehouse.read() as connection:
        before = overview.present_settings(connection, fleet)
    yield
    with workspace.warehouse.write() as connection:
        after = overview.present_settings(connection, fleet)
        least_share = fleet.drift.min_change_percent / 100
        summary.changes = setting_changes.changes_between(before, after, least_share)
        setting_changes.store_changes(connection, summary.changes)


@contextmanager
def noting_untracked(fleet: Fleet, workspace: Workspace, run_log: RunLog) -> Iterator[None]:
    """Note what the block's logging to MLflow has left undone.

    A server that is away comes back by itself. A store on our own disk that fails does not.
    """
    warned, failed = len(run_log.summary.warnings), len(run_log.tolerated)
    yield
    if warnings := run_log.summary.warnings[warned:]:
        with workspace.warehouse.read() as connection:
            behind: list[str | None] = [*site_health.untracked_microgrids(connection, fleet)]
        for microgrid in behind or [None] * (len(run_log.tolerated) > failed):
            run_log.owe(
                Finding(microgrid, Code.TRACKING_OWED, warnings[-1]), _is_on_disk(configured_uri())
            )


def _is_on_disk(mlflow_uri: str | None) -> bool:
    return mlflow_uri != "databricks" and urlsplit(mlflow_uri or "").scheme in (
        "",
        "file",
        "sqlite",
    )


def conclude(fleet: Fleet, workspace: Workspace, run_log: RunLog) -> None:
    """Judge the sources, tell the recipients, and store what the run has left undone."""
    summary, now_s = run_log.summary, time.time()
    with workspace.warehouse.write() as connection:
        readings.expire_old(connection, fleet)
        summary.problems += overview.unresolved_problems(connection, fleet)
        summary.ders = overview.der_overviews(connection, fleet)
        failed = [failure.microgrid for failure in run_log.failures]
        notices = site_health.watch_sources(connection, fleet, now_s, failed)
        problems = site_health.read_health(connection, fleet, now_s).problems(now_s)
        summary.health = [problem for problem in problems if problem.code in _ONLY_IN_HEALTH]
    with workspace.warehouse.read() as connection:
        measurements.tidy_folder(connection)
    for undelivered in announce(workspace.warehouse, fleet, notices):
        run_log.warn(undelivered.message)
        run_log.owe(undelivered, is_unfinished=False)
    with workspace.warehouse.write() as connection:
        site_health.store_run_findings(connection, run_log.findings)


def end_run(workspace: Workspace, run_id: int, run_log: RunLog) -> None:
    with workspace.warehouse.write() as connection:
        catalog.finish_run(connection, run_id)
        if run_log.summary.unfinished:
            site_health.mark_incomplete(connection, run_id)


def sum_up(fleet: Fleet, workspace: Workspace, run_log: RunLog) -> None:
    summary, names = run_log.summary, [microgrid.name for microgrid in fleet.microgrids]
    summary.data_docs = next(workspace.data_docs_dir.rglob("index.html"), None)
    with workspace.warehouse.write() as connection:
        site_health.store_run_findings(connection, run_log.findings)
        summary.open_alerts = deliveries.count_open(connection, names)
        summary.waiting_alerts = alert_actions.waiting(connection, names)
        # From here on an alert counts as reported, though it is yet to be printed.
        summary.new_alerts = take_new_alerts(connection, names)
