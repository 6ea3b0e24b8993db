"""Where tasks run: on a thread of this process, or on a Dask cluster."""

import logging
import socket
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeVar
from urllib.parse import urlsplit

from prefect.futures import PrefectFuture
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from data_contracts.credentials import redact
from flows.common.errors import FatalError, is_verbose
from flows.runtime.environment import set_default_environment
from flows.runtime.forking import WORKER_IMPORTS, StartMethod
from flows.runtime.scratch import Scratch, open_file, write_blocks
from flows.runtime.supervisor import LOOPBACK
from pcsindy_core.errors import UsageError

if TYPE_CHECKING:
    from distributed import Client

# What one stage makes of a round waits in the scratch folder for the next; this bounds how much.
_LOAD_PER_ROUND = 12
# A task has a fixed cost, so small jobs share one: eight at most.
_LOAD_PER_TASK = 1 / 4
_LEAST_LOAD = 1 / 32
_CONNECT_S = 15
_WAIT_FOR_WORKERS_S = 120
_CHECK_EVERY_S = 5
# These serve the dashboard, which is off, and each interrupts the work many times a second.
_LOCAL_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "1s",
    "distributed.worker.memory.monitor-interval": "10s",
}


class Sized(Protocol):
    @property
    def load(self) -> float:
        """Its share of the work that a full job holds."""


Job = TypeVar("Job", bound=Sized)


class Submittable(Protocol):
    def submit(self, job: Any, /) -> PrefectFuture[Any]: ...

    def submit_together(self, jobs: Sequence[Any], /) -> PrefectFuture[dict[int, Any]]: ...


def _gathered(jobs: Iterable[Job], load: float) -> Iterator[list[Job]]:
    """Consecutive jobs, in groups that each just reach this load."""
    group: list[Job] = []
    for job in jobs:
        group.append(job)
        if sum(max(each.load, _LEAST_LOAD) for each in group) >= load:
            yield group
            group = []
    if group:
        yield group


@dataclass(frozen=True)
class Workers:
    """One thread beside this one, which meanwhile moves data in and out of the warehouse."""

    task_runner: TaskRunner[Any]
    count: int
    scratch: Scratch
    # Whether they see the workspace's files.
    are_local: bool
    are_processes: ClassVar[bool] = False

    def rounds_of(self, jobs: Sequence[Job]) -> list[list[Job]]:
        return list(_gathered(jobs, _LOAD_PER_ROUND * self.count))

    def submit_each(
        self, work: Submittable, jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, Callable[[], Any]]]:
        """Each job in order, with a function that waits for its result.

        The workers are kept a few tasks ahead of the caller.
        """
        ahead: deque[list[tuple[Job, Callable[[], Any]]]] = deque()
        for group in _gathered(jobs, _LOAD_PER_TASK):
            ahead.append(list(zip(group, self._submit(work, group), strict=True)))
            if len(ahead) > 2 * self.count:
                yield from ahead.popleft()
        while ahead:
            yield from ahead.popleft()

    def _submit(self, work: Submittable, jobs: Sequence[Job]) -> list[Callable[[], Any]]:
        if len(jobs) == 1:
            return [partial(self.result_of, work.submit(jobs[0]))]
        future = work.submit_together(jobs)

        @cache
        def finished() -> dict[int, Any]:
            try:
                return self.result_of(future)
            except FatalError:
                raise
            except Exception:  # such as a worker that one of the jobs has brought down
                return {}

        def result(place: int) -> Any:
            # A job that failed in company gets a task of its own, with its retries and its error.
            if place in finished():
                return finished()[place]
            return self.result_of(work.submit(jobs[place]))

        return [partial(result, place) for place in range(len(jobs))]

    def check_access(self, prefect_url: str) -> None:
        """Refuse workers that cannot reach what their tasks need."""

    def result_of(self, future: PrefectFuture[Any]) -> Any:
        return future.result()


@dataclass(frozen=True)
class DaskWorkers(Workers):
    client: "Client"
    address: str
    are_processes: ClassVar[bool] = True

    def check_access(self, prefect_url: str) -> None:
        probe_url = self.scratch.new_url()
        write_blocks(probe_url, [])
        lacks = self.client.run(_what_is_out_of_reach, probe_url, prefect_url, on_error="ignore")
        for worker, lack in lacks.items():
            if lack:
                raise UsageError(f"the Dask worker {worker} cannot reach {lack}")

    def result_of(self, future: Any) -> Any:
        # Dask would wait for ever on a cluster whose last worker has died.
        while not future.wrapped_future.done():
            future.wait(_CHECK_EVERY_S)
            self.wait_for_a_worker()
        if future.wrapped_future.cancelled():
            raise FatalError(f"lost the Dask scheduler at {self.address}")
        return future.result()

    def wait_for_a_worker(self) -> None:
        try:
            self.client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS_S)
        except TimeoutError as error:
            raise FatalError(
                f"the Dask cluster at {self.address} has had no worker for {_WAIT_FOR_WORKERS_S} s"
            ) from error
        except (OSError, RuntimeError) as error:
            raise FatalError(f"lost the Dask scheduler at {self.address}") from error


def _what_is_out_of_reach(probe_url: str, prefect_url: str) -> str | None:
    set_default_environment()
    try:
        open_file(probe_url, "rb").close()
    except (OSError, ImportError):
        folder = redact(probe_url.rpartition("/")[0])
        return f"{folder}; name a folder or URL that all share with --scratch"
    server = urlsplit(prefect_url)
    if server.hostname == LOOPBACK:
        try:
            socket.create_connection((LOOPBACK, server.port or 80), _CONNECT_S).close()
        except OSError:
            return "this machine's Prefect server; set PREFECT_API_URL to one that all can reach"
    return None


@contextmanager
def open_workers(
    count: int,
    scheduler: str | None,
    scratch: Scratch,
    spill_dir: Path,
    start: StartMethod = "spawn",
) -> Iterator[Workers]:
    if count == 1 and not scheduler:
        yield Workers(ThreadPoolTaskRunner(max_workers=1), 1, scratch, are_local=True)
        return
    from distributed import Client

    from flows.runtime.dask_runner import DaskRunner

    with ExitStack() as stack:
        address = scheduler or stack.enter_context(_local_cluster(count, spill_dir, start))
        try:
            client = stack.enter_context(Client(address, set_as_default=False, timeout=_CONNECT_S))
        except (OSError, ValueError) as error:
            raise FatalError(f"cannot reach the Dask scheduler at {address}: {error}") from error
        workers = DaskWorkers(
            DaskRunner(address=address), count, scratch, not scheduler, client, address
        )
        workers.wait_for_a_worker()
        yield replace(workers, count=sum(client.nthreads().values()))


@contextmanager
def _local_cluster(count: int, spill_dir: Path, start: StartMethod) -> Iterator[str]:
    import dask
    from distributed import LocalCluster

    # Its workers watch this process, and exit when it dies.
    with (
        dask.config.set(_LOCAL_SETTINGS | {"distributed.worker.multiprocessing-method": start}),
        LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host=LOOPBACK,
            # Even without a dashboard, each node has an HTTP port, by default on all interfaces.
            dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=str(spill_dir),
            memory_limit=None,
            silence_logs=logging.WARNING if is_verbose() else logging.CRITICAL,
            preload=[WORKER_IMPORTS],
        ) as cluster,
    ):
        yield cluster.scheduler_address
