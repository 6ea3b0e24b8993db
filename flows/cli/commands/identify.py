"""`pcsindy identify`."""

from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated

import typer

from flows.cli import options
from flows.common.summary import EXIT_REJECTED, Problem
from flows.common.summary_text import OUTCOME_STYLES, OUTCOMES, print_problems, print_repairs
from flows.common.terminal import print_json, print_line, print_note, print_table, safe_text

if TYPE_CHECKING:
    from pandas import DataFrame

_JSON_TABLES = ("assessments", "verdicts", "estimates", "windows", "modes")
_DER_HEADINGS = {"microgrid": "Microgrid", "der": "DER"}


def register(app: typer.Typer) -> None:
    @app.command()
    def identify(
        fleet: options.FleetArgument,
        as_json: Annotated[
            bool,
            typer.Option("--json", help="Print assessments, verdicts and every window as JSON."),
        ] = False,
    ) -> None:
        """Identify a fleet in memory and print the result, with no workspace."""
        import pcsindy

        found = pcsindy.identify(fleet)
        if as_json:
            print_json({name: getattr(found, name).to_dict("records") for name in _JSON_TABLES})
        else:
            _print_assessments(found.assessments)
            _print_verdicts(found.verdicts)
            _print_estimates(found.estimates, found.verdicts)
            _print_windows(found.windows)
            _print_modes(found.modes)
        print_repairs(Counter(found.repairs))
        for note in found.notes:
            print_note(f"note: {note}")
        print_problems([Problem(*problem) for problem in found.problems])
        raise typer.Exit(EXIT_REJECTED if found.problems else 0)


def _print_assessments(assessments: "DataFrame") -> None:
    if assessments.empty:
        print_line("No setting was assessed: that takes a minute or more of excited data.")
    headings = {"parameter": "Parameter", "value": "Value", "std_error": "Std error"}
    headings |= {"span_start": "From", "span_end": "Until", "law": "Law"}
    in_order = assessments.sort_values(["microgrid", "der", "parameter", "span_start"])
    _print(in_order, headings, "Assessments")


def _print_verdicts(verdicts: "DataFrame") -> None:
    outcomes = [
        safe_text(OUTCOMES[outcome], OUTCOME_STYLES.get(outcome, ""))
        for outcome in verdicts["outcome"]
    ]
    headings = {"parameter": "Parameter", "outcome": "Verdict", "declared": "Declared"}
    headings |= {"value": "Found", "detail": "Detail"}
    _print(verdicts.assign(outcome=outcomes), headings, "Verdicts on the declared settings")


def _print_estimates(estimates: "DataFrame", verdicts: "DataFrame") -> None:
    key = ["microgrid", "der", "parameter"]
    groups = estimates.groupby([*key, "method"])
    headings = {"parameter": "Parameter", "method": "Method"}
    headings |= {"value": "Value", "std_error": "Std error", "declared": "Nameplate"}
    medians = groups[["value", "std_error"]].median().reset_index()
    medians = medians.merge(verdicts[[*key, "declared"]], how="left")
    _print(medians, headings, "Estimates (median over the ok windows)")


def _print_windows(windows: "DataFrame") -> None:
    groups = windows.groupby(["microgrid", "der", "status"])["reason"]
    headings = {"status": "Status", "size": "Windows", "first": "First reason"}
    _print(groups.agg(["size", "first"]).reset_index(), headings, "Windows")


def _print_modes(modes: "DataFrame") -> None:
    minutes = (modes["end"] - modes["start"]).dt.total_seconds() / 60
    groups = modes.assign(minutes=minutes).groupby(["microgrid", "der", "mode"])["minutes"]
    headings = {"mode": "Mode", "size": "Times", "sum": "Minutes"}
    _print(groups.agg(["size", "sum"]).round(1).reset_index(), headings, "Modes")


def _print(table: "DataFrame", headings: Mapping[str, str], title: str) -> None:
    if table.empty:
        return
    columns = {**_DER_HEADINGS, **headings}
    shown = table[list(columns)].copy()
    for name in shown.select_dtypes("datetimetz"):
        shown[name] = shown[name].dt.round("s")
    if "std_error" in shown:
        shown["std_error"] = [float(f"{error:.2g}") for error in shown["std_error"]]
    print_table(list(columns.values()), shown.itertuples(index=False), title)
