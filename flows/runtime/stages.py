"""Turns plain functions into Prefect flows and tasks whose arguments Prefect never looks into.

It would store them, credentials and all, search them for futures, and send a flow's to the
workers with each task.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial, update_wrapper, wraps
from typing import Any, Generic, ParamSpec, TypeVar

from prefect import flow, task
from prefect.cache_policies import NO_CACHE
from prefect.context import SettingsContext, get_settings_context
from prefect.futures import PrefectFuture
from prefect.states import State
from pydantic import PrivateAttr

from data_contracts.credentials import redact
from flows.runtime.parsing import is_transient
from flows.runtime.workers import Workers
from pcsindy_core.errors import PcsindyError

RETRY_DELAYS_S = [1.0, 5.0]

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Call:
    """Of an object with slots, Prefect records only the type."""

    __slots__ = ("make",)

    def __init__(self, make: Callable[[], Any]) -> None:
        self.make = make


class _LocalCall(_Call):
    __slots__ = ()

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, ("a call that stays with the coordinator",)


class _DumpedOnce(SettingsContext):
    """Prefect's settings travel with each task, and dumping them costs more than sending it."""

    _dumps: dict[bool, dict[str, Any]] = PrivateAttr(default_factory=dict)

    def serialize(self, include_secrets: bool = True) -> dict[str, Any]:
        if include_secrets not in self._dumps:
            self._dumps[include_secrets] = super().serialize(include_secrets)
        return self._dumps[include_secrets]


def _run_flow(call: _LocalCall) -> None:
    context = get_settings_context()
    if isinstance(context, _DumpedOnce):
        call.make()
        return
    with _DumpedOnce(profile=context.profile, settings=context.settings):
        call.make()


def stage_flow(name: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """A flow. If one of its arguments is the `Workers`, its tasks are submitted to them."""

    def decorate(stage: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(stage)
        def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            pools = (each for each in (*args, *kwargs.values()) if isinstance(each, Workers))
            as_flow = flow(
                name=name,
                description=stage.__doc__,
                task_runner=next((pool.task_runner for pool in pools), None),
                validate_parameters=False,
                persist_result=False,
            )
            results: list[Result] = []
            as_flow(_run_flow)(_LocalCall(lambda: results.append(stage(*args, **kwargs))))
            return results[0]

        return run

    return decorate


class StageTask(Generic[Arguments, Result]):
    """A task that is retried after a transient error. The warehouse is the only cache."""

    def __init__(self, name: str, work: Callable[Arguments, Result]) -> None:
        def run_task(call: _Call) -> Any:
            return call.make()

        run_task.__name__ = work.__name__  # as Dask shows it
        self._work = work
        self._task = task(
            name=name,
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=len(RETRY_DELAYS_S),
            retry_delay_seconds=RETRY_DELAYS_S,
            retry_condition_fn=_failed_transiently,
        )(run_task)
        update_wrapper(self, work)

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        """Run it in this thread."""
        return self._task(_Call(partial(self._attempt, *args, **kwargs)))

    def submit(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> PrefectFuture[Result]:
        return self._task.submit(_Call(partial(self._attempt, *args, **kwargs)))

    def submit_together(self, jobs: Sequence[Any]) -> PrefectFuture[dict[int, Result]]:
        """One task for several jobs. It gives the results, by place, of those that succeed."""
        return self._task.submit(_Call(partial(self._attempt_each, jobs)))

    def if_need_be(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        """Run it in this thread, and as a task only after it has failed: that costs more."""
        with suppress(Exception):
            return self._work(*args, **kwargs)
        return self(*args, **kwargs)

    def __reduce__(self) -> str:
        """Workers find it by its name."""
        return self._work.__name__

    def _attempt_each(self, jobs: Sequence[Any]) -> dict[int, Result]:
        work: Callable[..., Result] = self._work
        results = {}
        for place, job in enumerate(jobs):
            with suppress(Exception):
                results[place] = work(job)
        return results

    def _attempt(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        try:
            return self._work(*args, **kwargs)
        except Exception as error:
            # Prefect stores and shows a failed task's message.
            if redact(str(error)) == str(error):
                raise
            failure = ConnectionError if is_transient(error) else PcsindyError
            raise failure(redact(str(error))) from None


def stage_task(name: str) -> Callable[[Callable[Arguments, Result]], StageTask[Arguments, Result]]:
    return lambda work: StageTask(name, work)


def _failed_transiently(work: object, task_run: object, state: State[Any]) -> bool:
    return isinstance(state.data, BaseException) and is_transient(state.data)
