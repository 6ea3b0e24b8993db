"""`pcsindy compare`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flows.cli import options
from flows.common.period import parse_period
from flows.common.summary_text import print_problems
from flows.common.terminal import print_json, print_line, print_note, print_table
from pcsindy_core.errors import PcsindyError

if TYPE_CHECKING:
    from flows.compare import Comparison

_HEADINGS = {
    "free_run_ratio": "Free-run error ÷ persistence",
    "median_nameplate_error_percent": "Off the nameplate, %",
    "median_scatter_percent": "Scatter, %",
    "usable_share": "Usable share",
    "ranked_ders": "DERs",
    "validation_spans": "Spans",
    "cpu_s": "CPU, s",
}


def register(app: typer.Typer) -> None:
    @app.command()
    def compare(
        fleet: options.FleetArgument,
        vary: Annotated[
            list[str],
            typer.Option(
                metavar="KEY=A,B",
                help="A setting and its values, such as window_s=5,30. Repeat it to combine.",
            ),
        ],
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
        as_json: Annotated[bool, typer.Option("--json", help="Print the rows as JSON.")] = False,
    ) -> None:
        """Rank methods and settings on the same data, leaving the production results alone."""
        period = parse_period(start, end)
        options.check_workers(workers, scheduler)
        from flows.runner import run_comparison

        comparison = run_comparison(
            fleet, vary, workspace, workers, period=period, scheduler=scheduler, scratch_url=scratch
        )
        summary = comparison.summary
        if comparison.scores:
            print_json(_rows(comparison)) if as_json else _print_ranking(comparison)
            print_note(
                f"Read {summary.files_read:,} of {summary.files_listed:,} files, and computed "
                f"{comparison.chunks_computed:,} of {comparison.chunks:,} chunks."
            )
            _print_link(comparison, summary.workspace, as_json)
        for warning in summary.warnings:
            print_note(f"warning: {warning}", style="yellow")
        print_problems(summary.problems)
        if not comparison.scores:
            hint = " between --start and --end" if start or end else ""
            raise PcsindyError(f"there is nothing to compare: no microgrid has a window{hint}")
        raise typer.Exit(summary.exit_status)


def _rows(comparison: "Comparison") -> list[dict[str, Any]]:
    """All with the same keys."""
    rows = [score.row for score in comparison.scores]
    blank = dict.fromkeys([*(key for row in rows for key in row), *_HEADINGS])
    ids = comparison.logged.run_ids if comparison.logged else [None] * len(rows)
    return [blank | row | {"mlflow_run_id": each} for row, each in zip(rows, ids, strict=True)]


def _print_ranking(comparison: "Comparison") -> None:
    best = comparison.scores[0]
    keys = ["rank", *best.variant.varied, "method"]
    print_table(
        [*keys, *_HEADINGS.values()],
        (
            [*(row[key] for key in keys), *(_short(row[key]) for key in _HEADINGS)]
            for row in _rows(comparison)
        ),
    )
    if "free_run_ratio" in best.summary:
        print_line(f"Best: {best.method} with {best.variant.name}.")
    else:
        print_line("No prediction could be scored, so the order is by nameplate error and scatter.")


def _short(value: float | None) -> str | None:
    return None if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _print_link(comparison: "Comparison", workspace: Path, as_note: bool) -> None:
    from flows.tracking.mlflow_store import server_url

    say = print_note if as_note else print_line
    if comparison.logged and (url := server_url()):
        say(f"MLflow: {url}{comparison.logged.page}")
    elif comparison.logged:
        say(f"MLflow: pcsindy ui --workspace {shlex.quote(str(workspace))}")
