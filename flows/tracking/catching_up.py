"""Bring MLflow up to date with the warehouse. It can be interrupted and repeated at any point."""

from collections.abc import Iterable, Mapping, Sequence

from mlflow.entities import Run
from mlflow.exceptions import MlflowException

from data_contracts.fleet import Microgrid
from flows.common.errors import FatalError, describe_error
from flows.tracking import der_files, registry, runs, views
from flows.tracking.departed import close_departed
from flows.tracking.drift_run import DRIFT
from flows.tracking.microgrid_runs import DRIFT_RUN, Batch, prepare_batch
from flows.tracking.mlflow_store import Tracking
from flows.warehouse.mlflow import progress, series
from flows.warehouse.mlflow.series import Description, Series
from flows.warehouse.progress import changes
from flows.warehouse.progress.changes import BEGINNING_NS, Change
from pcsindy_core.results import NOISE_AWARE
from pcsindy_core.signals import NS_PER_S


def catch_up(tracking: Tracking, microgrids: Sequence[Microgrid]) -> list[str]:
    """Log what is new of each microgrid, and return warnings. The caller holds the run lock.

    It raises if MLflow has gone away.
    """
    close_departed(tracking, microgrids)
    with tracking.workspace.warehouse.read() as connection:
        unseen = changes.unseen_changes(connection, tracking.identity)
        logged = progress.published_microgrids(connection, tracking.revision) - unseen.keys()
        due = {each.name: each for each in microgrids if each.name not in logged}
        descriptions = series.describe(connection, due)
    warnings: list[str] = []
    for name in (name for name in due if name in descriptions):
        try:
            warnings += _log_microgrid(tracking, due[name], descriptions[name], unseen.get(name))
        except FatalError:
            raise
        except Exception as error:  # MLflow's stores and clients share no narrower base
            warnings.append(f"MLflow is behind on {name}: {describe_error(error)}")
            tracking.check_reachable()  # if it has gone, do not wait on it for the others
    views.update_views(tracking)
    return warnings


def _log_microgrid(
    tracking: Tracking, microgrid: Microgrid, description: Description, change: Change | None
) -> list[str]:
    name, warehouse = microgrid.name, tracking.workspace.warehouse
    found = runs.search(tracking, f"{runs.owned_by(tracking, name)} and {runs.CURRENT}")
    # Of two runs for the same series, as after a deleted one is restored, the later goes on.
    usable = {_key(run): run for run in reversed(found) if _can_go_on(tracking, run, description)}
    old_ids = {key: run.info.run_id for key, run in usable.items()}
    with warehouse.read() as connection:
        before = progress.read_progress(connection, tracking.identity, [name])[name]
        batch = prepare_batch(connection, tracking, microgrid, description, old_ids, before, change)

    run_ids = _send(tracking, description, batch, usable, change)
    # The first time too, in case a kill has left some runs of an earlier release as they were.
    if before.inputs is None or not len(found) == len(batch.continued) == len(run_ids):
        _supersede_others(tracking, name, run_ids)
    for der, drift in batch.progress.drift.items():
        drift["page"] = tracking.run_page(run_ids[der, NOISE_AWARE])
    warning, is_registered = _register(tracking, name, batch)
    with warehouse.write() as connection:
        progress.forget_points(connection, {run.info.run_id for run in found} - {*run_ids.values()})
        progress.write_progress(connection, tracking.identity, name, batch.progress)
        if change:
            changes.mark_seen(connection, tracking.identity, name, change)
        if is_registered:
            progress.mark_published(connection, tracking.revision, name)
    return [warning] if warning else []


def _key(run: Run) -> Series:
    tags = run.data.tags
    return (tags["der"], tags["method"]) if "der" in tags else DRIFT_RUN


def _can_go_on(tracking: Tracking, run: Run, description: Description) -> bool:
    """Not one of other settings, nor one that was interrupted before its points were recorded."""
    return (
        run.data.params.get("settings_hash") == description.settings_hash
        and run.info.status == "FINISHED"
        and run.info.experiment_id == tracking.experiment_id
    )


def _send(
    tracking: Tracking,
    description: Description,
    batch: Batch,
    usable: Mapping[Series, Run],
    change: Change | None,
) -> dict[Series, str]:
    """Log the batch's runs, and return their ids."""
    name, run_ids = description.microgrid, {}
    # The end of the last window, which must be a later step than its start.
    now_ns = description.last_ns + round(max(description.settings["window_s"], 1) * NS_PER_S)
    try:
        for key, content in batch.contents.items():
            run = usable[key] if key in batch.continued else None
            run_ids[key] = runs.log(tracking, run, content, now_ns)
    finally:
        with tracking.workspace.warehouse.write() as connection:
            sent = {run_id: batch.contents[key].points for key, run_id in run_ids.items()}
            progress.note_points(connection, sent)

    def ids_of(keys: Iterable[Series]) -> dict[Series, str]:
        return {key: run_ids[key] for key in keys}

    created = ids_of(run_ids.keys() - batch.continued)
    if change:
        der_files.upload_files(tracking, name, ids_of(batch.continued), change.from_ns)
    der_files.upload_files(tracking, name, created, BEGINNING_NS)
    for run_id in created.values():
        tracking.client.set_terminated(run_id)
    return run_ids


def _supersede_others(tracking: Tracking, microgrid: str, run_ids: Mapping[Series, str]) -> None:
    """Also the runs of earlier releases, which lack the tags that current ones are found by."""
    conditions = runs.owned_by(tracking, microgrid), runs.keyed_as(tracking, microgrid, DRIFT)
    for condition in conditions:
        others = [
            r for r in runs.search(tracking, condition) if r.info.run_id not in run_ids.values()
        ]
        runs.supersede(tracking, [(run, run_ids.get(_key(run))) for run in others])


def _register(tracking: Tracking, microgrid: str, batch: Batch) -> tuple[str | None, bool]:
    """A warning, and whether the registry is up to date. Its refusal does not hold up the runs."""
    if not batch.model:
        return None, True
    model = registry.as_logged(tracking, batch.model, batch.progress.model)
    try:
        warning = registry.register(tracking, microgrid, batch.model, model.content_hash)
    except MlflowException as error:
        return f"the baseline of {microgrid} was not registered: {describe_error(error)}", False
    batch.progress.model = model
    return warning, True
