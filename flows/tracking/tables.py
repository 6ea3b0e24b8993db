"""Tables as MLflow shows them: as artifacts, and as Markdown in a run's description."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from flows.common.json_text import json_ready, to_json

Rows = Sequence[Mapping[str, Any]]

RANKING_HEADINGS = {
    "free_run_ratio": "Free-run error ÷ persistence",
    "usable_share": "Usable share",
    "median_nameplate_error_percent": "Off the nameplate, %",
    "median_scatter_percent": "Scatter, %",
}
# A description is a tag, and every MLflow takes 5,000 bytes in one.
_MOST_BYTES = 4500


def json_file(rows: Rows) -> bytes:
    """The rows in pandas' `split` layout."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    data = [[row.get(column) for column in columns] for row in rows]
    return to_json({"columns": columns, "data": data}).encode()


def table_files(name: str, rows: Rows) -> dict[str, bytes]:
    """JSON for programs, and CSV, which the UI shows as a table.

    `log_table` cannot serve for a table that changes, since it only appends.
    """
    text = pd.DataFrame(json_ready(rows)).to_csv(index=False)
    return {f"{name}.json": json_file(rows), f"{name}.csv": text.encode()}


def markdown(lead: str, headings: Mapping[str, str], rows: Rows) -> str:
    """A sentence and a table, cut to fit a description. A row's `page` links its first cell."""
    text = f"{lead}\n\n{_line(headings.values())}|{':--|' * len(headings)}\n"
    for shown, row in enumerate(rows):
        cells = [cell(row.get(key)) for key in headings]
        if page := row.get("page"):
            cells[0] = f"[{cells[0]}]({page})"
        line = _line(cells)
        if len((text + line).encode()) > _MOST_BYTES:
            return f"{text}\nThe artifacts have the other {len(rows) - shown:,} rows."
        text += line
    return text


def _line(cells: Iterable[str]) -> str:
    """MLflow leaves no space between columns, so each cell ends in an em space."""
    return "|" + "".join(f"{text}&emsp;|" for text in cells) + "\n"


def cell(value: object) -> str:
    """A value as Markdown. Names come from users, so their punctuation is made literal."""
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    text = "" if value is None else str(value)[:500]
    return re.sub(r"[\\`*_\[\]<>|&~\r\n]", lambda found: f"&#{ord(found[0])};", text)


def ranking_text(rows: Rows, keys: Sequence[str]) -> str:
    """The ranked summaries, best first. `keys` are the columns that tell the rows apart."""
    if not rows or "free_run_ratio" not in rows[0]:
        lead = "No prediction could be compared, so the order is by nameplate error and scatter."
    else:
        best = rows[0]
        name = ", ".join(f"{cell(key)} {cell(best[key])}" for key in reversed(keys))
        lead = (
            f"**Best: {name}.** The rank is by the error of the predicted "
            f"frequency, on the {best['ranked_ders']:,.0f} DERs and "
            f"{best['validation_spans']:,.0f} spans that all of them scored."
        )
    return markdown(lead, {"rank": "Rank"} | {key: key for key in keys} | RANKING_HEADINGS, rows)
