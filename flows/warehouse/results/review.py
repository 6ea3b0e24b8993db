"""Bring all that follows from a microgrid's windows and segments up to date."""

from collections.abc import Iterable
from dataclasses import dataclass

from duckdb import DuckDBPyConnection

from data_contracts.chunks import WindowSettings
from data_contracts.fleet import Fleet, Microgrid
from flows.common.batches import BatchStore, Tables, in_memory
from flows.warehouse.drift import alert_record, checkpoints, revisions
from flows.warehouse.drift.baselines import Row
from flows.warehouse.drift.findings import forget_after, mark_outdated, store_findings
from flows.warehouse.drift.handovers import mend_wrong_clocks
from flows.warehouse.drift.history import EARLIEST_NS, LATEST_NS
from flows.warehouse.drift.replay import Replay, read_replay
from flows.warehouse.progress import changes, drift_progress
from flows.warehouse.results.modes import update_modes
from flows.warehouse.results.reference_metrics import update_reference_metrics

_STAGE = "review"


@dataclass(frozen=True)
class Review:
    """What is due. It holds for as long as its reader has the run lock and stores no windows."""

    microgrid: Microgrid
    settings: WindowSettings
    change: changes.Change | None
    # Given if the settings are new, or someone has decided something.
    review_hash: str | None
    replay: Replay | None

    def findings(self) -> Iterable[Tables]:
        return self.replay.findings() if self.replay else []


def awaiting_review(connection: DuckDBPyConnection) -> set[str]:
    return set(changes.unseen_changes(connection, _STAGE))


def prepare_reviews(connection: DuckDBPyConnection) -> None:
    """What must be written before they are read."""
    for name, change in changes.unseen_changes(connection, _STAGE).items():
        mend_wrong_clocks(connection, name, change.from_ns)


def review_microgrid(
    connection: DuckDBPyConnection, fleet: Fleet, microgrid: Microgrid
) -> list[Row]:
    """The whole review, in the caller's transaction."""
    review = read_review(connection, fleet, microgrid, in_memory)
    return store_review(connection, review, review.findings())


def read_review(
    connection: DuckDBPyConnection, fleet: Fleet, microgrid: Microgrid, store: BatchStore
) -> Review:
    change = changes.unseen_change(connection, _STAGE, microgrid.name)
    review_hash = drift_progress.review_hash(fleet, microgrid)
    judged_with, decided_ns = drift_progress.read_progress(connection, microgrid.name)
    from_ns = min(
        change.from_ns if change else LATEST_NS,
        LATEST_NS if decided_ns is None else decided_ns,
        LATEST_NS if judged_with == review_hash else EARLIEST_NS,
    )
    settings = WindowSettings.of(fleet)
    if from_ns == LATEST_NS:
        return Review(microgrid, settings, change, None, None)
    replay = read_replay(connection, microgrid, drift_progress.drift_rules(fleet), from_ns, store)
    is_as_judged = (judged_with, decided_ns) == (review_hash, None)
    return Review(microgrid, settings, change, None if is_as_judged else review_hash, replay)


def store_review(
    connection: DuckDBPyConnection, review: Review, findings: Iterable[Tables]
) -> list[Row]:
    """Update modes, assessments, alerts, baselines and reference metrics.

    Returns the baselines that late data have revised.
    """
    microgrid, name, change = review.microgrid, review.microgrid.name, review.change
    if review.review_hash:
        drift_progress.mark_judged(connection, microgrid, review.review_hash)
    revised = []
    if replay := review.replay:
        before = revisions.read_before(connection, name, replay.position_ns)
        _store_replay(connection, replay, findings, before)
        revised = revisions.note_revisions(connection, name, before, bool(review.review_hash))
    if change:
        update_modes(connection, name, review.settings, change.from_ns)
    from_ns = change.from_ns if change else LATEST_NS
    rescored_ns = update_reference_metrics(connection, microgrid, from_ns)
    if rescored_ns < from_ns:
        changes.log_change(connection, name, max(rescored_ns, changes.BEGINNING_NS))
        change = changes.unseen_change(connection, _STAGE, name)
    if change:
        changes.mark_seen(connection, _STAGE, name, change)
    return revised


def _store_replay(
    connection: DuckDBPyConnection,
    replay: Replay,
    findings: Iterable[Tables],
    before: revisions.Before,
) -> None:
    name, position_ns, alerts = replay.microgrid, replay.position_ns, []
    checkpoints.prune(connection, name, position_ns, replay.latest_ns)
    forget_after(connection, name, list(replay.schedules), position_ns)
    for batch in map(dict, findings):
        if alert_record.TABLE in batch:
            alerts += batch.pop(alert_record.TABLE).to_pylist()
        store_findings(connection, name, batch)
    for der, spans_ns in replay.outdated_ns.items():
        for span_ns in spans_ns:
            mark_outdated(connection, name, der, span_ns)
    until_ns = {der: span.last_ns + replay.rules.window_ns for der, span in before.judged.items()}
    alert_record.replace_alerts(
        connection, name, replay.schedules, replay.rules, position_ns, until_ns, alerts
    )
    drift_progress.mark_unpublished(connection, name)
