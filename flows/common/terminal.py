"""What the commands print: results to standard output, everything else to standard error."""

import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from flows.common.json_text import json_ready, to_json

# Markup and emoji codes are off, so that a name such as "[red]" or ":bus:" stays text.
# Style with `style=` or with `Text` objects.
stdout = Console(markup=False, emoji=False, highlight=False)
stderr = Console(markup=False, emoji=False, highlight=False, stderr=True)

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_PIPED_WIDTH = 200


def safe_text(value: object, style: str = "") -> Text:
    """The value as text that can carry neither Rich markup nor terminal escape codes."""
    escaped = _CONTROL_CHARACTERS.sub(lambda match: repr(match[0])[1:-1], str(value))
    return Text(escaped, style=style)


def print_line(message: object, style: str = "") -> None:
    """One unwrapped line of results, so that paths and commands can be copied."""
    stdout.print(safe_text(message, style), soft_wrap=True)


def print_note(message: object, style: str = "") -> None:
    """One unwrapped line on standard error."""
    stderr.print(safe_text(message, style), soft_wrap=True)


def print_json(value: Any) -> None:
    sys.stdout.write(to_json(value, indent=2) + "\n")


def _cell(value: object) -> Text:
    if isinstance(value, Text):
        return value
    value = json_ready(value)
    if value is None:
        return Text("")
    return safe_text(f"{value:.6g}" if isinstance(value, float) else value)


def print_table(
    columns: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None
) -> None:
    """A table on standard output. Cells may be any value, or `Text` for a styled one."""
    table = Table(
        title=safe_text(title, "bold") if title else None, title_justify="left", box=box.SIMPLE_HEAD
    )
    for column in columns:
        table.add_column(safe_text(column), overflow="fold")
    for row in rows:
        table.add_row(*(_cell(value) for value in row))
    if not stdout.is_terminal:
        stdout.width = _PIPED_WIDTH  # a pipe has no width, and the default of 80 folds names
    stdout.print(table)


def progress_bars() -> Progress:
    """Bars on standard error that show only on a terminal, and vanish when done."""
    return Progress(console=stderr, transient=True, disable=not stderr.is_terminal)
