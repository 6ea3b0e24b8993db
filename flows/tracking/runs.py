"""The life of a run: it is created, added to, and at last superseded. It is never deleted."""

import hashlib
import json
import math
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param, Run, RunTag

from flows.common.hashing import digest
from flows.common.json_text import to_json
from flows.tracking.mlflow_store import Tracking
from flows.warehouse.mlflow.logged import LoggedRun, Points
from pcsindy_core.signals import NS_PER_S

CURRENT = "tags.superseded = 'false'"
# A microgrid's runs of one DER and method share an owner; each other run has a key of its own.
OWNER_TAG, KEY_TAG = "pcsindy.owner", "pcsindy.key"
_NS_PER_MS = 1_000_000


@dataclass
class Update:
    """What a run should hold. `points` are those it lacks; scalars and tags replace older ones.

    `birth_tags`, `params` and `data` are read only if the run must be created.
    """

    name: str
    birth_tags: dict[str, str]
    params: dict[str, Any] = field(default_factory=dict)
    data: list[DatasetInput] = field(default_factory=list)
    points: Points = field(default_factory=dict)
    scalars: dict[str, float] = field(default_factory=dict)
    # Scalars that are no longer known become NaN, since MLflow would go on showing the last.
    withdrawn: set[str] = field(default_factory=set)
    tags: dict[str, str] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    # Further files, which whoever sends them draws.
    plots: dict[str, Callable[[], bytes]] = field(default_factory=dict)


def subject_key(tracking: Tracking, microgrid: str, subject: str) -> str:
    return digest([tracking.workspace_id, microgrid, subject])


def subject_run(tracking: Tracking, microgrid: str, subject: str) -> Update:
    """The run "MICROGRID / SUBJECT", which belongs to no one DER and method."""
    key = subject_key(tracking, microgrid, subject)
    tags = {KEY_TAG: key, "microgrid": microgrid, "subject": subject}
    return Update(f"{microgrid[:100]} / {subject}", tags)


def dataset(tracking: Tracking, name: str, data_hash: str, profile: Any) -> DatasetInput:
    source = json.dumps({"uri": str(tracking.workspace.warehouse.path)})
    data = Dataset(name[:200], data_hash or "empty", "local", source, profile=to_json(profile))
    return DatasetInput(data, [InputTag("mlflow.data.context", "identification")])


def table_file(rows: Sequence[Mapping[str, Any]]) -> bytes:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    data = [[row.get(column) for column in columns] for row in rows]
    return to_json({"columns": columns, "data": data}).encode()


def table_tag(*artifacts: str) -> dict[str, str]:
    """Makes the UI show each `table_file` as a table."""
    tables = [{"path": artifact, "type": "table"} for artifact in artifacts]
    return {"mlflow.loggedArtifacts": json.dumps(tables)}


def create(tracking: Tracking, update: Update) -> LoggedRun:
    client = tracking.client
    common = {"mlflow.source.name": "pcsindy", "workspace": tracking.short_id}
    tags = common | update.birth_tags | update.tags | {"superseded": "false"}
    run_id = client.create_run(tracking.experiment_id, None, tags, update.name).info.run_id
    if update.params:
        params = [Param(key, _as_text(value)) for key, value in update.params.items()]
        client.log_batch(run_id, params=params)
    if update.data:
        client.log_inputs(run_id, update.data)
    return LoggedRun(run_id, tags=dict(update.tags))


def _as_text(value: object) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_as_text, value))
    return to_json(value)[:5000] if isinstance(value, dict) else str(value)


def send(tracking: Tracking, run: LoggedRun, update: Update, now_ns: int) -> None:
    """Send what `run` lacks, and note it there. Scalars are logged at the data time `now_ns`."""
    metrics = [
        Metric(key, value, start_ns // _NS_PER_MS, start_ns // NS_PER_S)
        for (key, start_ns), value in update.points.items()
    ]
    rounded = {key: float(f"{x:.5g}") for key, x in update.scalars.items() if math.isfinite(x)}
    scalars = {key: value for key, value in rounded.items() if run.scalars.get(key) != value}
    scalars |= dict.fromkeys(update.withdrawn & run.scalars.keys() - rounded.keys(), math.nan)
    # MLflow shows the value at the highest step.
    step = now_ns // NS_PER_S
    step = step if run.scalar_step is None else max(step, run.scalar_step + 1)
    metrics += [Metric(key, value, step * 1000, step) for key, value in scalars.items()]
    tags = [RunTag(key, text) for key, text in update.tags.items() if run.tags.get(key) != text]
    if metrics or tags:
        tracking.client.log_batch(run.run_id, metrics, tags=tags, synchronous=True)
    for key in run.tags.keys() - update.tags.keys():
        # Set first, since deleting a tag that an interrupted run has deleted is an error.
        tracking.client.set_tag(run.run_id, key, "", synchronous=True)
        tracking.client.delete_tag(run.run_id, key)

    files = update.files | {path: draw() for path, draw in update.plots.items()}
    hashes = {path: hashlib.sha256(data).hexdigest()[:12] for path, data in files.items()}
    changed = [path for path in hashes if run.file_hashes.get(path) != hashes[path]]
    upload(tracking, run.run_id, {path: files[path] for path in changed})

    run.file_hashes = run.file_hashes | hashes
    run.tags = dict(update.tags)
    if scalars:
        run.scalars = {key: x for key, x in (run.scalars | scalars).items() if not math.isnan(x)}
        run.scalar_step = step
    if update.points:
        latest_ns = max(start_ns for _, start_ns in update.points)
        run.last_point_ns = max(latest_ns, run.last_point_ns or latest_ns)


def upload(tracking: Tracking, run_id: str, files: Mapping[str, bytes], under: str = "") -> None:
    if not files:
        return
    with tempfile.TemporaryDirectory() as folder:
        for name, data in files.items():
            Path(folder, name).write_bytes(data)
        tracking.client.log_artifacts(run_id, folder, under or None)


def still_true(logged: Points, truth: Points) -> bool:
    return all(
        math.isclose(value, truth.get(point, math.nan), rel_tol=1e-6, abs_tol=1e-9)
        for point, value in logged.items()
    )


def search(tracking: Tracking, condition: str) -> list[Run]:
    """The latest first."""
    page = tracking.client.search_runs(tracking.searched_ids, condition)
    runs = list(page)
    while page.token:
        page = tracking.client.search_runs(tracking.searched_ids, condition, page_token=page.token)
        runs += page
    return runs


def supersede(tracking: Tracking, outdated: Iterable[tuple[Run, str | None]]) -> None:
    """Tag each run, and point it to its successor's id if it has one.

    Its name changes too, so that a search by name finds only the current run.
    """
    for run, successor in outdated:
        if run.data.tags.get("superseded") == "true":
            continue
        name = f"{run.info.run_name.removesuffix(' (superseded)')} (superseded)"
        status = "KILLED" if run.info.status == "RUNNING" else run.info.status
        tracking.client.update_run(run.info.run_id, status, name)
        tags = {"superseded": "true"}
        if successor:
            link = f"#/experiments/{tracking.experiment_id}/runs/{successor}"
            tags["superseded_by"] = successor
            if "mlflow.note.content" not in run.data.tags:
                tags["mlflow.note.content"] = f"Superseded by [this run]({link})."
        tracking.client.log_batch(
            run.info.run_id, tags=[RunTag(*tag) for tag in tags.items()], synchronous=True
        )
