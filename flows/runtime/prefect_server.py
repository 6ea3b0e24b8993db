"""Prefect's own server, kept in the workspace, for when the user has configured none.

Prefect can start one itself, but that one outlives a killed run and starts only once the flow
is called. Ours starts first, and boots while this process is still importing.
"""

import asyncio
import atexit
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from data_contracts.credentials import redact
from flows.runtime.environment import collect_garbage_less_often, environment_with
from flows.runtime.supervisor import (
    LOOPBACK,
    free_port,
    is_listening,
    python_module,
    supervised,
    wait_until_ready,
)
from pcsindy_core.errors import PcsindyError

_API_URL = "PREFECT_API_URL"
_UI_PORT = 4200
_HOME = "PREFECT_HOME"
_SERVER_SETTINGS = {
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    # Events are written in batches, by default every 5 s.
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL": "0.5",
    # By default each state of each task gets a transaction of its own.
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "100",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "3",
}
_SCHEDULING = "scheduling"


@contextmanager
def prefect_server(home: Path, *, scheduling: bool = False) -> Iterator[Callable[[], str]]:
    """Point Prefect at a server; enter this before importing Prefect.

    Gives a function that waits until the server answers, and returns its URL.
    """
    home.mkdir(parents=True, exist_ok=True)
    if os.environ.get(_API_URL):
        # The user's own home has their profiles, and so perhaps this server's key.
        if not Path(os.path.expanduser("~/.prefect")).is_dir():  # noqa: PTH111 - it never raises
            os.environ.setdefault(_HOME, str(home))
        yield _check_configured_server
        return

    port = free_port(_UI_PORT if scheduling else 0)
    url = f"http://{LOOPBACK}:{port}/api"
    log = home / ("scheduler.log" if scheduling else "server.log")
    os.environ[_HOME] = str(home)
    client_settings = {_API_URL: url}
    settings = (
        _SERVER_SETTINGS
        | client_settings
        | {
            "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home / "ui"),
            "PREFECT_SERVER_UI_ENABLED": str(scheduling),
        }
    )
    command = python_module(__name__, str(port), _SCHEDULING if scheduling else "")
    # Prefect sends its last events and logs as the process exits, just before `atexit`'s turn.
    running = ExitStack()
    atexit.register(running.close)
    server = running.enter_context(supervised(command, log, settings))

    def wait() -> str:
        wait_until_ready(server, lambda: is_listening(port), "the Prefect server", log)
        return url

    with environment_with(client_settings):
        yield wait


def _check_configured_server() -> str:
    from prefect import get_client

    url = redact(os.environ[_API_URL])
    with get_client(sync_client=True) as client:
        error = client.api_healthcheck()
    if error is not None:
        raise PcsindyError(f"cannot reach the Prefect server at {url} ({_API_URL}): {error}")
    return url


def _create_database(home: Path) -> None:
    """A kill can leave half a migration behind, so an unfinished database is begun again."""
    from filelock import FileLock
    from prefect.server.database import provide_database_interface

    async def create() -> None:
        database = provide_database_interface()
        await database.create_db()
        await (await database.engine()).dispose()

    unfinished = home / "unfinished"
    with FileLock(home / "creation.lock"):
        if unfinished.exists() or not (home / "prefect.db").exists():
            unfinished.touch()
            for leftover in home.glob("prefect.db*"):
                leftover.unlink()
            asyncio.run(create())
            unfinished.unlink()


def _serve(port: int, scheduling: bool) -> None:
    import uvicorn
    from prefect.server.api.server import create_app

    _create_database(Path(os.environ[_HOME]))
    app = create_app(ephemeral=not scheduling, final=True)
    uvicorn.run(app, host=LOOPBACK, port=port, log_level="warning", timeout_graceful_shutdown=1)


if __name__ == "__main__":
    collect_garbage_less_often()
    _serve(int(sys.argv[1]), sys.argv[2] == _SCHEDULING)
