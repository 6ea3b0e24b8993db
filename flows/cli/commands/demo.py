"""`pcsindy demo`: the whole job on a small simulated fleet."""

import typer

from flows.cli.options import DEFAULT_WORKSPACE, WorkspaceOption
from flows.common.summary_text import print_summary
from flows.common.terminal import print_line, print_table, progress_bars


def demo(workspace: WorkspaceOption = DEFAULT_WORKSPACE) -> None:
    """Simulate a small fleet with four faults to find, and run everything on it."""
    from flows.cli.demo_fleet import STORIES, ensure_demo_archive
    from flows.runner import run_fleet
    from flows.warehouse.database.workspace import Workspace

    with progress_bars() as progress:
        progress.add_task("Simulating", total=None)
        fleet = ensure_demo_archive(Workspace(workspace))
    print_table(["Microgrid", "What was simulated"], STORIES.items())
    summary = run_fleet(fleet, workspace)
    print_summary(summary)
    print_line(f"Archive:   {fleet}")
    raise typer.Exit(summary.exit_status)


def register(app: typer.Typer) -> None:
    app.command()(demo)
