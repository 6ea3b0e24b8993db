"""`pcsindy files`: data with a wrong clock, and what to do with them."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flows.cli.options import DEFAULT_WORKSPACE, WorkspaceOption
from flows.common.period import parse_period
from flows.common.terminal import print_json, print_line, print_table
from pcsindy_core.errors import UsageError

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

    from flows.warehouse.archive.file_decisions import Part

_FILES_HELP = "Paths, ends of paths or quoted globs. The files may have left the archive."
FilesArgument = Annotated[list[str], typer.Argument(metavar="FILE...", help=_FILES_HELP)]
MicrogridOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="Only for this microgrid.", show_default="all")
]
NoteOption = Annotated[str, typer.Option(metavar="TEXT", help="Why; `files list` shows it.")]
WholeOption = Annotated[
    bool, typer.Option("--whole", help="All of each file, also if only a part is set aside.")
]
_SECONDS = {"w": 604_800, "d": 86_400, "h": 3_600, "m": 60, "s": 1}
_TERM = r"(\d{1,12}(?:\.\d{1,9})?)([wdhms])"


def register(app: typer.Typer) -> None:
    files = typer.Typer(
        help="Correct a file's time, or withdraw its data. The next run applies it.",
        no_args_is_help=True,
    )
    for command in (_list, _shift, _keep, _withdraw, _undo, _forget):
        files.command(command.__name__.removeprefix("_"))(command)
    app.add_typer(files, name="files")


def _list(
    files: Annotated[
        list[str] | None, typer.Argument(metavar="[FILE]...", help=_FILES_HELP)
    ] = None,
    microgrid: MicrogridOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")] = False,
) -> None:
    """Show the data that are set aside, shifted, kept or withdrawn; or all of the named files."""
    from flows.warehouse.archive.file_decisions import parts_of
    from flows.warehouse.database.workspace import Workspace

    with Workspace.existing(workspace).warehouse.read() as connection:
        parts = parts_of(connection, files or [], microgrid)
    parts = [part for part in parts if files or part.cause or part.action]
    if as_json:
        print_json(list(map(_row, parts)))
    else:
        _print(parts)


def _shift(
    files: FilesArgument,
    by: Annotated[
        str | None,
        typer.Option(metavar="DURATION", help="Add this to the stamps, as 1024w, -1h30m or 18s."),
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="The true time of the first frame.")
    ] = None,
    whole: WholeOption = False,
    note: NoteOption = "",
    microgrid: MicrogridOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
) -> None:
    """Correct the time of what is set aside in these files, or else of all their data.

    Without --by or --start, it takes the correction that the data suggest.
    """
    if by is not None and start is not None:
        raise UsageError("give --by or --start, not both")

    def shifts_of(parts: Sequence["Part"]) -> Callable[["Part"], int]:
        if by is not None:
            return lambda _: _duration_ns(by)
        if start is not None:
            shift_ns = parse_period(start, None).start_ns - min(part.first_ns for part in parts)
            return lambda _: shift_ns
        return _suggested_ns

    _decide("shift", files, whole, note, microgrid, workspace, shifts_of)


def _keep(
    files: FilesArgument,
    note: NoteOption = "",
    microgrid: MicrogridOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
) -> None:
    """Use data that were set aside, at the times that their files give."""
    _decide("keep", files, False, note, microgrid, workspace)


def _withdraw(
    files: FilesArgument,
    whole: WholeOption = False,
    note: NoteOption = "",
    microgrid: MicrogridOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
) -> None:
    """Leave out of all results what is set aside in these files, or else all their data."""
    _decide("withdraw", files, whole, note, microgrid, workspace)


def _undo(
    files: FilesArgument,
    microgrid: MicrogridOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
) -> None:
    """Take back every shift, keep and withdraw of these files."""
    from flows.warehouse.archive import file_decisions

    with _writing(workspace) as connection:
        parts = [p for p in file_decisions.parts_of(connection, files, microgrid) if p.action]
        if not parts:
            raise UsageError("nothing has been decided about these files")
        file_decisions.undo(connection, parts)
    print_line(f"The next run takes {len({part.url for part in parts}):,} files as they were read.")


def _forget(workspace: WorkspaceOption = DEFAULT_WORKSPACE) -> None:
    """Accept the loss of stored frames that are damaged and cannot be rebuilt. Results stay."""
    from flows.warehouse.archive import damage

    with _writing(workspace) as connection:
        lost = [damage.describe(connection, *each[1:3]) for each in damage.damaged(connection)]
        damage.forget(connection)
    print_line("\n".join(f"Accepted {each}" for each in lost) or "No run has left any damage.")


def _decide(
    action: str,
    files: Sequence[str],
    whole: bool,
    note: str,
    microgrid: str | None,
    workspace: Path,
    shifts_of: Callable[[Sequence["Part"]], Callable[["Part"], int]] = lambda _: lambda _: 0,
) -> None:
    from flows.warehouse.archive.file_decisions import Action, decide, in_question, parts_of

    with _writing(workspace) as connection:
        parts = in_question(parts_of(connection, files, microgrid), whole)
        decide(connection, parts, Action(action), note, shifts_of(parts))
        decided = [part for part in parts_of(connection, files, microgrid) if part.action]
    _print(decided)
    print_line("The next run applies this. `pcsindy files undo FILE` takes it back.")
    for url in sorted({part.url for part in parts if not part.has_frames}):
        print_line(f"The frames of {url} are gone, so after that run its results cannot return.")


@contextmanager
def _writing(root: Path) -> Iterator["DuckDBPyConnection"]:
    from flows.warehouse.database.workspace import Workspace

    workspace = Workspace.existing(root)
    with workspace.locked(), workspace.warehouse.write() as connection:
        yield connection


def _duration_ns(text: str) -> int:
    from decimal import Decimal

    if not re.fullmatch(rf"[+-]?(?:{_TERM})+", text):
        raise UsageError(f"--by {text!r} is not a duration, such as 1024w, -3d, 1h30m or 18s")
    seconds = sum(Decimal(count) * _SECONDS[unit] for count, unit in re.findall(_TERM, text))
    return int(seconds * 10**9) * (-1 if text.startswith("-") else 1)


def _suggested_ns(part: "Part") -> int:
    if not (shift_ns := part.suggested_ns or part.shift_ns):
        raise UsageError(f"the data suggest no correction for {part.url}; give --by or --start")
    return shift_ns


def _row(part: "Part") -> dict[str, str | None]:
    from data_contracts.timing.clocks import time_text

    states = {"shift": "shifted", "keep": "kept", "withdraw": "withdrawn"}
    shift_ns = part.shift_ns if part.action else part.suggested_ns
    return {
        "microgrid": part.microgrid,
        "file": part.url,
        "stamped_start": time_text(part.first_ns),
        "stamped_end": time_text(part.last_ns),
        "state": states.get(part.action or "", "set_aside" if part.cause else "used"),
        "cause": part.cause,
        "corrected_start": time_text(part.first_ns + shift_ns) if shift_ns else None,
        "note": part.note,
    }


def _print(parts: Sequence["Part"]) -> None:
    if not parts:
        print_line("No data are set aside, shifted or withdrawn.")
        return
    rows = list(map(_row, parts))
    headings = [key.replace("_", " ").capitalize() for key in rows[0]]
    print_table(headings, (list(row.values()) for row in rows))
