"""Sets the scene for a flow: the lock, a Prefect server, workers and a scratch folder."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from flows.common.run_log import RunLog
from flows.common.summary import RunSummary
from flows.common.terminal import progress_bars
from flows.runtime.environment import collecting_no_garbage
from flows.runtime.forking import prepare_workers
from flows.runtime.prefect_server import prefect_server
from flows.warehouse.database.workspace import Workspace

if TYPE_CHECKING:
    from flows.runtime.workers import Workers


@contextmanager
def open_scene(
    workspace: Workspace,
    workers: int,
    scheduler: str | None,
    scratch_url: str | None,
    preload: str,
    meanwhile: Callable[[RunLog], None] | None = None,
) -> Iterator[tuple["Workers", RunLog]]:
    """Enter this before importing Prefect, which reads its settings then.

    While the server boots, the module `preload` is imported and `meanwhile` is called.
    """
    with (
        workspace.locked(),
        prefect_server(workspace.prefect_dir) as wait_for_prefect,
        progress_bars() as progress,
    ):
        starting = progress.add_task("Starting", total=None)
        run_log = RunLog(RunSummary(workspace.root), progress)
        start = prepare_workers() if workers > 1 and not scheduler else "spawn"
        with collecting_no_garbage():
            importlib.import_module(preload)
            from flows.runtime.scratch import open_scratch
            from flows.runtime.workers import open_workers

        with (
            workspace.warehouse.kept_open(),
            open_scratch(workspace, scratch_url) as scratch,
            open_workers(
                workers, scheduler, scratch, workspace.scratch_dir / "dask", start
            ) as pool,
        ):
            if meanwhile:
                meanwhile(run_log)
            pool.check_access(wait_for_prefect())
            progress.remove_task(starting)
            yield pool, run_log
