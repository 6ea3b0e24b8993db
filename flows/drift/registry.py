"""Each microgrid's baseline as a version in the MLflow Model Registry, under an alias."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mlflow.entities import Param
from mlflow.entities.model_registry import ModelVersion
from mlflow.exceptions import MlflowException

from data_contracts.contracts.plain_names import plain_name
from data_contracts.fleet import Microgrid
from flows.cli.output import iso_time
from flows.drift.baselines import Row, baselines
from flows.drift.keyed_runs import run_with_key
from flows.drift.model_files import describe_model, save_model
from flows.hashing import digest
from flows.stores.catalog import code_version, workspace_id
from flows.stores.mlflow_store import Tracking
from flows.stores.warehouse import Warehouse

ALIAS = "baseline"
_CONTENT_TAG = "content_hash"
_MODEL_FOLDER = "model"
_MAX_DESCRIPTION_LENGTH = 4000


def model_name(microgrid: str) -> str:
    return f"pcsindy-{plain_name(microgrid)}"


def register_baseline(warehouse: Warehouse, microgrid: Microgrid, tracking: Tracking) -> None:
    """Point the alias at the version that holds the baselines in force, adding it if need be."""
    with warehouse.read() as connection:
        rows = baselines(connection, microgrid.name, None)
        identity = workspace_id(connection)
    if not rows:
        return
    client, name = tracking.client, model_name(microgrid.name)
    model = describe_model(microgrid, rows)
    content_hash = digest([identity, model])
    _ensure_registered_model(tracking, name, microgrid.name)
    found = client.search_model_versions(
        f"name = '{name}' AND tags.{_CONTENT_TAG} = '{content_hash}'"
    )
    version = found[0] if found else _add_version(tracking, microgrid, model, rows, content_hash)
    client.set_registered_model_alias(name, ALIAS, version.version)


def _ensure_registered_model(tracking: Tracking, name: str, microgrid: str) -> None:
    description = "The baseline settings of a microgrid's converters; it predicts their frequency."
    try:
        tracking.client.create_registered_model(name, {"microgrid": microgrid}, description)
    except MlflowException as error:
        if error.error_code != "RESOURCE_ALREADY_EXISTS":
            raise


def _add_version(
    tracking: Tracking,
    microgrid: Microgrid,
    model: dict[str, Any],
    rows: Sequence[Row],
    content_hash: str,
) -> ModelVersion:
    # A run holds the files, since a logged model makes MLflow open a store in the current folder.
    client = tracking.client
    run = run_with_key(tracking, content_hash, microgrid.name, ALIAS).info
    with tempfile.TemporaryDirectory() as folder:
        save_model(model, Path(folder))
        client.log_artifacts(run.run_id, folder, _MODEL_FOLDER)
    params = [
        Param(f"{plain_name(row['der'])}/{row['parameter']}", f"{row['value']:.6g}") for row in rows
    ]
    client.log_batch(run.run_id, params=params)
    client.set_terminated(run.run_id)
    return client.create_model_version(
        model_name(microgrid.name),
        f"{run.artifact_uri}/{_MODEL_FOLDER}",
        run.run_id,
        tags={_CONTENT_TAG: content_hash, "code_version": code_version()},
        description=_describe_origins(rows),
    )


def _describe_origins(rows: Sequence[Row]) -> str:
    decided = [
        f"{row['der']} {row['parameter']}: {row['origin']} at {iso_time(row['valid_from'])}"
        + (f" ({row['note']})" if row["note"] else "")
        for row in rows
        if row["origin"] != "first_windows"
    ]
    text = "\n\n".join(decided) or "Pooled from each DER's first good windows."
    return text[:_MAX_DESCRIPTION_LENGTH]
