"""Start the services of compose.yaml without containers, on loopback, until Ctrl-C.

    .venv/bin/python infra/native.py STATE_FOLDER --fleet FLEET [--cron "0 * * * *"]

It needs PostgreSQL's server programs and pcsindy's `servers` extra. Databases, logs, the workspace
and the generated passwords stay in STATE_FOLDER, and a later start goes on with them.
"""

import argparse
import json
import os
import secrets
import shlex
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from flows.runtime.environment import set_default_environment
from flows.runtime.supervisor import (
    LOOPBACK,
    free_port,
    is_listening,
    python_module,
    supervised,
    wait_until_ready,
)
from pcsindy_core.errors import PcsindyError

INFRA = Path(__file__).absolute().parent
PREFERRED_PORTS = {"postgres": 0, "prefect": 4200, "mlflow": 5000, "dask-scheduler": 8786}
IS_ROOT = os.geteuid() == 0
POSTGRES_EXIT_S = 30


class Services(ExitStack):
    """Processes that stop in the reverse order of their start."""

    def __init__(self, state: Path, any_ports: bool) -> None:
        super().__init__()
        self.state = state
        self.ports = {
            name: free_port(0 if any_ports else port) for name, port in PREFERRED_PORTS.items()
        }
        self.processes: dict[str, subprocess.Popen[bytes]] = {}

    def log(self, name: str) -> Path:
        return self.state / "logs" / f"{name}.log"

    def start(self, name: str, command: list[str], **env: str) -> None:
        self.processes[name] = self.enter_context(supervised(command, self.log(name), env))

    def wait_for(self, name: str, is_ready: Callable[[], bool] | None = None) -> None:
        is_ready = is_ready or partial(is_listening, self.ports[name])
        wait_until_ready(self.processes[name], is_ready, name, self.log(name))

    def run(self, name: str, command: list[str], stdin: str = "", **env: str) -> None:
        with self.log(name).open("w") as log:
            done = subprocess.run(
                command,
                input=stdin,
                stdout=log,
                stderr=log,
                text=True,
                cwd=self.state,
                env=os.environ | env,
            )
        if done.returncode:
            raise PcsindyError(f"{name} failed; see {self.log(name)}")

    def watch(self) -> None:
        while True:
            for name, process in self.processes.items():
                if process.poll() is not None:
                    raise PcsindyError(f"{name} has stopped; see {self.log(name)}")
            time.sleep(1)


def write_secret(path: Path, text: str) -> None:
    path.touch(mode=0o600)
    path.write_text(text)


def load_passwords(state: Path) -> dict[str, str]:
    path = state / "passwords.json"
    if not path.exists():
        passwords = {name: secrets.token_hex(24) for name in ("postgres", "prefect")}
        write_secret(path, json.dumps(passwords))
    return json.loads(path.read_text())


def postgres_program(name: str, *arguments: str) -> list[str]:
    # Debian keeps the server's programs off the PATH.
    debian = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"), reverse=True)
    program = shutil.which(name) or next(iter(debian), None)
    if program is None:
        raise PcsindyError(f"PostgreSQL's {name} was not found; install the postgresql package")
    # PostgreSQL refuses to run as root.
    as_user = ["setpriv", "--reuid=postgres", "--regid=postgres", "--init-groups"] * IS_ROOT
    return [*as_user, str(program), *arguments]


def create_postgres(services: Services, data: Path, password: str) -> None:
    draft = data.with_name("new")
    shutil.rmtree(draft, ignore_errors=True)
    data.parent.mkdir(exist_ok=True)
    if IS_ROOT:
        shutil.chown(data.parent, "postgres")
    options = ["--username=pcsindy", "--auth=scram-sha-256", "--encoding=UTF8", "--locale=C"]
    password_file = data.with_name("password")
    write_secret(password_file, password)
    if IS_ROOT:
        shutil.chown(password_file, "postgres")
    initdb = postgres_program("initdb", str(draft), f"--pwfile={password_file}", *options)
    services.run("initdb", initdb)
    password_file.unlink()
    single_user = postgres_program("postgres", "--single", "-D", str(draft), "postgres")
    services.run("databases", single_user, (INFRA / "databases.sql").read_text())
    draft.rename(data)


def start_postgres(services: Services, password: str) -> None:
    data, port = services.state / "postgres" / "data", str(services.ports["postgres"])
    if not data.exists():
        create_postgres(services, data, password)
    address = ["-h", LOOPBACK, "-p", port]
    server = postgres_program("postgres", "-D", str(data), *address, "-k", "")
    probe = postgres_program("pg_isready", "--quiet", "--username=pcsindy", *address)
    deadline = time.monotonic() + POSTGRES_EXIT_S
    while True:
        services.start("postgres", server)
        try:
            services.wait_for("postgres", lambda: subprocess.run(probe, cwd="/").returncode == 0)
            return
        except PcsindyError:
            # After a crash, it refuses to start until the former server's processes have ended.
            if time.monotonic() > deadline:
                raise
            time.sleep(1)


