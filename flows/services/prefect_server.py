"""Prefect's own server, kept in the workspace, for when the user has configured none.

Prefect can start one itself, but that one outlives a killed run and starts only once the flow
is called. Ours starts first, and boots while this process is still importing.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from flows.credentials import redact
from flows.services.supervisor import (
    LOOPBACK,
    free_port,
    is_listening,
    python_module,
    supervised,
    wait_until_ready,
)
from flows.stores.workspace import Workspace
from pcsindy_core.errors import PcsindyError

_API_URL = "PREFECT_API_URL"
_UI_PORT = 4200
_SERVER_SETTINGS = {
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    # Task states and events are written in batches; the default of 5 s would lose the last ones.
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL": "0.5",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "0.5",
    "PREFECT__SERVER_FINAL": "1",
}
_WITHOUT_SCHEDULER = {"PREFECT__SERVER_EPHEMERAL": "1", "PREFECT_SERVER_UI_ENABLED": "false"}


@contextmanager
def prefect_server(
    workspace: Workspace, *, scheduling: bool = False
) -> Iterator[Callable[[], str]]:
    """Point Prefect at a server; enter this before importing Prefect.

    Gives a function that waits until the server answers, and returns its URL.
    """
    home = workspace.prefect_dir
    home.mkdir(parents=True, exist_ok=True)
    if os.environ.get(_API_URL):
        os.environ.setdefault("PREFECT_HOME", str(home))
        yield _check_configured_server
        return

    started_before = home / "started"
    if not started_before.exists():
        # A first start that was cut short leaves tables that no migration can finish.
        for leftover in home.glob("prefect.db*"):
            leftover.unlink()
    port = free_port(_UI_PORT if scheduling else 0)
    url = f"http://{LOOPBACK}:{port}/api"
    log = home / ("scheduler.log" if scheduling else "server.log")
    os.environ.update({"PREFECT_HOME": str(home), _API_URL: url})
    settings = _SERVER_SETTINGS | {"PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home / "ui")}
    settings |= {} if scheduling else _WITHOUT_SCHEDULER

    def wait() -> str:
        wait_until_ready(server, lambda: is_listening(port), "the Prefect server", log)
        started_before.touch()
        return url

    try:
        with supervised(python_module(__name__, str(port)), log, settings) as server:
            yield wait
    finally:
        del os.environ[_API_URL]


def _check_configured_server() -> str:
    from prefect import get_client

    url = redact(os.environ[_API_URL])
    with get_client(sync_client=True) as client:
        error = client.api_healthcheck()
    if error is not None:
        raise PcsindyError(f"cannot reach the Prefect server at {url} ({_API_URL}): {error}")
    return url


def _serve(port: int) -> None:
    import gc

    gc.disable()  # start-up makes millions of objects that all stay
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app()
    gc.freeze()
    gc.enable()
    uvicorn.run(app, host=LOOPBACK, port=port, log_level="warning", timeout_graceful_shutdown=1)


if __name__ == "__main__":
    import sys

    _serve(int(sys.argv[1]))
