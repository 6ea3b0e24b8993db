"""A comparison in MLflow: a parent run, a child for each variant, and its child for each method."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import UTC, datetime

import pandas as pd
from mlflow.entities import Run

from data_contracts.chunks import WindowSettings
from flows.common.hashing import digest
from flows.common.period import Period
from flows.comparison.scoring import Score, ScoreTable
from flows.comparison.variants import Variant
from flows.tracking import runs, tables, views
from flows.tracking.mlflow_store import Tracking
from flows.tracking.runs import RunContent
from flows.warehouse.archive.catalog import code_version
from pcsindy_core.signals import NS_PER_S

_PARENT_TAG, _CONTENT_TAG = "mlflow.parentRunId", "content_hash"
# Set on every run of a comparison: a hash of its options, and which of its runs this is.
_REQUEST_TAG, _ROLE_TAG = "pcsindy.question", "pcsindy.place"
_TABLE, _DER_TABLE = "ranking.json", "ders.json"


@dataclass(frozen=True)
class Logged:
    """`run_ids` are in the order of the scores, and `page` follows the UI's address."""

    run_ids: list[str]
    page: str


def log_comparison(
    tracking: Tracking, table: ScoreTable, scores: Sequence[Score], period: Period, trials_hash: str
) -> Logged:
    """The same result is logged once. Another result of the same options supersedes it."""
    names = sorted(variant.name for variant in table.variants)
    request = digest([tracking.workspace_id, names, asdict(period), sorted(table.data)])
    content = digest([trials_hash, table.data])
    earlier = runs.search(tracking, f"tags.`{_REQUEST_TAG}` = '{request}' and {runs.CURRENT}")
    ids = _finished_runs(earlier, content, 1 + len(names) + len(scores))
    ids = ids or _log(tracking, table, scores, {_REQUEST_TAG: request, _CONTENT_TAG: content})
    outdated = [run for run in earlier if run.info.run_id not in ids.values()]
    runs.supersede(tracking, [(run, ids.get(run.data.tags[_ROLE_TAG])) for run in outdated])
    tracking.client.set_terminated(ids[""])  # also makes it the latest, which `pcsindy ui` shows
    return Logged([ids[_role(score)] for score in scores], views.link(tracking.run_page(ids[""])))


def _role(score: Score) -> str:
    return f"{score.variant.name} / {score.method}"


def _finished_runs(earlier: Sequence[Run], content: str, count: int) -> dict[str, str] | None:
    for parent in (run for run in earlier if not run.data.tags[_ROLE_TAG]):
        parent_id = parent.info.run_id
        family = [parent, *(run for run in earlier if run.data.tags.get("comparison") == parent_id)]
        is_whole = len(family) == count and all(run.info.status == "FINISHED" for run in family)
        if is_whole and parent.data.tags[_CONTENT_TAG] == content:
            return {run.data.tags[_ROLE_TAG]: run.info.run_id for run in family}
    return None


def _log(
    tracking: Tracking, table: ScoreTable, scores: Sequence[Score], tags: dict[str, str]
) -> dict[str, str]:
    """The ids of the new runs by role."""
    ids: dict[str, str] = {}
    first_ns = min(first_ns for _, first_ns, _ in table.data.values())
    last_ns = max(last_ns for *_, last_ns in table.data.values())
    profile = {
        "microgrids": len(table.data),
        "first_window": datetime.fromtimestamp(first_ns / NS_PER_S, UTC),
        "last_window": datetime.fromtimestamp(last_ns / NS_PER_S, UTC),
    }
    name = next(iter(table.data)) if len(table.data) == 1 else f"{len(table.data)} microgrids"
    data = [runs.dataset(tracking, name, digest(table.data), profile)]

    def add(role: str, parent: str | None, content: RunContent) -> str:
        content.tags |= tags | {_ROLE_TAG: role, "code_version": code_version()}
        if parent is not None:
            content.tags |= {_PARENT_TAG: ids[parent], "comparison": ids[""]}
        content.data = data
        ids[role] = runs.log(tracking, None, content)
        return ids[role]

    client, parent_id = tracking.client, add("", None, _parent(table.variants, scores))
    client.log_table(parent_id, pd.DataFrame([score.row for score in scores]), _TABLE)
    for variant in table.variants:
        own = [score for score in scores if score.variant is variant]
        child_id = add(variant.name, "", _of_variant(variant, own[0], table.cpu_s[variant.name]))
        client.set_terminated(child_id)
        for score in own:
            method_id = add(_role(score), variant.name, _of_method(score))
            rows = [{"microgrid": m, "der": der} | row for (m, der), row in score.by_der.items()]
            client.log_table(method_id, pd.DataFrame(rows), _DER_TABLE)
            client.set_terminated(method_id)
    return ids


def _parent(variants: Sequence[Variant], scores: Sequence[Score]) -> RunContent:
    varied = list(variants[0].varied)
    ranking = tables.ranking_text([score.row for score in scores], [*varied, "method"])
    return RunContent(
        f"compare {', '.join(varied)}"[:200],
        {"subject": views.COMPARISON, "best": _role(scores[0]), runs.DESCRIPTION_TAG: ranking},
        {"varied": varied, "variants": len(variants)},
    )


def _settings(variant: Variant) -> dict[str, object]:
    return asdict(WindowSettings.of(variant.fleet)) | variant.varied


def _of_variant(variant: Variant, best: Score, cpu_s: float) -> RunContent:
    """It shows its best method, and the CPU time of them all."""
    tags = {"subject": "variant", "best_method": best.method}
    metrics = best.summary | {"rank": best.rank, "cpu_s": cpu_s}
    return RunContent(variant.name[:200], tags, _settings(variant), metrics=metrics)


def _of_method(score: Score) -> RunContent:
    return RunContent(
        f"{score.variant.name[:200]} / {score.method}",
        {"subject": "candidate"},
        _settings(score.variant) | {"method": score.method},
        metrics=score.summary | {"rank": score.rank},
    )
