"""A page for each event: frequency, and each unit's measured, expected and played-back power."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from flows.common.hashing import digest
from flows.report.canvas import DASHED, Axis, Chart, draw, line
from flows.report.charts import COLOURS, padded
from flows.report.rendering import slug
from flows.warehouse.database.connection import Warehouse
from flows.warehouse.events import queries
from flows.warehouse.events.queries import EventDetails
from flows.warehouse.output.report_queries import Row
from pcsindy_core.results import NOISE_AWARE
from pcsindy_core.signals import NS_PER_S

# Colour, width and dashes. Later lines cover earlier ones.
CURVES = {
    "frequency": (COLOURS["baseline"], 1.4, ""),
    "measured": (COLOURS["measured"], 4, ""),
    "expected": (COLOURS["nameplate"], 1.5, DASHED),
    "played_back": (COLOURS[NOISE_AWARE], 1.5, ""),
}


def write_event_pages(
    warehouse: Warehouse, folder: Path, origin: object, write: Callable[..., None]
) -> None:
    """`write` takes a path, a template and its values. `origin` is what else decides a page."""
    with warehouse.read() as connection:
        versions = queries.event_versions(connection)
    # An empty file beside each page names the version that it shows.
    kept = set()
    present = {path.name for path in folder.glob("*")}
    for (microgrid, event_id), version in versions.items():
        page = f"{slug(microgrid)}.{event_id}.html"
        stamp = f".{page}.{digest([origin, version])}"
        kept |= {page, stamp}
        if not {page, stamp} <= present:
            with warehouse.read() as connection:
                details = queries.event_details(connection, microgrid, event_id)
            write(folder / page, "event.html", **_values(details))
            (folder / stamp).touch()
    for name in present - kept:
        (folder / name).unlink(missing_ok=True)


def _values(details: EventDetails) -> dict[str, Any]:
    event = details.event
    by_der: dict[str | None, dict[str, Row]] = {}
    for row in details.curves:
        by_der.setdefault(row["der"], {})[row["curve"]] = row
    charts = {der: _chart(curves, event["start_ns"]) for der, curves in by_der.items()}
    taken_kw = sum(r["delivered_kw"] or 0 for r in details.responses if r["outcome"] != "tripped")
    return {
        "event": event,
        "frequency": charts.pop(None, None),
        "powers": {der: (chart, list(by_der[der])) for der, chart in charts.items() if chart},
        "responses": details.responses,
        "taken_kw": taken_kw,
        "playbacks": details.playbacks,
        "CURVES": CURVES,
    }


def _chart(curves: Mapping[str, Row], onset_ns: int) -> Chart | None:
    marks, shown, times_s = [], [], []
    for name in (name for name in CURVES if name in curves):
        row = curves[name]
        values = np.array(row["samples"], float)
        time_s = (row["start_ns"] - onset_ns) / NS_PER_S + row["step_s"] * np.arange(len(values))
        marks.append(line(time_s, values, *CURVES[name]))
        shown += values[np.isfinite(values)].tolist()
        times_s += time_s.tolist()
    if len(shown) < 2 or min(times_s) == max(times_s):
        return None
    x = Axis.of_numbers(min(times_s), max(times_s), " s")
    return draw(x, Axis.of_numbers(*padded(np.array(shown), 0.02)), marks)
