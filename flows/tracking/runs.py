"""The life of a run: it is created, added to, and at last superseded. It is never deleted."""

import json
import math
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param, Run, RunTag

from data_contracts.contracts.plain_names import plain_name
from flows.common.hashing import digest
from flows.common.json_text import to_json
from flows.tracking.mlflow_store import Tracking
from flows.warehouse.mlflow.progress import Points
from pcsindy_core.signals import NS_PER_S

CURRENT = "tags.superseded = 'false'"
# A microgrid's runs of DERs and of drift share an owner. A run about no one DER has a key.
OWNER_TAG, KEY_TAG = "pcsindy.owner", "pcsindy.key"
DESCRIPTION_TAG = "mlflow.note.content"
# The step at which the run's summaries were last logged.
_STEP_TAG = "pcsindy.summary_step"
# The names of the run's tags that come from the fleet file.
_FLEET_TAGS = "pcsindy.fleet_tags"
_OWN_TAGS = ("superseded", "superseded_by", "workspace", "der", "method", "subject")
_NS_PER_MS = 1_000_000


@dataclass
class RunContent:
    """What a run should hold. `params` and `data` are read only if it must be created."""

    name: str
    tags: dict[str, str]
    params: dict[str, Any] = field(default_factory=dict)
    data: list[DatasetInput] = field(default_factory=list)
    # The points that its series lack, and the present values of its summaries.
    points: Points = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    # The metrics and tags with these prefixes are withdrawn unless they are given here.
    replaces: tuple[str, ...] = ()


def owner(tracking: Tracking, microgrid: str) -> str:
    return digest([tracking.workspace_id, microgrid])


def subject_key(tracking: Tracking, microgrid: str, subject: str) -> str:
    return digest([tracking.workspace_id, microgrid, subject])


def owned_by(tracking: Tracking, microgrid: str) -> str:
    """A condition for `search`."""
    return f"tags.`{OWNER_TAG}` = '{owner(tracking, microgrid)}'"


def keyed_as(tracking: Tracking, microgrid: str, subject: str) -> str:
    """A condition for `search`."""
    return f"tags.`{KEY_TAG}` = '{subject_key(tracking, microgrid, subject)}'"


def add_fleet_tags(content: RunContent, tags: Mapping[str, str]) -> None:
    """Add the fleet file's tags. One that MLflow would refuse or misread goes under `tag/`."""
    taken = {*content.tags, *_OWN_TAGS}
    named = {
        key if plain_name(key) == key and key not in taken else f"tag/{plain_name(key)}": text
        for key, text in tags.items()
    }
    content.tags |= named | ({_FLEET_TAGS: " ".join(sorted(named))} if named else {})


def subject_run(tracking: Tracking, microgrid: str, subject: str) -> RunContent:
    """The run "MICROGRID / SUBJECT", which belongs to no one DER and method."""
    key = subject_key(tracking, microgrid, subject)
    tags = {KEY_TAG: key, "microgrid": microgrid, "subject": subject}
    return RunContent(f"{microgrid[:100]} / {subject}", tags)


def dataset(tracking: Tracking, name: str, data_hash: str, profile: Any) -> DatasetInput:
    source = json.dumps({"uri": str(tracking.workspace.warehouse.path)})
    data = Dataset(name[:200], data_hash or "empty", "local", source, profile=to_json(profile))
    return DatasetInput(data, [InputTag("mlflow.data.context", "identification")])


