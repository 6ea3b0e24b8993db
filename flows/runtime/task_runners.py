"""Chooses Prefect's task runner from the options `--workers` and `--scheduler`."""

import logging
from pathlib import Path
from typing import Any

from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from flows.common.errors import is_verbose
from flows.runtime.supervisor import LOOPBACK
from flows.warehouse.database.workspace import Workspace

CONNECT_TIMEOUT_S = 15


def one_thread() -> TaskRunner[Any]:
    """Tasks run on one thread, while the flow's own thread reads and writes the warehouse."""
    return ThreadPoolTaskRunner(max_workers=1)


def task_runner_for(workers: int, scheduler: str | None, workspace: Path) -> TaskRunner[Any]:
    """One thread, so many local Dask processes, or the Dask cluster at `scheduler`."""
    if workers == 1 and not scheduler:
        return one_thread()
    from prefect_dask import DaskTaskRunner

    if scheduler:
        return DaskTaskRunner(address=scheduler, client_kwargs={"timeout": CONNECT_TIMEOUT_S})
    return DaskTaskRunner(
        cluster_kwargs={
            "n_workers": workers,
            "threads_per_worker": 1,
            "host": LOOPBACK,
            # Even without a dashboard, each node has an HTTP port, by default on all interfaces.
            "dashboard_address": f"{LOOPBACK}:0",
            "scheduler_kwargs": {"dashboard": False},
            "local_directory": str(Workspace(workspace).scratch_dir / "dask"),
            "memory_limit": None,
            "silence_logs": logging.WARNING if is_verbose() else logging.CRITICAL,
            "preload": ["flows.runtime.worker_logging"],
        }
    )
