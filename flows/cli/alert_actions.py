"""Carry out what a person does about alerts, for the command and for Python."""

import getpass
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from flows.common.errors import describe_error
from flows.common.json_text import iso_time
from flows.common.terminal import print_note
from flows.report import write_report
from flows.runtime.status_file import current_health
from flows.warehouse.database.workspace import Workspace
from flows.warehouse.drift import alert_actions
from flows.warehouse.drift.alert_actions import Action
from flows.warehouse.drift.baselines import Row
from flows.warehouse.output.publishing import publish_results
from pcsindy_core.errors import UsageError


def handle(
    workspace: str | Path,
    action: Action,
    ids: Sequence[str],
    note: str,
    by: str | None = None,
    until: str | None = None,
) -> list[Row]:
    """The alerts as they are afterwards. It works during a run too."""
    if not note.strip():
        raise UsageError("the note must say what was found or done")
    end = _end_of_mute(str(until)) if action == "mute" else None
    place = Workspace.existing(Path(workspace))
    with place.warehouse.write() as connection:
        who = (by or "").strip() or _login_name()
        whole_ids = alert_actions.record(connection, action, ids, note, who, end)
        alerts = alert_actions.listed(connection, only_open=False)
    try:
        if place.results_dir.is_dir():
            publish_results(place.warehouse, place.results_dir, only="alerts")
        if place.report_dir.is_dir():
            write_report(place)
        current_health(place.root)  # renews the copy that keeps `status` quick
    except OSError as error:
        cause = describe_error(error)
        print_note(f"warning: it is recorded, but the next run must publish it: {cause}", "yellow")
    return [alert for alert in alerts if alert["alert_id"] in whole_ids]


def _end_of_mute(text: str) -> datetime:
    try:
        time = datetime.fromisoformat(text)
        time = time.replace(tzinfo=time.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        raise UsageError(
            f"until {text!r} is not an ISO 8601 time, such as 2027-01-05 or 2027-01-05T12:00:00Z"
        ) from None
    if time <= datetime.now(UTC):
        raise UsageError(f"{iso_time(time)} has passed; mute until a time in the future")
    return time.replace(tzinfo=None)


def _login_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        raise UsageError("your login name is unknown; say who you are with --by") from None