def log(tracking: Tracking, run: Run | None, content: RunContent, now_ns: int = 0) -> str:
    """Send what the run lacks in one batch, and return its id. Without a run, one is started.

    Summaries are logged at the data time `now_ns`.
    """
    client, run = tracking.client, run or _create(tracking, content)
    run_id, old_tags = run.info.run_id, run.data.tags
    upload(tracking, run_id, content.files)
    last_step = int(old_tags[_STEP_TAG]) if _STEP_TAG in old_tags else None
    # MLflow shows the value at the highest step, and keeps both of two at the same step.
    step = now_ns // NS_PER_S if last_step is None else max(now_ns // NS_PER_S, last_step + 1)
    points = [_metric(key, value, t) for (key, t), value in sorted(content.points.items())]
    # An earlier summary of a series may hold the step of a point that comes late.
    late = {p.key for p in points if last_step is not None and p.step <= last_step}
    taken = {
        (key, point.step)
        for key in late & content.metrics.keys()
        for point in client.get_metric_history(run_id, key)
    }
    points = [point for point in points if (point.key, point.step) not in taken]
    summaries = _changed_summaries(run, content, points)
    tags = content.tags | ({_STEP_TAG: str(step)} if summaries else {})
    client.log_batch(
        run_id,
        points + [_metric(key, value, step * NS_PER_S) for key, value in summaries.items()],
        tags=[RunTag(key, text) for key, text in tags.items() if old_tags.get(key) != text],
        synchronous=True,
    )
    of_fleet = {_FLEET_TAGS, *old_tags.get(_FLEET_TAGS, "").split()}
    for key in old_tags.keys() - tags.keys():
        if key.startswith(content.replaces) or key in of_fleet:
            client.delete_tag(run_id, key)
    return run_id


def _create(tracking: Tracking, content: RunContent) -> Run:
    client = tracking.client
    common = {"mlflow.source.name": "pcsindy", "workspace": tracking.short_id}
    tags = common | content.tags | {"superseded": "false"}
    run = client.create_run(tracking.experiment_id, tags=tags, run_name=content.name)
    if content.params:
        params = [Param(key, _as_text(value)) for key, value in content.params.items()]
        client.log_batch(run.info.run_id, params=params, synchronous=True)
    if content.data:
        client.log_inputs(run.info.run_id, content.data)
    return run


def _as_text(value: object) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_as_text, value))
    return to_json(value)[:5000] if isinstance(value, dict) else str(value)


def _metric(key: str, value: float, time_ns: int) -> Metric:
    """MLflow refuses a timestamp before 1970, but takes a negative step."""
    return Metric(key, value, max(time_ns // _NS_PER_MS, 0), time_ns // NS_PER_S)


def _changed_summaries(run: Run, content: RunContent, points: list[Metric]) -> dict[str, float]:
    """Those that MLflow would otherwise not show. One that is no longer known becomes NaN."""
    known = {key: value for key, value in content.metrics.items() if math.isfinite(value)}
    shown, added = run.data.metrics, {point.key: point.value for point in points}
    changed = {}
    for key, value in known.items():
        # A new point may come before or after the one that is shown now.
        rivals = [each[key] for each in (shown, added) if key in each]
        if not rivals or not all(math.isclose(value, x, rel_tol=1e-5) for x in rivals):
            changed[key] = value
    gone = (key for key in shown.keys() - known.keys() if key.startswith(content.replaces))
    return changed | {key: math.nan for key in gone if not math.isnan(shown[key])}


def upload(tracking: Tracking, run_id: str, files: Mapping[str, bytes], under: str = "") -> None:
    if not files:
        return
    with tempfile.TemporaryDirectory() as folder:
        for name, data in files.items():
            Path(folder, name).parent.mkdir(exist_ok=True)
            Path(folder, name).write_bytes(data)
        tracking.client.log_artifacts(run_id, folder, under or None)


def still_true(logged: Points, truth: Points) -> bool:
    return all(
        math.isclose(value, truth.get(point, math.nan), rel_tol=1e-6, abs_tol=1e-9)
        for point, value in logged.items()
    )


def missing_points(wanted: Points, logged: Points) -> Points:
    """Those whose step is still free. Steps are whole seconds, and windows may lie closer."""
    taken = {(key, start_ns // NS_PER_S) for key, start_ns in logged}
    by_step = {(key, t // NS_PER_S): ((key, t), x) for (key, t), x in sorted(wanted.items())}
    return dict(point for step, point in by_step.items() if step not in taken)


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
            notice = f"Superseded by [this run]({tracking.run_page(successor)})."
            description = f"{notice}\n\n{run.data.tags.get(DESCRIPTION_TAG, '')}".strip()
            tags |= {"superseded_by": successor}
            # A long description that someone wrote must not be cut to make room.
            tags |= {DESCRIPTION_TAG: description} if len(description.encode()) < 5000 else {}
        tracking.client.log_batch(
            run.info.run_id, tags=[RunTag(*tag) for tag in tags.items()], synchronous=True
        )
