"""`pcsindy alerts`."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flows.cli.options import DEFAULT_WORKSPACE, WorkspaceOption
from flows.common.json_text import iso_time
from flows.common.terminal import print_json, print_line, print_table

if TYPE_CHECKING:
    from flows.warehouse.drift.alert_actions import Action

IdsArgument = Annotated[
    list[str], typer.Argument(metavar="ID...", help="As `alerts list` shows it, or its start.")
]
NoteOption = Annotated[str, typer.Option(metavar="TEXT", help="What you found or did.")]
ByOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="Who did it.", show_default="your login name")
]
_DONE = {
    "acknowledge": "acknowledged",
    "dismiss": "dismissed",
    "mute": "muted",
    "reopen": "reopened",
}
_PLAIN_ACTIONS: "dict[Action, str]" = {
    "acknowledge": "Say that someone is on it. The alert stays open.",
    "dismiss": "Close an alert that needs no action. The baseline stays as it is.",
    "reopen": "Take back an alert's acknowledgement, dismissal and mute.",
}


def register(app: typer.Typer) -> None:
    alerts = typer.Typer(no_args_is_help=True, help="List, acknowledge, dismiss and mute alerts.")
    alerts.command("list")(_list)
    for action, description in _PLAIN_ACTIONS.items():
        _register_action(alerts, action, description)
    alerts.command("mute")(_mute)
    app.add_typer(alerts, name="alerts")


def _list(
    microgrid: Annotated[
        str | None, typer.Argument(metavar="[MICROGRID]", show_default="all")
    ] = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    closed_too: Annotated[bool, typer.Option("--all", help="Also the closed ones.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")] = False,
) -> None:
    """Show the open alerts, and what people have done about them."""
    from flows.warehouse.database.workspace import Workspace
    from flows.warehouse.drift.alert_actions import listed
    from flows.warehouse.drift.baselines import check_names

    with Workspace.existing(workspace).warehouse.read() as connection:
        every = listed(connection, only_open=not closed_too)
        alerts = [alert for alert in every if microgrid in (None, alert["microgrid"])]
        if microgrid and not alerts:
            check_names(connection, microgrid, None)
    if as_json:
        print_json(alerts)
    elif alerts:
        _print_alerts(alerts)
    else:
        print_line("There is no alert." if closed_too else "No alert is open.")


def _register_action(alerts: typer.Typer, action: "Action", description: str) -> None:
    @alerts.command(action, help=description)
    def act(
        ids: IdsArgument,
        note: NoteOption,
        by: ByOption = None,
        workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    ) -> None:
        _handle(workspace, action, ids, note, by)


def _mute(
    ids: IdsArgument,
    until: Annotated[str, typer.Option(metavar="TIME", help="A date or time (UTC).")],
    note: NoteOption,
    by: ByOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
) -> None:
    """Tell nobody of this alert, or of another of its kind on that setting, until a date."""
    _handle(workspace, "mute", ids, note, by, until)


def _handle(workspace: Path, action: "Action", *arguments: Any) -> None:
    from flows.cli.alert_actions import handle

    _print_alerts(handle(workspace, action, *arguments))


def _print_alerts(alerts: Sequence[Mapping[str, Any]]) -> None:
    rows = (
        [
            "/".join(filter(None, [alert["microgrid"], alert["der"]])) + f"\n{alert['alert_id']}",
            f"{alert['state']}{', muted' * alert['is_muted']}",
            "\n".join(_lines(alert)),
        ]
        for alert in alerts
    )
    print_table(["DER and id", "State", "What happened"], rows)


def _lines(alert: Mapping[str, Any]) -> Iterator[str]:
    yield f"{alert['kind']} since {iso_time(alert['onset'].replace(microsecond=0))}"
    yield alert["message"]
    for done in alert["actions"]:
        until = f" until {iso_time(done['muted_until'])}" if done["muted_until"] else ""
        who = f"by {done['handled_by']} on {done['handled_at']:%Y-%m-%d}"
        yield f"{_DONE[done['action']]}{until} {who}: {done['note']}"
