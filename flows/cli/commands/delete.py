"""`pcsindy delete`."""

from collections.abc import Mapping
from typing import Annotated

import typer

from flows.cli.options import DEFAULT_WORKSPACE, WorkspaceOption
from flows.common.terminal import print_line, print_table

_TITLES = {
    "readings": "Files' measurements",
    "windows": "Windows",
    "assessments": "Assessments",
    "drift_alerts": "Alerts",
    "drift_baselines": "Baselines",
    "baseline_decisions": "Decisions on baselines",
    "alert_actions": "Actions on alerts",
}


def register(app: typer.Typer) -> None:
    app.command("delete")(_delete)


def _delete(
    microgrid: Annotated[str, typer.Argument(metavar="MICROGRID")],
    der: Annotated[str | None, typer.Argument(metavar="[DER]", show_default="all")] = None,
    yes: Annotated[
        bool, typer.Option("--yes", help="Delete. Without it, only say what would go.")
    ] = False,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
) -> None:
    """Delete for good what is stored of a site or unit that has left the fleet file."""
    from flows.warehouse.archive import deleting, measurements
    from flows.warehouse.database.workspace import Workspace
    from flows.warehouse.output.publishing import publish_results

    place = Workspace.existing(workspace)
    with place.warehouse.read() as connection:
        _print_counts(deleting.count_rows(connection, microgrid, der))
    if not yes:
        print_line("Nothing was deleted. To delete all this for good, add --yes.")
        return
    with place.locked():
        with place.warehouse.write() as connection:
            deleting.delete(connection, microgrid, der)
        with place.warehouse.read() as connection:
            measurements.tidy_folder(connection)
        publish_results(place.warehouse, place.results_dir)
    print_line("Deleted. The archive's files and the runs in MLflow were left as they are.")


def _print_counts(counts: Mapping[str, int]) -> None:
    rows = [[title, f"{counts[table]:,}"] for table, title in _TITLES.items() if table in counts]
    others = sum(count for table, count in counts.items() if table not in _TITLES)
    print_table(["To delete", "Count"], [*rows, ["Rows that go with these", f"{others:,}"]])
