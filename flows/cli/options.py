"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from pcsindy_core.errors import UsageError

DEFAULT_WORKSPACE = Path("workspace")

FleetArgument = Annotated[Path, typer.Argument(metavar="FLEET", help="The fleet file (YAML).")]
WorkspaceOption = Annotated[
    Path, typer.Option("--workspace", "-w", help="The folder that holds the results.")
]
WorkersOption = Annotated[
    int, typer.Option("--workers", min=1, help="Worker processes on this machine.")
]
SchedulerOption = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead."),
]
ScratchOption = Annotated[
    str | None,
    typer.Option(
        "--scratch",
        metavar="URL",
        help="A folder or fsspec URL that the workers share with this process.",
        show_default="in the workspace",
    ),
]


def check_workers(workers: int, scheduler: str | None) -> None:
    if scheduler and workers > 1:
        raise UsageError("--workers starts local workers and --scheduler uses a cluster; give one")
