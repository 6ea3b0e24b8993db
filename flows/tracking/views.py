"""Two runs that answer for the whole fleet: which units drifted, and which method predicts best.

Each answer is a table in the run's description, so it needs nothing of the UI's own state.
"""

from collections.abc import Mapping
from typing import Any

from mlflow.entities import Run

from flows.common.hashing import digest
from flows.tracking import runs, tables
from flows.tracking.mlflow_store import Tracking
from flows.tracking.runs import RunContent
from flows.warehouse.mlflow.progress import Progress, read_progress
from flows.warehouse.mlflow.series import stored_microgrids
from pcsindy_core.results import NOISE_AWARE
from pcsindy_core.summaries import over_ders, ranked

COMPARISON = "comparison"
UNITS, METHODS = "units by drift", "methods by rank"
_FLEET, _CONTENT_TAG = "fleet", "content_hash"
_NAMED_UNITS = 5
_UNIT_HEADINGS = {
    "unit": "Unit",
    "drift_percent": "Drift, %",
    "drift_score": "Score (1 raises an alert)",
    "alerts": "Open alerts",
}


def update_views(tracking: Tracking) -> None:
    """Bring both runs up to date with what has been logged of the microgrids."""
    with tracking.workspace.warehouse.read() as connection:
        logged = read_progress(connection, tracking.identity, stored_microgrids(connection))
    existing = _search(tracking, _FLEET)
    for content in (_methods_by_rank(logged), _units_by_drift(logged)):
        content_hash = digest([content.tags, [data.decode() for data in content.files.values()]])
        content.tags |= {"subject": _FLEET, _CONTENT_TAG: content_hash}
        own = [run for run in existing if run.info.run_name == content.name]
        run = own[0] if own else None
        if not run or (run.data.tags[_CONTENT_TAG], run.info.status) != (content_hash, "FINISHED"):
            tracking.client.set_terminated(runs.log(tracking, run, content))
        # A restored experiment brings back those that someone had deleted.
        runs.supersede(tracking, [(each, own[0].info.run_id) for each in own[1:]])


def _search(tracking: Tracking, subject: str) -> list[Run]:
    ours = f"tags.workspace = '{tracking.short_id}' and tags.subject = '{subject}'"
    found = runs.search(tracking, f"{runs.CURRENT} and {ours}")
    return [run for run in found if run.info.experiment_id == tracking.experiment_id]


def _units_by_drift(logged: Mapping[str, Progress]) -> RunContent:
    rows: list[dict[str, Any]] = [
        {"microgrid": name, "der": der} | drift
        for name, progress in logged.items()
        for der, drift in progress.drift.items()
    ]
    rows.sort(key=lambda row: (-row["drift_percent"], -row["open_alerts"], -row["drift_score"]))
    shown = [row | {"unit": f"{row['microgrid']} / {row['der']}"} for row in rows]
    drifted = shown[: sum(row["drift_percent"] > 0 for row in rows)]
    # The UI folds all but the first lines away, so those give the answer.
    named = [f"{tables.cell(row['unit'])[:200]} by {row['drift_percent']:.1f}%" for row in drifted]
    lead = f"**{len(drifted):,} of {len(rows):,} units have drifted.** "
    lead += ", ".join(named[:_NAMED_UNITS] + ["…"] * (len(named) > _NAMED_UNITS))
    tags = {runs.DESCRIPTION_TAG: tables.markdown(lead, _UNIT_HEADINGS, shown)}
    stored = [{key: value for key, value in row.items() if key != "page"} for row in rows]
    return RunContent(UNITS, tags, files=tables.table_files("units", stored))


def _methods_by_rank(logged: Mapping[str, Progress]) -> RunContent:
    by_der = [der for each in logged.values() for der in each.summaries.values()]
    methods = sorted(set().union(*by_der))
    # A method has no run for a DER that it gave nothing on, but that DER's windows still count.
    overall = over_ders(
        [
            {name: {"usable_share": der[NOISE_AWARE]["usable_share"]} for name in methods} | der
            for der in by_der
        ]
    )
    rows = [
        {"rank": rank, "method": method} | overall[method]
        for rank, method in enumerate(ranked(overall), 1)
    ]
    tags = {runs.DESCRIPTION_TAG: tables.ranking_text(rows, ["method"])}
    return RunContent(METHODS, tags, files=tables.table_files("ranking", rows))


def link(page: str) -> str:
    """What follows the UI's address. The query only spares the user the sidebar for GenAI."""
    return f"/{page}?workflowType=machine_learning"


def pages(tracking: Tracking) -> dict[str, str]:
    """By title, the pages to begin with. Each follows the UI's address."""
    found = {}
    comparisons = [run for run in _search(tracking, COMPARISON) if run.info.status == "FINISHED"]
    if latest := max(comparisons, key=lambda run: run.info.end_time, default=None):
        title = f"Which method and {latest.data.params['varied']} are best, by the last comparison"
        found[title] = tracking.run_page(latest.info.run_id)
    found["All runs"] = f"#/experiments/{tracking.experiment_id}/runs"
    titles = {UNITS: "Which units drifted", METHODS: "Which method predicts best"}
    for run in _search(tracking, _FLEET):
        found[titles.get(run.info.run_name, run.info.run_name)] = tracking.run_page(run.info.run_id)
    return {title: link(page) for title, page in found.items()}