def start_servers(services: Services, passwords: dict[str, str]) -> None:
    ports, state = services.ports, services.state
    database = f"pcsindy@{LOOPBACK}:{ports['postgres']}"
    services.start(
        "prefect",
        python_module(
            "prefect", "server", "start", f"--host={LOOPBACK}", f"--port={ports['prefect']}"
        ),
        PGPASSWORD=passwords["postgres"],
        PREFECT_SERVER_DATABASE_CONNECTION_URL=f"postgresql+asyncpg://{database}/prefect",
        PREFECT_SERVER_API_AUTH_STRING=f"pcsindy:{passwords['prefect']}",
        PREFECT_SERVER_UI_STATIC_DIRECTORY=str(state / "prefect" / "ui"),
    )
    mlflow_uri = f"postgresql+psycopg2://{database}/mlflow"
    # MLflow's server refuses a database that an earlier version has made.
    upgrade = python_module("mlflow", "db", "upgrade", mlflow_uri)
    services.run("mlflow-upgrade", upgrade, PGPASSWORD=passwords["postgres"])
    services.start(
        "mlflow",
        python_module(
            "mlflow",
            "server",
            f"--host={LOOPBACK}",
            f"--port={ports['mlflow']}",
            "--workers=1",
            f"--backend-store-uri={mlflow_uri}",
            f"--artifacts-destination={state / 'artifacts'}",
        ),
        PGPASSWORD=passwords["postgres"],
        MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false",
    )


def start_dask(services: Services, workers: int) -> None:
    # Even without a dashboard, each node has an HTTP port, by default on all interfaces.
    local = [f"--host={LOOPBACK}", "--no-dashboard", f"--dashboard-address={LOOPBACK}:0"]
    port = f"--port={services.ports['dask-scheduler']}"
    services.start("dask-scheduler", python_module("dask", "scheduler", port, *local))
    services.start(
        "dask-worker",
        python_module(
            "dask",
            "worker",
            os.environ["PCSINDY_SCHEDULER"],
            f"--nworkers={workers}",
            "--nthreads=1",
            f"--local-directory={services.state / 'dask'}",
            *local,
        ),
    )


def start_prefect_worker(services: Services) -> None:
    prefect = partial(python_module, "prefect", "--no-prompt")
    services.run("pool", prefect("work-pool", "create", "pcsindy", "--type=process", "--overwrite"))
    services.run("deploy", prefect("deploy", "--all", f"--prefect-file={INFRA / 'prefect.yaml'}"))
    services.start("prefect-worker", prefect("worker", "start", "--pool=pcsindy"))


def client_settings(services: Services, prefect_password: str) -> dict[str, str]:
    ports = services.ports
    return {
        "PREFECT_API_URL": f"http://{LOOPBACK}:{ports['prefect']}/api",
        "PREFECT_API_AUTH_STRING": f"pcsindy:{prefect_password}",
        "MLFLOW_TRACKING_URI": f"http://{LOOPBACK}:{ports['mlflow']}",
        "PCSINDY_SCHEDULER": f"tcp://{LOOPBACK}:{ports['dask-scheduler']}",
        "PCSINDY_WORKSPACE": str(services.state / "workspace"),
        "PCSINDY_SCRATCH": str(services.state / "scratch"),
    }


def serve(arguments: argparse.Namespace) -> None:
    state = arguments.state.absolute()
    (state / "logs").mkdir(parents=True, exist_ok=True)
    passwords = load_passwords(state)
    with Services(state, arguments.any_ports) as services:
        settings = client_settings(services, passwords["prefect"])
        exports = (f"export {name}={shlex.quote(value)}\n" for name, value in settings.items())
        write_secret(state / "env", "".join(exports))
        os.environ.update(
            settings,
            PREFECT_HOME=str(state / "prefect"),
            PCSINDY_FLEET=str(arguments.fleet.absolute()),
            PCSINDY_CRON=arguments.cron,
        )
        start_postgres(services, passwords["postgres"])
        start_servers(services, passwords)
        start_dask(services, arguments.workers)
        for name in ("prefect", "mlflow", "dask-scheduler"):
            services.wait_for(name)
        start_prefect_worker(services)
        print(f"Prefect: {settings['PREFECT_API_URL'].removesuffix('/api')}")
        print(f"MLflow:  {settings['MLFLOW_TRACKING_URI']}")
        print(f"Ready. To use these services in a shell: . {state / 'env'}", flush=True)
        services.watch()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("state", type=Path, metavar="STATE_FOLDER")
    parser.add_argument("--fleet", type=Path, required=True, help="the fleet file to run")
    parser.add_argument("--cron", default="0 * * * *", help="when to run it, in UTC (hourly)")
    parser.add_argument("--workers", type=int, default=2, help="Dask worker processes (2)")
    parser.add_argument("--any-ports", action="store_true", help="use any free ports")
    arguments = parser.parse_args()
    if not arguments.fleet.is_file():
        parser.error(f"there is no fleet file {arguments.fleet}")
    set_default_environment()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            serve(arguments)
    except PcsindyError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
