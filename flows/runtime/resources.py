"""What a flow holds while it runs: the warehouse, a scratch folder, workers and progress bars."""

from collections.abc import Iterator
from contextlib import contextmanager

from prefect import get_run_logger
from prefect.context import FlowRunContext

from flows.common.run_log import RunLog
from flows.common.summary import RunSummary
from flows.common.terminal import progress_bars
from flows.runtime.environment import set_default_environment
from flows.runtime.scratch import open_scratch
from flows.runtime.tasks import redacted_errors
from flows.runtime.workers import Workers, workers_of
from flows.warehouse.database.workspace import Workspace


@contextmanager
def open_resources(
    workspace: Workspace, scratch_url: str | None
) -> Iterator[tuple[Workers, RunLog]]:
    """Enter this inside a flow that holds the workspace's lock."""
    set_default_environment()
    context = FlowRunContext.get()
    assert context is not None, "only a flow has a task runner"
    with (
        redacted_errors(),
        progress_bars() as progress,
        workspace.warehouse.kept_open(),
        open_scratch(workspace, scratch_url) as scratch,
    ):
        run_log = RunLog(RunSummary(workspace.root), progress, get_run_logger())
        yield workers_of(context.task_runner, scratch), run_log
