"""Starts the flows for a command: on a Prefect server, with the workers that were asked for."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from data_contracts.fleet import load_fleet
from flows.common.period import ALL_TIME, Period
from flows.common.summary import RunSummary
from flows.common.terminal import stderr
from flows.runtime.idle import run_if_idle
from flows.runtime.prefect_server import prefect_server
from flows.runtime.status_file import ensure_copy, noting_failure
from flows.warehouse.database.workspace import Workspace

if TYPE_CHECKING:
    from flows.compare import Comparison


def run_fleet(
    fleet_path: Path,
    workspace_path: Path,
    workers: int = 1,
    *,
    period: Period = ALL_TIME,
    scheduler: str | None = None,
    scratch_url: str | None = None,
    parent_id: str | None = None,
) -> RunSummary:
    """Do whatever is new or changed for this fleet, and say what came of it.

    With nothing to do, no flow is started, unless as a subflow of the flow run `parent_id`.
    """
    with noting_failure(workspace_path):
        fleet = load_fleet(fleet_path)
    workspace = Workspace(workspace_path)
    with ExitStack() as server:
        with workspace.locked(), noting_failure(workspace.root):
            ensure_copy(workspace.root, fleet)
            if not parent_id and (summary := run_if_idle(fleet, workspace, period)):
                return summary
            wait_for_server = server.enter_context(prefect_server(workspace.prefect_dir))
            # Prefect reads its settings on import, and the server boots meanwhile.
            with stderr.status("Starting"):
                from flows.fleet_flow import fleet_flow
                from flows.runtime.subflow import run_as_subflow
                from flows.runtime.task_runners import task_runner_for

                wait_for_server()
        flow = fleet_flow.with_options(
            task_runner=task_runner_for(workers, scheduler, workspace.root)
        )
        parameters = _parameters(fleet_path, workspace, period, scratch_url)
        if parent_id:
            return run_as_subflow(flow.with_options(name="pcsindy"), parameters, parent_id)
        return flow(**parameters)


def run_comparison(
    fleet_path: Path,
    vary: Sequence[str],
    workspace_path: Path,
    workers: int = 1,
    *,
    period: Period = ALL_TIME,
    scheduler: str | None = None,
    scratch_url: str | None = None,
) -> "Comparison":
    """Rank the variants of this fleet that `vary` describes."""
    from flows.comparison.variants import make_variants

    load_fleet(fleet_path)  # a mistake should show before a server is started
    make_variants(fleet_path, vary)
    workspace = Workspace(workspace_path)
    workspace.prepare()
    with prefect_server(workspace.prefect_dir) as wait_for_server:
        with stderr.status("Starting"):
            from flows.compare import compare_flow
            from flows.runtime.task_runners import task_runner_for

            wait_for_server()
        flow = compare_flow.with_options(
            task_runner=task_runner_for(workers, scheduler, workspace.root)
        )
        return flow(vary=list(vary), **_parameters(fleet_path, workspace, period, scratch_url))


def _parameters(
    fleet_path: Path, workspace: Workspace, period: Period, scratch_url: str | None
) -> dict[str, Any]:
    paths = {"fleet": fleet_path.absolute(), "workspace": workspace.root}
    return paths | {"start": period.start, "end": period.end, "scratch": scratch_url}
