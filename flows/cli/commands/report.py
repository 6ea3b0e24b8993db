"""`pcsindy report`: the HTML report of a workspace."""

from typing import Annotated

import typer

from flows.cli.options import DEFAULT_WORKSPACE, WorkspaceOption
from flows.common.terminal import print_line, stderr


def report(
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    tag: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE", help="Only the DERs with this tag. It may be repeated."),
    ] = None,
) -> None:
    """Bring the HTML report up to date and print its path. It works offline and can be mailed."""
    from rich.progress import Progress

    from flows.warehouse.database.workspace import Workspace

    opened = Workspace.existing(workspace)

    from flows.report import write_report

    with Progress(console=stderr, transient=True, disable=not stderr.is_terminal) as progress:
        task = progress.add_task("Drawing microgrids", total=None)
        index = write_report(
            opened,
            lambda done, total: progress.update(task, completed=done, total=total),
            sample_age_s=0,
            tags=tag or (),
        )
    print_line(index)


def register(app: typer.Typer) -> None:
    app.command()(report)
