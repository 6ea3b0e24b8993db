"""`pcsindy baseline`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flows.cli.options import DEFAULT_WORKSPACE
from flows.common.period import parse_period
from flows.common.terminal import print_json, print_line, print_note, print_table
from pcsindy_core.errors import UsageError
from pcsindy_core.quantities import INTERVAL_HEADING, with_interval

if TYPE_CHECKING:
    from flows.cli.baseline_decisions import Outcome
    from flows.warehouse.database.workspace import Workspace

# Unset by default, so that it may stand before or after the subcommand.
WorkspaceOption = Annotated[
    Path | None,
    typer.Option(
        "--workspace",
        "-w",
        help="The folder that holds the results.",
        show_default=str(DEFAULT_WORKSPACE),
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
MicrogridArgument = Annotated[str, typer.Argument(metavar="MICROGRID")]
DerArgument = Annotated[str, typer.Argument(metavar="DER")]
MicrogridFilter = Annotated[str | None, typer.Argument(metavar="[MICROGRID]", show_default="all")]
DerFilter = Annotated[str | None, typer.Argument(metavar="[DER]", show_default="all")]
ParameterOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="Only this parameter.", show_default="all")
]
NoteOption = Annotated[str, typer.Option(metavar="TEXT", help="Why; it is kept in the history.")]


def register(app: typer.Typer) -> None:
    baseline = typer.Typer()
    baseline.callback(invoke_without_command=True)(_list_by_default)
    baseline.command("list")(_list)
    baseline.command("history")(_history)
    baseline.command("accept")(_accept)
    baseline.command("pin")(_pin)
    app.add_typer(baseline, name="baseline")


def _list_by_default(
    context: typer.Context, workspace: WorkspaceOption = None, as_json: JsonOption = False
) -> None:
    """List baselines, pin one to a period, or accept a change."""
    context.obj = workspace
    if context.invoked_subcommand is None:
        _list(context, as_json=as_json)
    elif as_json:
        raise UsageError("--json goes after `list` or `history`")


def _list(
    context: typer.Context,
    microgrid: MicrogridFilter = None,
    der: DerFilter = None,
    workspace: WorkspaceOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show the baselines in force."""
    from flows.warehouse.drift.baselines import baselines, check_names

    with _open(context, workspace).warehouse.read() as connection:
        check_names(connection, microgrid, der)
        rows = baselines(connection, microgrid, der)
    if as_json:
        print_json(rows)
    else:
        _print_baselines(rows)


def _history(
    context: typer.Context,
    microgrid: MicrogridFilter = None,
    der: DerFilter = None,
    workspace: WorkspaceOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show every baseline there has been, and every decision with its note."""
    from flows.warehouse.drift.baselines import baselines, check_names, decisions
    from flows.warehouse.drift.revisions import revisions

    with _open(context, workspace).warehouse.read() as connection:
        check_names(connection, microgrid, der)
        rows = baselines(connection, microgrid, der, history=True)
        decided = decisions(connection, microgrid, der)
        revised = revisions(connection, microgrid, der)
    if as_json:
        print_json(
            {"baselines": rows, "decisions": decided} | ({"revisions": revised} if revised else {})
        )
        return
    _print_baselines(rows)
    if decided:
        headings = ["Decided", "Microgrid", "DER", "Action", "Parameter", "Note"]
        columns = ["decided_at", "microgrid", "der", "action", "parameter", "note"]
        print_table(headings, ([row[column] for column in columns] for row in decided), "Decisions")
    if revised:
        headings = ["Revised", "Microgrid", "DER", "Parameter", "Before", "After"]
        print_table(headings, (list(row.values()) for row in revised), "Revised by late data")


def _accept(
    context: typer.Context,
    microgrid: MicrogridArgument,
    der: DerArgument,
    note: NoteOption,
    parameter: ParameterOption = None,
    workspace: WorkspaceOption = None,
) -> None:
    """Close a DER's open alerts, and take what changed as its new baseline."""
    from flows.cli import baseline_decisions as manual

    if not note.strip():
        raise UsageError("--note must say why the change is accepted")
    _print_outcome(manual.accept(_open(context, workspace), microgrid, der, parameter, note))


def _pin(
    context: typer.Context,
    microgrid: MicrogridArgument,
    der: DerArgument,
    start: Annotated[str, typer.Option(metavar="TIME", help="The period's start (UTC).")],
    end: Annotated[str, typer.Option(metavar="TIME", help="The period's end (UTC).")],
    note: NoteOption = "",
    parameter: ParameterOption = None,
    workspace: WorkspaceOption = None,
) -> None:
    """Pool a DER's baseline from a period, and judge all later windows against it."""
    from flows.cli import baseline_decisions as manual

    period = parse_period(start, end)
    _print_outcome(manual.pin(_open(context, workspace), microgrid, der, parameter, period, note))


def _open(context: typer.Context, workspace: Path | None) -> "Workspace":
    from flows.warehouse.database.workspace import Workspace

    return Workspace.existing(workspace or context.obj or DEFAULT_WORKSPACE)


def _print_outcome(outcome: "Outcome") -> None:
    _print_baselines(outcome.baselines)
    for message in outcome.open_alerts:
        print_line(f"Open alert: {message}")
    if not outcome.open_alerts:
        print_line("This DER has no open alert.")
    for warning in outcome.warnings:
        print_note(f"warning: {warning}", style="yellow")


def _print_baselines(rows: Sequence[Mapping[str, Any]]) -> None:
    if not rows:
        print_line("No baselines yet: a DER gets one from its first ok windows.")
        return
    cells = (
        [
            *(row["microgrid"], row["der"], row["parameter"]),
            with_interval(row["value"], row["std_error"]),
            f"{row['windows']} from {row['period_start']:%Y-%m-%d %H:%M:%S}",
            row["origin"].replace("_", " ") + (f": {row['note']}" if row["note"] else ""),
        ]
        for row in rows
    )
    headings = [
        "Microgrid",
        "DER",
        "Parameter",
        f"Value {INTERVAL_HEADING}",
        "Windows (UTC)",
        "Origin",
    ]
    print_table(headings, cells)
