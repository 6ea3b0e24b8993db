"""The values of a registered model: the baselines, completed from the assessments of their time."""

from collections.abc import Sequence

import numpy as np

from flows.warehouse.drift.baselines import Row
from pcsindy_core.devices import device_for
from pcsindy_core.signals import Der

ASSESSED = "assessed"


def model_rows(
    ders: Sequence[Der], baselines: Sequence[Row], assessments: Sequence[Row]
) -> list[Row]:
    rows = []
    for der in ders:
        own = [row for row in assessments if row["der"] == der.name]
        own.sort(key=lambda row: row["span_start"])
        based = [row | {"law": _law_of(row, own)} for row in baselines if row["der"] == der.name]
        rows += based + _without_restatements(der, based, _completing(based, own))
    return sorted(rows, key=lambda row: (row["der"], row["parameter"]))


def _law_of(baseline: Row, assessments: Sequence[Row]) -> str | None:
    laws = [
        row["law"]
        for row in assessments
        if row["parameter"] == baseline["parameter"]
        and row["span_start"] < baseline["period_end"]
        and row["span_end"] > baseline["period_start"]
    ]
    return laws[-1] if laws else None


def _completing(baselines: Sequence[Row], assessments: Sequence[Row]) -> list[Row]:
    """For each parameter without a baseline: its assessment in the baselines' time, or its first.

    Two laws that share a parameter are rivals, and a model takes only one of them.
    """
    parameters: dict[str, set[str]] = {}
    for row in assessments:
        parameters.setdefault(row["law"], set()).add(row["parameter"])
    latest_first = sorted(baselines, key=lambda row: row["period_end"], reverse=True)
    laws: set[str] = set()
    for law in [*(row["law"] for row in latest_first if row["law"]), *parameters]:
        if not any(parameters[law] & parameters[chosen] for chosen in laws):
            laws.add(law)
    found: dict[str, Row] = {}
    for row in (row for row in assessments if row["law"] in laws):
        had_begun = latest_first and row["span_start"] < latest_first[0]["period_end"]
        if had_begun or row["parameter"] not in found:
            found[row["parameter"]] = row
    based = {row["parameter"] for row in baselines}
    kept = ("der", "parameter", "value", "std_error", "law")
    return [
        {key: row[key] for key in kept} | {"origin": ASSESSED}
        for name, row in found.items()
        if name not in based
    ]


def _without_restatements(der: Der, baselines: Sequence[Row], others: Sequence[Row]) -> list[Row]:
    """Such as the inertia, where droop and cutoff give it: it could only contradict them."""
    values = {row["parameter"]: np.array(row["value"]) for row in (*baselines, *others)}
    with np.errstate(all="ignore"):
        derived = device_for(der).derived(values)
    return [row for row in others if not np.isfinite(derived.get(row["parameter"], np.nan))]
