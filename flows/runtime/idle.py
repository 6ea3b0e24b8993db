"""Finds that a run has nothing to do, without starting Prefect or loading the heavy libraries.

A run that leaves no work behind records a hash of its settings and of the workspace. While that
hash holds and the archive has no new, changed or missing file, another run would change nothing.
"""

import os
import time
from importlib.metadata import version

from data_contracts.archive.finding import list_files, unmatched_sources
from data_contracts.chunks import WindowSettings
from data_contracts.fleet import Fleet
from flows.common.file_states import file_state, states_under
from flows.common.hashing import digest
from flows.common.period import Period
from flows.common.run_log import RunLog
from flows.common.summary import Problem, RunSummary
from flows.common.terminal import progress_bars
from flows.runtime.finishing import conclude, end_run, sum_up
from flows.runtime.status_file import recorded_run
from flows.tracking.embedded import checkpointed_database
from flows.tracking.mlflow_store import configured_uri, open_tracking
from flows.warehouse.archive import catalog, files
from flows.warehouse.database.workspace import Workspace
from flows.warehouse.drift.alert_actions import muted_ids
from flows.warehouse.output.site_health import source_problems
from flows.warehouse.progress.drift_progress import review_hash

_HASH_FILE = "up-to-date"
_LINK_AND_STORE_VARIABLES = (
    "MLFLOW_TRACKING_URI",
    "MLFLOW_REGISTRY_URI",
    "MLFLOW_EXPERIMENT_NAME",
    "PCSINDY_MLFLOW_UI_URL",
)


def record_if_up_to_date(
    fleet: Fleet, workspace: Workspace, period: Period, run_log: RunLog
) -> None:
    """Call this at the end of a run, with the workspace locked and the warehouse closed."""
    # Any warning but a note on the fleet file may stand for work that the next run makes up for.
    if not run_log.failures and set(run_log.summary.warnings) <= set(_notes(fleet)):
        _record(fleet, workspace, period)


def run_if_idle(fleet: Fleet, workspace: Workspace, period: Period) -> RunSummary | None:
    """The summary of a run with nothing to do, or None if there may be work. Hold the lock."""
    try:
        if (workspace.root / _HASH_FILE).read_text() != _state_hash(fleet, workspace, period):
            return None
        summary = _summary_of_unchanged_archive(fleet, workspace)
    except Exception:  # the flow meets the same error, and retries or reports it
        return None
    if summary:
        run_log = RunLog(summary, progress_bars())
        with recorded_run(workspace.root, fleet), workspace.warehouse.kept_open():
            with workspace.warehouse.write() as connection:
                run_id = catalog.start_run(connection, None)
            conclude(fleet, workspace, run_log)
            end_run(workspace, run_id, run_log)
            sum_up(fleet, workspace, run_log)
        record_if_up_to_date(fleet, workspace, period, run_log)
    return summary


def _summary_of_unchanged_archive(fleet: Fleet, workspace: Workspace) -> RunSummary | None:
    report = workspace.report_dir / "index.html"
    summary = RunSummary(workspace.root, warnings=_notes(fleet), report=report)
    with workspace.warehouse.read() as connection:
        known_files = [files.known_files(connection, each.name) for each in fleet.microgrids]
    for microgrid, known in zip(fleet.microgrids, known_files, strict=True):
        listed = list_files(fleet, microgrid, files.last_listing(known))
        if files.jobs_for(microgrid, listed, known) or files.gone_files(listed, known):
            return None
        summary.files_listed += len(listed)
        if microgrid.retired_ns > time.time_ns():
            unmatched = unmatched_sources(microgrid, listed)
            summary.problems += [Problem(microgrid.name, message) for message in unmatched]
    return summary


def _notes(fleet: Fleet) -> list[str]:
    return [f"{each.name}: {note}" for each in fleet.microgrids for note in each.notes]


def _record(fleet: Fleet, workspace: Workspace, period: Period) -> None:
    try:
        (workspace.root / _HASH_FILE).write_text(_state_hash(fleet, workspace, period))
    except Exception:  # such as an MLflow server that has just gone; the next run does all
        (workspace.root / _HASH_FILE).unlink(missing_ok=True)


def _state_hash(fleet: Fleet, workspace: Workspace, period: Period) -> str:
    """Of everything but the archive that decides what a run does."""
    windows, root = WindowSettings.of(fleet), workspace.root
    settings = [
        [fleet.model_dump(mode="json"), list(fleet.drift.notify_urls), str(root)],
        [[windows.with_ders(each), review_hash(fleet, each)] for each in fleet.microgrids],
        [period.start_ns, period.end_ns, catalog.code_version(), version("mlflow")],
        [os.environ.get(name) for name in _LINK_AND_STORE_VARIABLES],
    ]
    # Another command may have written to a database, as `baseline accept` does.
    databases = [*root.glob("warehouse.duckdb*"), checkpointed_database(workspace)]
    # Someone may have deleted or damaged files that a run writes again.
    folders = (root / "measurements", workspace.results_dir, workspace.report_dir)
    written = states_under(folders)
    # The passing of time alone makes a source stale, and ends a mute or an outage.
    with workspace.warehouse.read() as connection:
        due = [sorted(source_problems(connection, fleet, time.time())), muted_ids(connection)]
    # A server at the same address may have lost the experiment.
    experiment = open_tracking(workspace).identity if configured_uri() else None
    return digest([settings, list(map(file_state, sorted(databases))), written, due, experiment])
