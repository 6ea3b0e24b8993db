"""Runs the main job from a program, such as a team's own Prefect flow."""

from dataclasses import dataclass, field
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any

from pcsindy._child import ask_child
from pcsindy._prefect_caller import calling_flow
from pcsindy._results import Problem, Results, open_results
from pcsindy_core.errors import UsageError


@dataclass(frozen=True)
class RunSummary:
    """What a run did. `problems` are what it rejected.

    `warnings` tell of stale sources, and of work that a later run makes up for. Those of them in
    `unfinished` failed on this machine, as on a full disk, and give the command exit status 1.
    """

    workspace: Path
    files_read: int
    windows_computed: int
    new_alerts: list[dict[str, Any]]
    problems: list[Problem]
    warnings: list[str]
    report: Path | None
    unfinished: list[str] = field(default_factory=list)

    @property
    def results(self) -> Results:
        return open_results(self.workspace)


def run(
    fleet: str | PathLike[str],
    workspace: str | PathLike[str] = "workspace",
    *,
    start: str | date | None = None,
    end: str | date | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    scratch: str | None = None,
) -> RunSummary:
    """Do what `pcsindy run` does, with the same options, in a process of its own.

    Called from a Prefect flow or task, it uses that flow's server and shows as its subflow.
    """
    if not isinstance(workers, int) or workers < 1:
        raise UsageError(f"workers is {workers!r}; it must be a whole number, 1 or more")
    flow_run_id, environment = calling_flow()
    root = Path(workspace).absolute()
    arguments = {
        "fleet": str(Path(fleet)),
        "workspace": str(root),
        "start": None if start is None else str(start),
        "end": None if end is None else str(end),
        "workers": workers,
        "scheduler": scheduler,
        "scratch": scratch,
        "caller_id": flow_run_id,
    }
    done = ask_child("run", arguments, environment)
    return RunSummary(
        root,
        done["files_read"],
        done["windows_computed"],
        done["new_alerts"],
        [Problem(*problem) for problem in done["problems"]],
        done["warnings"],
        done["report"] and Path(done["report"]),
        done["unfinished"],
    )
