"""A comparison in MLflow: a parent run, a child for each variant, and its child for each method."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import UTC, datetime

from mlflow.entities import Run

from data_contracts.chunks import WindowSettings
from flows.common.hashing import digest
from flows.common.period import Period
from flows.comparison.scoring import Score, Scoreboard
from flows.comparison.variants import Variant
from flows.tracking import runs, views
from flows.tracking.mlflow_store import Tracking
from flows.tracking.runs import Update
from flows.warehouse.archive.catalog import code_version
from pcsindy_core.signals import NS_PER_S

_PARENT_TAG, _CONTENT_TAG = "mlflow.parentRunId", "content_hash"
# Set on every run of a comparison: what was asked, and the run's place in the answer.
_QUESTION_TAG, _PLACE_TAG = "pcsindy.question", "pcsindy.place"
_TABLE, _DER_TABLE = "ranking.json", "ders.json"


@dataclass(frozen=True)
class Logged:
    """`run_ids` are in the order of the scores, and `page` follows the UI's address."""

    run_ids: list[str]
    page: str


def log_comparison(
    tracking: Tracking, board: Scoreboard, scores: Sequence[Score], period: Period, trials_hash: str
) -> Logged:
    """The same answer is logged once. Another answer to the same question supersedes it."""
    names = sorted(variant.name for variant in board.variants)
    question = digest([tracking.workspace_id, names, asdict(period), sorted(board.data)])
    content = digest([trials_hash, board.data])
    earlier = runs.search(tracking, f"tags.`{_QUESTION_TAG}` = '{question}' and {runs.CURRENT}")
    ids = _whole_answer(earlier, content, 1 + len(names) + len(scores))
    ids = ids or _log(tracking, board, scores, {_QUESTION_TAG: question, _CONTENT_TAG: content})
    outdated = [run for run in earlier if run.info.run_id not in ids.values()]
    runs.supersede(tracking, [(run, ids.get(run.data.tags[_PLACE_TAG])) for run in outdated])
    page = views.save_comparison_view(tracking, ids[""], list(board.variants[0].varied))
    tracking.client.set_terminated(ids[""])  # also makes it the latest, which `pcsindy ui` shows
    return Logged([ids[_place(score)] for score in scores], page)


def _place(score: Score) -> str:
    return f"{score.variant.name} / {score.method}"


def _whole_answer(earlier: Sequence[Run], content: str, count: int) -> dict[str, str] | None:
    for parent in (run for run in earlier if not run.data.tags[_PLACE_TAG]):
        parent_id = parent.info.run_id
        family = [parent, *(run for run in earlier if run.data.tags.get("comparison") == parent_id)]
        is_whole = len(family) == count and all(run.info.status == "FINISHED" for run in family)
        if is_whole and parent.data.tags[_CONTENT_TAG] == content:
            return {run.data.tags[_PLACE_TAG]: run.info.run_id for run in family}
    return None


def _log(
    tracking: Tracking, board: Scoreboard, scores: Sequence[Score], tags: dict[str, str]
) -> dict[str, str]:
    """The ids of the new runs by place."""
    ids: dict[str, str] = {}
    first_ns = min(first_ns for _, first_ns, _ in board.data.values())
    last_ns = max(last_ns for *_, last_ns in board.data.values())
    profile = {
        "microgrids": len(board.data),
        "first_window": datetime.fromtimestamp(first_ns / NS_PER_S, UTC),
        "last_window": datetime.fromtimestamp(last_ns / NS_PER_S, UTC),
    }
    name = next(iter(board.data)) if len(board.data) == 1 else f"{len(board.data)} microgrids"
    data = [runs.dataset(tracking, name, digest(board.data), profile)]

    def add(place: str, parent: str | None, update: Update) -> None:
        update.birth_tags |= tags | {_PLACE_TAG: place, "code_version": code_version()}
        if parent is not None:
            update.birth_tags |= {_PARENT_TAG: ids[parent], "comparison": ids[""]}
        if update.files:
            update.birth_tags |= runs.table_tag(*update.files)
        update.data = data
        run = runs.create(tracking, update)
        runs.send(tracking, run, update, 0)
        ids[place] = run.run_id
        if parent is not None:
            tracking.client.set_terminated(run.run_id)

    add("", None, _parent(board.variants, scores))
    for variant in board.variants:
        own = [score for score in scores if score.variant is variant]
        add(variant.name, "", _of_variant(variant, own[0], board.cpu_s[variant.name]))
        for score in own:
            add(_place(score), variant.name, _of_method(score))
    return ids


def _parent(variants: Sequence[Variant], scores: Sequence[Score]) -> Update:
    varied = list(variants[0].varied)
    return Update(
        f"compare {', '.join(varied)}"[:200],
        {"subject": views.COMPARISON, "best": _place(scores[0])},
        {"varied": varied, "variants": len(variants)},
        files={_TABLE: runs.table_file([score.row for score in scores])},
    )


def _settings(variant: Variant) -> dict[str, object]:
    return asdict(WindowSettings.of(variant.fleet)) | variant.varied


def _of_variant(variant: Variant, best: Score, cpu_s: float) -> Update:
    """It shows its best method, and the CPU time of them all."""
    tags = {"subject": "variant", "best_method": best.method}
    scalars = best.summary | {"rank": best.rank, "cpu_s": cpu_s}
    return Update(variant.name[:200], tags, _settings(variant), scalars=scalars)


def _of_method(score: Score) -> Update:
    by_der = [{"microgrid": m, "der": der} | each for (m, der), each in score.by_der.items()]
    return Update(
        f"{score.variant.name[:200]} / {score.method}",
        {"subject": "candidate"},
        _settings(score.variant) | {"method": score.method},
        scalars=score.summary | {"rank": score.rank},
        files={_DER_TABLE: runs.table_file(by_der)},
    )
