"""Where tasks run: on a thread of this process, or on a Dask cluster."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from flows.credentials import redact
from flows.environment import configure_logging, is_verbose, set_default_environment
from flows.services.supervisor import LOOPBACK
from pcsindy_core.errors import PcsindyError

_WAIT_FOR_WORKERS_S = 120


@dataclass(frozen=True)
class Workers:
    task_runner: TaskRunner[Any]
    count: int


@contextmanager
def open_workers(count: int, scheduler: str | None, spill_dir: Path) -> Iterator[Workers]:
    if scheduler:
        yield _join_cluster(scheduler)
    elif count == 1:
        # One thread beside this one, which meanwhile moves data in and out of the warehouse.
        yield Workers(ThreadPoolTaskRunner(max_workers=1), 1)
    else:
        with _local_cluster(count, spill_dir) as address:
            yield Workers(_dask_runner(address), count)


def _dask_runner(address: str) -> TaskRunner[Any]:
    from prefect_dask import DaskTaskRunner

    return DaskTaskRunner(address=address)


@contextmanager
def _local_cluster(count: int, spill_dir: Path) -> Iterator[str]:
    from distributed import LocalCluster

    # Its workers watch this process, and exit when it dies.
    with LocalCluster(
        n_workers=count,
        threads_per_worker=1,
        host=LOOPBACK,
        # Even without a dashboard, each node has an HTTP port, by default on all interfaces.
        dashboard_address=f"{LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=str(spill_dir),
        memory_limit=None,
        silence_logs=logging.WARNING if is_verbose() else logging.CRITICAL,
        preload=[__name__],
    ) as cluster:
        yield cluster.scheduler_address


def dask_setup(worker: object) -> None:
    """Dask calls this in each local worker as it starts."""
    configure_logging(verbose=False)


def _join_cluster(address: str) -> Workers:
    from distributed import Client

    try:
        with Client(address, set_as_default=False, timeout=15) as client:
            client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS_S)
            client.run(set_default_environment)
            threads = sum(client.nthreads().values())
    except (OSError, ValueError) as error:
        raise PcsindyError(f"cannot use the Dask cluster at {redact(address)}: {error}") from error
    return Workers(_dask_runner(address), threads)
