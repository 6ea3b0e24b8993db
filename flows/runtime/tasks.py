"""What our Prefect tasks have in common: their options, and errors that are safe to store."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

from prefect.cache_policies import NO_CACHE
from prefect.states import State
from prefect.utilities.annotations import opaque

from data_contracts.credentials import redact
from flows.runtime.parsing import is_transient
from pcsindy_core.errors import PcsindyError

RETRY_DELAYS_S = [1.0, 5.0]
_Argument = TypeVar("_Argument")


def failed_transiently(task: object, task_run: object, state: State[Any]) -> bool:
    return isinstance(state.data, BaseException) and is_transient(state.data)


TASK_OPTIONS: dict[str, Any] = {
    # The warehouse records what is done, so Prefect need not cache or store results.
    "cache_policy": NO_CACHE,
    "persist_result": False,
    "retries": len(RETRY_DELAYS_S),
    "retry_delay_seconds": RETRY_DELAYS_S,
    "retry_condition_fn": failed_transiently,
}


def as_is(argument: _Argument) -> _Argument:
    """For a task, which gets it unchanged. Prefect would search all of it for futures."""
    return cast(_Argument, opaque(argument))


@contextmanager
def redacted_errors() -> Iterator[None]:
    """Remove credentials from an error, since Prefect stores and shows its message."""
    try:
        yield
    except Exception as error:
        message = redact(str(error))
        if message == str(error):
            raise
        raise (ConnectionError if is_transient(error) else PcsindyError)(message) from None
