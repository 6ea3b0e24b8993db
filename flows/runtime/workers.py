"""Submits tasks to the running flow's task runner, a few at a time."""

import socket
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, TypeVar
from urllib.parse import urlsplit

from prefect import Task
from prefect.futures import PrefectFuture
from prefect.settings import get_current_settings
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from data_contracts.credentials import redact
from flows.common.errors import FatalError
from flows.runtime.environment import set_default_environment
from flows.runtime.scratch import Scratch, open_file, write_blocks
from flows.runtime.supervisor import LOOPBACK
from flows.runtime.task_runners import CONNECT_TIMEOUT_S
from flows.runtime.tasks import as_is
from pcsindy_core.errors import UsageError

if TYPE_CHECKING:
    from distributed import Client

# Validated chunks wait in the scratch folder until they are identified. This bounds how many
# full chunks wait for each worker; a smaller one counts as at least `_LEAST_LOAD` of one.
_LOAD_PER_ROUND = 12
_LEAST_LOAD = 1 / 32
_WAIT_FOR_WORKERS_S = 120
_CHECK_EVERY_S = 5


class Sized(Protocol):
    @property
    def load(self) -> float:
        """Its size, as a share of a full chunk."""


Job = TypeVar("Job")
SizedJob = TypeVar("SizedJob", bound=Sized)


@dataclass(frozen=True)
class Workers:
    """How many tasks can run at once, and the folder through which they exchange arrays."""

    count: int
    scratch: Scratch
    # Whether they see the workspace's files.
    are_local: bool

    def rounds_of(self, jobs: Sequence[SizedJob]) -> list[list[SizedJob]]:
        """Consecutive jobs, in groups whose intermediate files fit in the scratch folder."""
        rounds: list[list[SizedJob]] = []
        room = 0.0
        for job in jobs:
            if room <= 0:
                rounds.append([])
                room = _LOAD_PER_ROUND * self.count
            rounds[-1].append(job)
            room -= max(job.load, _LEAST_LOAD)
        return rounds

    def submit_each(
        self, task: Task[..., Any], jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, Callable[[], Any]]]:
        """Each job in order, with a function that waits for its task's result.

        Unlike `Task.map`, this stays only a few tasks ahead of the caller, which bounds the memory.
        """
        ahead: deque[tuple[Job, Callable[[], Any]]] = deque()
        for job in jobs:
            ahead.append((job, partial(self.result_of, self.submit(task, job))))
            if len(ahead) > 2 * self.count:
                yield ahead.popleft()
        while ahead:
            yield ahead.popleft()

    def submit(self, task: Task[..., Any], job: object) -> PrefectFuture[Any]:
        return task.submit(as_is(job))

    def result_of(self, future: PrefectFuture[Any]) -> Any:
        return future.result()


@dataclass(frozen=True)
class DaskWorkers(Workers):
    client: "Client"
    address: str

    def submit(self, task: Task[..., Any], job: object) -> PrefectFuture[Any]:
        # Prefect's annotation would reach the task as a plain tuple.
        return task.submit(job)

    def result_of(self, future: Any) -> Any:
        # Dask would wait for ever on a cluster whose last worker has died.
        while not future.wrapped_future.done():
            future.wait(_CHECK_EVERY_S)
            _wait_for_a_worker(self.client, self.address)
        if future.wrapped_future.cancelled():
            raise FatalError(f"lost the Dask scheduler at {self.address}")
        return future.result()


def workers_of(task_runner: TaskRunner[Any], scratch: Scratch) -> Workers:
    """The workers of a started task runner. Those of Dask are first checked for access."""
    if isinstance(task_runner, ThreadPoolTaskRunner):
        return Workers(1, scratch, are_local=True)
    from distributed import LocalCluster
    from prefect_dask import DaskTaskRunner

    if not isinstance(task_runner, DaskTaskRunner):
        raise UsageError(
            f"pcsindy's flows cannot use a {type(task_runner).__name__}; "
            "give them a DaskTaskRunner, or keep their own"
        )
    try:
        client = task_runner.client
    except (OSError, ValueError) as error:
        place = f"the Dask scheduler at {task_runner.address}" if task_runner.address else "Dask"
        raise FatalError(f"cannot reach {place}: {error}") from error
    address = task_runner.address or client.scheduler.address
    _wait_for_a_worker(client, address)
    _check_access(client, scratch)
    count, are_local = sum(client.nthreads().values()), isinstance(client.cluster, LocalCluster)
    return DaskWorkers(count, scratch, are_local, client, address)


def _wait_for_a_worker(client: "Client", address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS_S)
    except TimeoutError as error:
        raise FatalError(
            f"the Dask cluster at {address} has had no worker for {_WAIT_FOR_WORKERS_S} s"
        ) from error
    except (OSError, RuntimeError) as error:
        raise FatalError(f"lost the Dask scheduler at {address}") from error


def _check_access(client: "Client", scratch: Scratch) -> None:
    probe_url, prefect_url = scratch.new_url(), get_current_settings().api.url or ""
    write_blocks(probe_url, [])
    unreachable = client.run(_what_is_out_of_reach, probe_url, prefect_url, on_error="ignore")
    for worker, what in unreachable.items():
        if what:
            raise UsageError(f"the Dask worker {worker} cannot reach {what}")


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
            socket.create_connection((LOOPBACK, server.port or 80), CONNECT_TIMEOUT_S).close()
        except OSError:
            return "this machine's Prefect server; set PREFECT_API_URL to one that all can reach"
    return None
