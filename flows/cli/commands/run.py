"""`pcsindy run`."""

from typing import Annotated

import typer

from flows.cli import options
from flows.common.period import parse_period
from flows.common.summary import EXIT_NEW_ALERT
from flows.common.summary_text import print_summary


def register(app: typer.Typer) -> None:
    @app.command()
    def run(
        fleet: options.FleetArgument,
        workspace: options.WorkspaceOption = options.DEFAULT_WORKSPACE,
        start: Annotated[
            str | None, typer.Option(metavar="TIME", help="Only windows from this time (UTC) on.")
        ] = None,
        end: Annotated[
            str | None, typer.Option(metavar="TIME", help="Only windows that start before this.")
        ] = None,
        workers: options.WorkersOption = 1,
        scheduler: options.SchedulerOption = None,
        scratch: options.ScratchOption = None,
        fail_on_alert: Annotated[
            bool, typer.Option("--fail-on-alert", help="Exit with status 4 on a new alert.")
        ] = False,
    ) -> None:
        """Identify whatever is new in a fleet's archive, and look for drift."""
        period = parse_period(start, end)
        options.check_workers(workers, scheduler)
        from flows.runner import run_fleet

        summary = run_fleet(
            fleet, workspace, workers, period=period, scheduler=scheduler, scratch_url=scratch
        )
        print_summary(summary)
        alerted = fail_on_alert and summary.new_alerts
        raise typer.Exit(EXIT_NEW_ALERT if alerted else summary.exit_status)
