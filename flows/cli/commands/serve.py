"""`pcsindy serve`."""

import json
from typing import Annotated

import typer

from flows.cli import options
from flows.common.terminal import print_line
from pcsindy_core.errors import PcsindyError, UsageError


def register(app: typer.Typer) -> None:
    @app.command()
    def serve(
        fleet: options.FleetArgument,
        cron: Annotated[str, typer.Option(help='When to run, in UTC: "0 * * * *" is hourly.')],
        workspace: options.WorkspaceOption = options.DEFAULT_WORKSPACE,
        workers: options.WorkersOption = 1,
        scheduler: options.SchedulerOption = None,
        scratch: options.ScratchOption = None,
    ) -> None:
        """Run on a schedule until Ctrl-C, starting a Prefect server if none is configured."""
        options.check_workers(workers, scheduler)
        from data_contracts.fleet import load_fleet
        from flows.common.hashing import digest
        from flows.runtime.prefect_server import prefect_server
        from flows.runtime.supervisor import python_module, supervised
        from flows.warehouse.database.workspace import Workspace

        load_fleet(fleet)  # each run reads it afresh; a mistake should show now
        home = Workspace(workspace)
        if not home.warehouse.is_current():
            home.prepare()
        deployment = {
            "name": f"workspace-{digest(str(home.root))[:8]}",
            "cron": cron,
            "parameters": {
                "fleet": str(fleet.absolute()),
                "workspace": str(home.root),
                "workers": workers,
                "scheduler": scheduler,
                "scratch": scratch,
            },
        }
        with prefect_server(home.prefect_dir, scheduling=True) as wait_for_prefect:
            _check_cron(cron)
            url = wait_for_prefect().removesuffix("/api")
            # Supervised, so that a run in progress ends with this command however it ends.
            with supervised(python_module("flows.scheduling", json.dumps(deployment))) as loop:
                print_line(f"Running {fleet} at {cron!r} (UTC) until Ctrl-C. Prefect is at {url}")
                loop.wait()
        raise PcsindyError("the scheduling process stopped; --verbose shows its log")


def _check_cron(cron: str) -> None:
    from prefect.schedules import Cron

    try:
        Cron(cron)
    except ValueError as error:
        raise UsageError(f'--cron {cron!r} is not a cron schedule, such as "0 * * * *"') from error
