"""Process-wide settings that must be in place before the heavy libraries are imported."""

import atexit
import gc
import logging
import os
import traceback
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from data_contracts.credentials import redact
from flows.common.errors import VERBOSE_VARIABLE, is_verbose

# Nothing may contact the network unless the user asked for it.
_NO_TELEMETRY = {
    "DO_NOT_TRACK": "true",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    "GX_ANALYTICS_ENABLED": "false",
}
# The matrices are small, so threads inside the linear algebra only compete with the workers.
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
# MLflow's own patience with a dead server is minutes a call; a later run catches up anyway.
_SHORT_WAITS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
}
_LOOPBACK_HOSTS = ("127.0.0.1", "localhost", "::1")


def set_default_environment() -> None:
    """Set the variables that the user has not set; child processes inherit them."""
    for name, value in (_NO_TELEMETRY | _ONE_THREAD | _SHORT_WAITS).items():
        os.environ.setdefault(name, value)
    _bypass_proxy_for_loopback()


def collect_garbage_less_often() -> None:
    """For our own processes only, and not for a user's program.

    The libraries' million objects live to the end. Searching them all for garbage, again and again
    while they are imported and once more at the exit, takes a quarter of a start.
    """
    gc.set_threshold(700, 10, 200)
    atexit.register(gc.freeze)


def _bypass_proxy_for_loopback() -> None:
    """A company's proxy cannot reach our own servers. Libraries differ in the case they read."""
    if not any(name.lower().endswith("_proxy") for name in os.environ):
        return
    listed = os.environ.get("no_proxy") or os.environ.get("NO_PROXY", "")
    hosts = [host.strip() for host in listed.split(",") if host.strip()]
    # A star means every host only when it stands alone.
    if hosts != ["*"]:
        hosts += [host for host in _LOOPBACK_HOSTS if host not in hosts]
    os.environ.update(dict.fromkeys(("no_proxy", "NO_PROXY"), ",".join(hosts)))


@contextmanager
def environment_with(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)


class _RedactedRecord(logging.LogRecord):
    """Libraries log the URLs that they call, passwords and all."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.exc_info and self.exc_info[1]:
            self.exc_text = redact("".join(traceback.format_exception(self.exc_info[1])))

    def getMessage(self) -> str:
        return redact(super().getMessage())


def configure_logging(verbose: bool) -> None:
    """Show or hide the libraries' logs and warnings. Prefect's server gets a run's log anyway."""
    logging.setLogRecordFactory(_RedactedRecord)
    if verbose or is_verbose():
        os.environ[VERBOSE_VARIABLE] = "1"
        logging.basicConfig(level=logging.INFO, format="%(asctime)s %(name)s: %(message)s")
        return
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    os.environ.setdefault("PREFECT_INTERNAL_LOGGING_LEVEL", "CRITICAL")
    os.environ.setdefault("MLFLOW_CONFIGURE_LOGGING", "false")
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
    # Prefect and Dask add no handler for the terminal if the root logger has one.
    logging.basicConfig(handlers=[logging.NullHandler()])
    logging.captureWarnings(True)
    warnings.simplefilter("ignore", DeprecationWarning)
