"""`pcsindy export` and `pcsindy query`."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from itertools import islice
from pathlib import Path
from typing import IO, Annotated, Literal

import typer

from flows.cli import options
from flows.common.terminal import print_note, print_table
from pcsindy_core.errors import UsageError

Table = Literal[
    "estimates",
    "windows",
    "coefficients",
    "metrics",
    "alerts",
    "assessments",
    "verdicts",
    "modes",
    "sites",
    "units",
    "outages",
    "runs",
    "events",
    "responses",
    "playbacks",
]
OutputOption = Annotated[
    Path | None,
    typer.Option("--output", "-o", dir_okay=False, help="Write to this file instead of printing."),
]
_MOST_TABLE_ROWS = 1000


def register(app: typer.Typer) -> None:
    @app.command()
    def export(
        table: Annotated[Table, typer.Argument(metavar="TABLE", help="The table to export.")],
        workspace: options.WorkspaceOption = options.DEFAULT_WORKSPACE,
        file_format: Annotated[
            Literal["json", "csv", "parquet"] | None,
            typer.Option("--format", show_default="from the --output suffix, else json"),
        ] = None,
        output: OutputOption = None,
    ) -> None:
        """Write a table of results as JSON, CSV or Parquet."""
        from flows.warehouse.database.workspace import Workspace
        from flows.warehouse.output import exports

        warehouse = Workspace.existing(workspace).warehouse
        chosen = file_format or _format_of(output) or "json"
        with _destination(output, chosen) as file, warehouse.read() as connection:
            exports.write_rows(exports.select_table(connection, table), chosen, file)

    @app.command()
    def query(
        sql: Annotated[str, typer.Argument(metavar="SQL", help="One SELECT, or SHOW TABLES.")],
        workspace: options.WorkspaceOption = options.DEFAULT_WORKSPACE,
        file_format: Annotated[Literal["table", "json", "csv"], typer.Option("--format")] = "table",
    ) -> None:
        """Run read-only SQL on the workspace's DuckDB warehouse."""
        import duckdb

        try:
            _query(workspace, sql, file_format)
        except duckdb.Error as error:
            # What follows the blank line only repeats the query.
            raise UsageError(" ".join(str(error).partition("\n\n")[0].split())) from error


def _query(workspace: Path, sql: str, file_format: str) -> None:
    from flows.warehouse.database.workspace import Workspace
    from flows.warehouse.output import exports

    reading = Workspace.existing(workspace).warehouse.read()
    if file_format != "table":
        with _destination(None, file_format) as file, reading as connection:
            exports.write_rows(exports.select(connection, sql), file_format, file)
        return
    with reading as connection:
        relation = exports.select(connection, sql)
        columns, rows = relation.columns, list(islice(exports.rows(relation), _MOST_TABLE_ROWS + 1))
    print_table(columns, rows[:_MOST_TABLE_ROWS])
    if len(rows) > _MOST_TABLE_ROWS:
        print_note(f"These are the first {_MOST_TABLE_ROWS} rows; --format csv gives them all.")


def _format_of(output: Path | None) -> str | None:
    suffix = output.suffix.lower().lstrip(".") if output else None
    return suffix if suffix in ("json", "csv", "parquet") else None


@contextmanager
def _destination(output: Path | None, file_format: str) -> Iterator[IO[bytes]]:
    """A temporary file that is passed on at the end, so that a slow pipe holds up no run."""
    if output is None and file_format == "parquet" and sys.stdout.isatty():
        raise UsageError("Parquet is not text: name a file with --output, or redirect it")
    if output is not None and not output.parent.is_dir():
        raise UsageError(f"cannot write {output}: there is no folder {output.parent}")
    with tempfile.TemporaryFile() as buffer:
        yield buffer
        buffer.seek(0)
        with output.open("wb") if output else nullcontext(sys.stdout.buffer) as target:
            shutil.copyfileobj(buffer, target)
            target.flush()
