"""Each microgrid's baseline as a version in the MLflow Model Registry, under an alias."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from mlflow.entities.model_registry import RegisteredModel
from mlflow.exceptions import MlflowException

from data_contracts.contracts.plain_names import plain_name
from flows.common.hashing import digest
from flows.tracking import runs
from flows.tracking.mlflow_store import Tracking
from flows.tracking.model_files import LOADER_MODULE, model_files
from flows.warehouse.archive.catalog import code_version
from flows.warehouse.drift.baselines import Row
from flows.warehouse.mlflow.progress import LoggedModel

ALIAS = "baseline"
_CONTENT_TAG, _WORKSPACE_TAG, _PLACE_TAG = "content_hash", "workspace", "pcsindy.place"
_MAX_DESCRIPTION_LENGTH = 4000
_SHAPE_KEYS = ("der", "parameter", "origin", "valid_from", "note", "law")


def model_name(microgrid: str) -> str:
    return f"pcsindy-{plain_name(microgrid)}"


def as_logged(tracking: Tracking, model: dict[str, Any], before: LoggedModel) -> LoggedModel:
    """What the alias should hold: still `before`, unless this model says something new.

    All new data refine an assessed baseline a little, and each time would be another version.
    """
    rows = model["baselines"]
    settings = [[row.get(key) for key in _SHAPE_KEYS] for row in rows]
    shape = digest([LOADER_MODULE, model["microgrid"], settings, sorted(model["coefficients"])])
    values = [[row["value"], row["std_error"] or 0.0] for row in rows]
    if shape == before.shape and all(
        abs(value - old) <= old_error and error >= old_error / 2
        for (value, error), (old, old_error) in zip(values, before.values, strict=True)
    ):
        return before
    return LoggedModel(_hash(tracking, model), shape, values, model["coefficients"])


def _hash(tracking: Tracking, model: dict[str, Any]) -> str:
    return digest([tracking.workspace_id, LOADER_MODULE, model])


def register(tracking: Tracking, microgrid: str, model: dict[str, Any], content: str) -> str | None:
    """Point the alias at the version with this content hash, adding the model if there is none.

    Returns a warning if a new version could not go under the usual name.
    """
    client, name = tracking.client, _own_name(tracking, microgrid)
    found = client.search_model_versions(f"name = '{name}' AND tags.{_CONTENT_TAG} = '{content}'")
    if found:
        client.set_registered_model_alias(name, ALIAS, found[0].version)
        return None
    # A run holds the files: a logged model makes MLflow open a store in the current folder.
    run = client.get_run(_baseline_run_id(tracking, microgrid)).info
    runs.upload(tracking, run.run_id, model_files(model), folder := _hash(tracking, model))
    client.set_terminated(run.run_id)
    tags = {_CONTENT_TAG: content, "code_version": code_version()}
    source, description = f"{run.artifact_uri}/{folder}", _describe(model["baselines"])
    version = client.create_model_version(name, source, run.run_id, tags, description=description)
    client.set_registered_model_alias(name, ALIAS, version.version)
    if name == model_name(microgrid):
        return None
    return (
        f"another workspace has the model {model_name(microgrid)}, so this one's baseline is "
        f"models:/{name}@{ALIAS}. To take the name over, set that model's tag {_WORKSPACE_TAG} "
        f"to {tracking.short_id}"
    )


def follow_rename(tracking: Tracking, former: str, microgrid: str) -> None:
    """Give this workspace's model the site's new name, unless a model has that name already."""
    client = tracking.client
    for suffix in ("", f"-{tracking.short_id}"):
        old, new = (model_name(name) + suffix for name in (former, microgrid))
        found = {name: client.search_registered_models(f"name = '{name}'") for name in (old, new)}
        if found[old] and not found[new] and _is_ours(tracking, found[old][0], former):
            for tag, text in ({"microgrid": microgrid} | _claim(tracking)).items():
                client.set_registered_model_tag(old, tag, text)
            client.rename_registered_model(old, new)


def _baseline_run_id(tracking: Tracking, microgrid: str) -> str:
    for run in runs.search(tracking, runs.keyed_as(tracking, microgrid, ALIAS)):
        if run.info.experiment_id == tracking.experiment_id:
            for tag, text in (("superseded", "false"), ("workspace", tracking.short_id)):
                if tag not in run.data.tags:
                    tracking.client.set_tag(run.info.run_id, tag, text)
            return run.info.run_id
    return runs.log(tracking, None, runs.subject_run(tracking, microgrid, ALIAS))


def _own_name(tracking: Tracking, microgrid: str) -> str:
    """The usual name, unless another workspace has it."""
    name = model_name(microgrid)
    registered = _registered(tracking, name, microgrid)
    if not _is_ours(tracking, registered, microgrid):
        registered = _registered(tracking, f"{name}-{tracking.short_id}", microgrid)
    for tag, text in _claim(tracking).items():
        if registered.tags.get(tag) != text:
            tracking.client.set_registered_model_tag(registered.name, tag, text)
    return registered.name


def _claim(tracking: Tracking) -> dict[str, str]:
    return {_WORKSPACE_TAG: tracking.short_id, _PLACE_TAG: tracking.place}


def _is_ours(tracking: Tracking, registered: RegisteredModel, microgrid: str) -> bool:
    tags = registered.tags
    if _WORKSPACE_TAG in tags:
        if tags[_WORKSPACE_TAG] == tracking.short_id:
            return True
        # A workspace that was made anew in its place inherits it, unless it was handed over.
        is_same_place = tags.get(_PLACE_TAG) == tracking.place
        return is_same_place and _holder_key(tracking, registered) != _own_key(tracking, microgrid)
    # From before models were tagged: its URI must go on meaning the workspace that it means now.
    return _holder_key(tracking, registered) in (None, _own_key(tracking, microgrid))


def _own_key(tracking: Tracking, microgrid: str) -> str:
    return runs.subject_key(tracking, microgrid, ALIAS)


def _holder_key(tracking: Tracking, registered: RegisteredModel) -> str | None:
    """The key of the run behind the alias, or None if there is no alias."""
    if ALIAS not in registered.aliases:
        return None
    version = tracking.client.get_model_version_by_alias(registered.name, ALIAS)
    try:
        return tracking.client.get_run(version.run_id or "").data.tags.get(runs.KEY_TAG, "")
    except MlflowException as error:
        if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
            raise
        return ""


def _registered(tracking: Tracking, name: str, microgrid: str) -> RegisteredModel:
    with suppress(MlflowException):  # a failure to create it costs far more
        return tracking.client.get_registered_model(name)
    description = "The baseline settings of a microgrid's converters; it predicts their frequency."
    tags = {"microgrid": microgrid} | _claim(tracking)
    try:
        return tracking.client.create_registered_model(name, tags, description)
    except MlflowException as error:
        if error.error_code != "RESOURCE_ALREADY_EXISTS":
            raise
    return tracking.client.get_registered_model(name)


def _describe(rows: Sequence[Row]) -> str:
    """Markdown, with what people decided first."""
    lines = [
        f"- {row['der']}: {row['parameter']} = {row['value']:.5g}, {row['origin']}"
        + (f" ({row['note']})" if row.get("note") else "")
        + (f"; law: {row['law']}" if row["law"] else "")
        for row in sorted(rows, key=lambda row: not row.get("note"))
    ]
    return "\n".join(lines)[:_MAX_DESCRIPTION_LENGTH]
