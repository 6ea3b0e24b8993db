"""What `mlflow.pyfunc.load_model` makes of a registered baseline. Stored models name it."""

import json
import math
from pathlib import Path
from typing import Any

import pandas as pd

from pcsindy._laws import IncompleteModelError
from pcsindy._model import Model
from pcsindy_core.devices.terms.restoration import restoring_gain
from pcsindy_core.errors import UsageError

FORMAT_VERSION = 1
# How far a fitted law's droop may lie from the baseline's, beyond three standard errors.
_SAME_DROOP = 0.02
_DER_KEYS = ("output_filter", "measured_at", "base_power_mva", "base_voltage_kv")


class BaselineModel:
    """`models` has each DER that has a baseline."""

    def __init__(self, models: dict[str, Model]) -> None:
        self.models = models

    def predict(self, table: pd.DataFrame, params: dict[str, Any] | None = None) -> pd.DataFrame:
        """Each DER's free-run frequency in Hz, from a table with the archive's columns.

        A DER whose baseline lacks a parameter that the prediction needs gets NaN.
        """
        predicted = pd.DataFrame(index=table.index)
        for der, model in self.models.items():
            try:
                predicted[f"{der}.frequency"] = model.simulate(table)
            except UsageError as error:
                if not isinstance(error, IncompleteModelError):
                    raise UsageError(f"{der}: {error}") from None
                predicted[f"{der}.frequency"] = float("nan")
        return predicted


def _load_pyfunc(path: str) -> BaselineModel:
    stored = json.loads(Path(path).read_text(encoding="utf-8"))
    if stored["format_version"] > FORMAT_VERSION:
        raise UsageError("this baseline comes from a newer pcsindy; upgrade pcsindy")
    microgrid, models = stored["microgrid"], {}
    time_column = microgrid["sources"][0].get("time", {}).get("column")
    for der in microgrid["ders"]:
        if rows := [row for row in stored["baselines"] if row["der"] == der["name"]]:
            models[der["name"]] = Model(
                der["kind"],
                microgrid["nominal_frequency_hz"],
                {row["parameter"]: row["value"] for row in rows},
                std_errors={row["parameter"]: row["std_error"] for row in rows},
                law=_frequency_law(rows),
                coefficients=_fitted(stored, der["name"], rows),
                channels={
                    name: {key: value for key, value in spec.items() if key != "source"}
                    for name, spec in der["channels"].items()
                },
                time=time_column if isinstance(time_column, str) else None,
                **{key: der[key] for key in _DER_KEYS if key in der},
            )
    return BaselineModel(models)


def _fitted(stored: dict[str, Any], der: str, rows: list[dict[str, Any]]) -> dict[str, float]:
    """The law as last fitted, unless the unit had left its baseline by then."""
    coefficients = stored.get("coefficients", {}).get(der)
    droop = next((row for row in rows if row["parameter"] == "droop_rad_s_per_pu"), None)
    if not coefficients or not droop:
        return {}
    if droop["value"] == 0:
        # An isochronous law has an integrator, and its stiffness is only the proportional gain.
        return coefficients if restoring_gain(coefficients) else {}
    if not (stiffness := coefficients.get("stiffness")):
        return {}
    fitted = 2 * math.pi * stored["microgrid"]["nominal_frequency_hz"] / stiffness
    allowed = _SAME_DROOP * droop["value"] + 3 * (droop["std_error"] or 0)
    return coefficients if abs(fitted - droop["value"]) <= allowed else {}


def _frequency_law(rows: list[dict[str, Any]]) -> str:
    """A DER's other rows may rest on a law of voltage. The first release stored no law."""
    laws = {row["parameter"]: row.get("law") for row in rows}
    return laws.get("droop_rad_s_per_pu") or laws.get("kp") or ""
