"""Writes the report: the fleet's page, and a page for each microgrid. Each file stands alone."""

import hashlib
import uuid
from collections.abc import Callable, Collection
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from duckdb import DuckDBPyConnection

from data_contracts.fleet import Fleet
from flows.common.file_states import file_state
from flows.common.hashing import digest
from flows.report.event_pages import write_event_pages
from flows.report.fleet_view import FleetState, FleetView
from flows.report.history import Saved
from flows.report.rendering import render, slug
from flows.report.sections import Summary, build_sections
from flows.report.tags import Ders, ders_by_tag, ders_with, offered_tags, page_name
from flows.tracking.mlflow_store import mlflow_link
from flows.warehouse.archive.catalog import code_version, stored_fleet, workspace_id
from flows.warehouse.database.workspace import Workspace
from flows.warehouse.drift.deliveries import recently_reported
from flows.warehouse.events.queries import latest_events, worst_losses
from flows.warehouse.output.report_queries import read_versions
from flows.warehouse.output.setting_changes import recent_changes
from flows.warehouse.output.site_health import read_health
from flows.warehouse.results.review import awaiting_review
from pcsindy_core.signals import NS_PER_S

SAMPLE_AGE_S = 6 * 3600
# These share each statement, and are in memory together.
_MICROGRIDS_AT_ONCE = 20
_MOST_EVENTS_LISTED = 100


class _Files:
    """A microgrid's page, and what later runs need of it."""

    def __init__(self, report_dir: Path, microgrid: str) -> None:
        name, kept = slug(microgrid), report_dir / ".sections"
        self.page = report_dir / "microgrids" / f"{name}.html"
        self.section = kept / f"{name}.html"
        self.saved = kept / f"{name}.saved.json"
        self.summary = kept / f"{name}.json"

    def sizes_bytes(self) -> list[int | None]:
        return [state[0] if state else None for state in map(file_state, (self.page, self.section))]


def write_report(
    workspace: Workspace,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
    sample_age_s: float = SAMPLE_AGE_S,
    tags: Collection[str] = (),
) -> Path:
    """Brings the report up to date, and returns the path of the fleet's page.

    With `tags`, each as KEY=VALUE, that is the page of the DERs which have them all.
    Charts of measurements are kept until the data have gone on for `sample_age_s`.
    """
    with workspace.warehouse.read() as connection:
        fleet = stored_fleet(connection)
        results = read_versions(connection)
        state = _fleet_state(connection, fleet)
        origin = [workspace_id(connection), code_version(), _own_code_digest()]
        disturbances = _disturbances(connection, None)
    tagged = ders_by_tag(fleet)
    filters: dict[tuple[str, ...], Ders | None] = {(): None}
    filters |= {(tag,): tagged[tag] for own in offered_tags(tagged).values() for tag in own}
    if asked := tuple(sorted(set(tags))):
        filters[asked] = ders_with(tagged, asked)
    common: dict[str, Any] = {
        "mlflow_url": mlflow_link(workspace),
        "has_data_docs": (workspace.data_docs_dir / "index.html").exists(),
        "version": version("pcsindy"),
    }
    origin.append(fleet.model_dump_json(include={"window_s", "step_s", "validation_s", "methods"}))
    inputs = {m.name: digest([origin, m.model_dump_json()]) for m in fleet.microgrids}
    versions = {name: digest([own, common, results.get(name)]) for name, own in inputs.items()}
    files = {name: _Files(workspace.report_dir, name) for name in inputs}
    sample_age_ns = round(sample_age_s * NS_PER_S)
    summaries = {
        name: summary
        for name, own in files.items()
        if (summary := Summary.load(own.summary, versions[name]))
        and summary.sample_age_ns <= sample_age_ns
        and summary.file_bytes == own.sizes_bytes()
    }

    due = [microgrid for microgrid in fleet.microgrids if microgrid.name not in summaries]
    for first in range(0, len(due), _MICROGRIDS_AT_ONCE):
        some = due[first : first + _MICROGRIDS_AT_ONCE]
        saved = {m.name: Saved.load(files[m.name].saved, inputs[m.name]) for m in some}
        built = build_sections(workspace.warehouse, fleet, some, versions, saved, sample_age_ns)
        for summary, html in built:
            with workspace.warehouse.read() as connection:
                shown = common | _disturbances(connection, summary.name)
            _write_microgrid(files[summary.name], summary, html, saved[summary.name], shown)
            summaries[summary.name] = summary
            on_progress(len(summaries), len(files))
    _remove_retired(workspace.report_dir, {slug(name) for name in files})

    def write_page(path: Path, template: str, **values: Any) -> None:
        _write_whole(path, render(template, **common, **values, now=_now()))

    events_dir = workspace.report_dir / "events"
    write_event_pages(workspace.warehouse, events_dir, [origin, common], write_page)

    sections = [summaries[name] for name in files]
    common |= {"offered": offered_tags(tagged), "page_name": page_name, "now": _now()}
    for chosen, ders in filters.items():
        view = FleetView(sections, state, ders)
        inlined = [files[name].section.read_text(encoding="utf-8") for name in view.inlined]
        shown = common | {
            key: [row for row in rows if ders is None or ders.get(row["microgrid"])]
            for key, rows in disturbances.items()
        }
        page = render("fleet.html", **shown, view=view, inlined=inlined, chosen=chosen)
        _write_whole(workspace.report_dir / page_name(chosen), page)
    for path in workspace.report_dir.glob("tag-*.html"):
        if path.name not in map(page_name, filters):
            path.unlink(missing_ok=True)
    return workspace.report_dir / page_name(asked)


def _fleet_state(connection: DuckDBPyConnection, fleet: Fleet) -> FleetState:
    now_s = (now := datetime.now(UTC)).timestamp()
    health = read_health(connection, fleet, now_s)
    ders = {(site.name, der.name) for site in fleet.microgrids for der in site.ders}
    return FleetState(
        now,
        health.problems(now_s),
        [one for one in recent_changes(connection) if (one.microgrid, one.der) in ders],
        recently_reported(connection),
        awaiting_review(connection),
        {site.microgrid for site in health.sites if not site.is_in_service(now_s)},
    )


def _disturbances(connection: DuckDBPyConnection, microgrid: str | None) -> dict[str, Any]:
    events = latest_events(connection, microgrid, _MOST_EVENTS_LISTED)
    return {"events": events, "losses": worst_losses(connection, microgrid)}


def _write_microgrid(
    files: _Files, summary: Summary, html: str, saved: Saved, common: dict[str, Any]
) -> None:
    page = render("microgrid_page.html", **common, name=summary.name, html=html, now=_now())
    _write_whole(files.page, page)
    _write_whole(files.section, html)
    _write_whole(files.saved, saved.to_json())
    # Last, since it says that the others are up to date.
    _write_whole(files.summary, replace(summary, file_bytes=files.sizes_bytes()).to_json())


def _own_code_digest() -> str:
    """Saved sections must not outlive the code and templates that drew them."""
    folder = Path(__file__).parent
    paths = sorted([*folder.glob("*.py"), *folder.glob("templates/*")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def _remove_retired(folder: Path, current: set[str]) -> None:
    for path in (*folder.glob("microgrids/*.html"), *folder.glob(".sections/[!.]*")):
        if path.name.partition(".")[0] not in current:
            path.unlink(missing_ok=True)


def _write_whole(path: Path, text: str) -> None:
    """A reader, or a second writer, sees the old file or the new one but never a part."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _now() -> str:
    return f"{datetime.now(UTC):%Y-%m-%d %H:%M}"
