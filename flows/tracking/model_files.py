"""A microgrid's baseline as an MLflow model. It is plain JSON: nothing is pickled."""

import json
import tempfile
from collections.abc import Sequence
from pathlib import Path
from time import time_ns
from typing import Any

import mlflow.pyfunc
from mlflow.models import Model

from data_contracts.fleet import Microgrid
from flows.common.json_text import json_ready
from flows.warehouse.drift.baselines import Row

# Stored models name this module and this format, so neither may ever go.
LOADER_MODULE = "pcsindy.mlflow_model"
FORMAT_VERSION = 1
DATA_FILE = "baseline.json"
# All that the model needs of a fleet file. The rest may hold paths and credentials.
_DER_KEYS = {
    "name",
    "kind",
    "output_filter",
    "measured_at",
    "channels",
    "base_power_mva",
    "base_voltage_kv",
}


def describe_model(
    microgrid: Microgrid, rows: Sequence[Row], coefficients: dict[str, dict[str, float]]
) -> dict[str, Any]:
    """The baselines, each DER's fitted law, and what the fleet file says that the columns mean."""
    time = microgrid.sources[0].time.model_dump(mode="json", include={"column"}, exclude_none=True)
    entry = {
        "name": microgrid.name,
        "nominal_frequency_hz": microgrid.nominal_frequency_hz,
        "sources": [{"path": "*", "time": time}],
        "ders": [
            der.model_dump(mode="json", include=_DER_KEYS, exclude_none=True)
            for der in microgrid.at(time_ns()).ders
        ],
    }
    return {
        "format_version": FORMAT_VERSION,
        "microgrid": entry,
        "baselines": json_ready(rows),
        "coefficients": coefficients,
    }


def model_files(description: dict[str, Any]) -> dict[str, bytes]:
    # No environment is named: MLflow would look for this package in a registry.
    model = Model()
    mlflow.pyfunc.add_to_model(model, loader_module=LOADER_MODULE, data=DATA_FILE)
    with tempfile.TemporaryDirectory() as folder:
        model.save(str(path := Path(folder, "MLmodel")))
        return {path.name: path.read_bytes(), DATA_FILE: json.dumps(description, indent=2).encode()}
