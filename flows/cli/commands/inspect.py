"""`pcsindy inspect`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from data_contracts.credentials import redact
from flows.common.terminal import print_json, print_line, print_note, print_table
from pcsindy_core.errors import UsageError

if TYPE_CHECKING:
    from data_contracts.drafting.inspection import Inspection

_MOST_LISTED, _LISTED_OF_MANY = 40, 20


def _setting(key: str) -> Any:
    return typer.Option(help=f"As a source's {key} in the fleet file.", show_default=False)


def register(app: typer.Typer) -> None:
    @app.command()
    def inspect(
        file: Annotated[str, typer.Argument(metavar="FILE", help="A file, folder, glob or URL.")],
        as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
        all_columns: Annotated[
            bool, typer.Option("--all-columns", help="List every column of a wide file.")
        ] = False,
        time_column: Annotated[str | None, _setting("time.column")] = None,
        time_format: Annotated[str | None, _setting("time.format")] = None,
        timezone: Annotated[str | None, _setting("time.timezone")] = None,
        decimal: Annotated[str | None, _setting("decimal")] = None,
        sheet: Annotated[str | None, _setting("sheet")] = None,
    ) -> None:
        """Show an archive file's format, rate, span, channels and problems."""
        from data_contracts.archive.finding import find_files
        from data_contracts.drafting.inspection import inspect_files
        from data_contracts.errors import ArchiveError
        from data_contracts.fleet import make_source

        time = {"column": time_column, "format": time_format, "timezone": timezone}
        source = make_source({"path": file, "time": time, "decimal": decimal, "sheet": sheet})
        files = find_files(file, Path())
        if not files:
            raise UsageError(f"no file matches {file!r}")
        found = inspect_files(files, source)
        if as_json:
            print_json(_as_json(found))
        else:
            _print(found, all_columns)
        for fault in found.faults:
            print_note(f"rejected: {redact(fault)}", style="red")
        raise typer.Exit(ArchiveError.exit_status if found.faults else 0)


def _as_json(found: "Inspection") -> dict[str, Any]:
    from data_contracts.formats.stamps.zones import iso

    start, end = (
        iso(time_ns) if found.dated and time_ns is not None else None
        for time_ns in (found.first_ns, found.last_ns)
    )
    columns = {
        name: {
            "first": each.first,
            "mean": each.mean,
            "missing": each.missing,
            "min": each.lowest,
            "max": each.highest,
            "unit": each.column.unit,
        }
        for name, each in found.columns.items()
    }
    return {
        "format": found.format,
        "rows": found.rows,
        "rate_hz": found.rate_hz,
        "start": start,
        "end": end,
        "span_s": found.span_s,
        "columns": columns,
        "repairs": dict(sorted((+found.repairs).items())),
        "problems": [*map(redact, found.faults), *found.notes],
    }


def _print(found: "Inspection", all_columns: bool) -> None:
    from data_contracts.archive.usability import describe_rate

    facts = _as_json(found)
    span = "unknown" if found.span_s is None else f"{found.span_s:,.6g} s"
    dates = f", {facts['start']} to {facts['end']}" if facts["start"] else ""
    print_line(f"Format: {found.format}")
    print_line(f"Rows:   {found.rows:,}")
    print_line("Rate:   " + (describe_rate(found.rate_hz) if found.rate_hz else "unknown"))
    print_line(f"Span:   {span}{dates}")
    keys = ("unit", "first", "mean", "min", "max", "missing")
    rows = [(name, *(each[key] for key in keys)) for name, each in facts["columns"].items()]
    shown = rows if all_columns or len(rows) <= _MOST_LISTED else rows[:_LISTED_OF_MANY]
    print_table(["Column", *map(str.capitalize, keys)], shown)
    if len(shown) < len(rows):
        print_line(
            f"... and {len(rows) - len(shown):,} more columns, up to {rows[-1][0]!r}; "
            "--all-columns or --json lists them"
        )
    for repair, count in facts["repairs"].items():
        print_line(f"Repair:  {repair.replace('_', ' ')}: {count:,}")
    for note in found.notes:
        print_line(f"Problem: {note}", style="yellow")
    if not facts["problems"]:
        print_line("No problems found.")
