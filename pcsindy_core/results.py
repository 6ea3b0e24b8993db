"""What identification returns: long tables keyed by DER and window."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np
import pandas as pd


class Status(StrEnum):
    OK = "ok"
    BAD_DATA = "bad_data"
    UNEXCITED = "unexcited"
    POOR_FIT = "poor_fit"


class Mode(StrEnum):
    """What a unit was doing. Each setting belongs to one mode."""

    OFF = "off"
    FOLLOWING = "following"
    FORMING = "forming"
    AT_LIMIT = "at_limit"


NOISE_AWARE = "pcsindy"
STLSQ = "pcsindy-stlsq"
INTUITIVE = "intuitive"
PERSISTENCE = "persistence"
METHODS = (NOISE_AWARE, STLSQ, INTUITIVE)

# A table by column. A run has few rows for each DER, and for those pandas costs far more.
Columns = Mapping[str, Any]

_KEY = {"der": "str", "window_start_ns": "int64"}
COLUMNS: dict[str, dict[str, str]] = {
    "windows": {**_KEY, "status": "str", "reason": "str", "reason_code": "str", "mode": "str"},
    "estimates": {
        **_KEY,
        "method": "str",
        "parameter": "str",
        "value": "float64",
        "std_error": "float64",
    },
    "coefficients": {**_KEY, "method": "str", "equation": "str", "term": "str", "value": "float64"},
    "metrics": {**_KEY, "method": "str", "metric": "str", "equation": "str", "value": "float64"},
    "noise": {
        **_KEY,
        "channel": "str",
        "noise_std": "float64",
        "std_error": "float64",
        "floor_std": "float64",
        "signal_std": "float64",
    },
    # New data from needs_from_ns until needs_until_ns outdate the row and its segment's windows.
    "evidence": {
        "der": "str",
        "topic": "str",
        "stretch_start_ns": "int64",
        "needs_from_ns": "int64",
        "needs_until_ns": "int64",
        "payload_json": "str",
    },
}


def stack_rows(table: str, parts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """The parts as one frame with the table's columns and types, also when there are none."""
    columns = COLUMNS[table]
    filled = [part for part in parts if len(part)]
    rows = pd.concat(filled, ignore_index=True) if filled else pd.DataFrame(columns=list(columns))
    return rows[list(columns)].astype(columns)


def stack_columns(table: str, parts: Iterable[Columns]) -> pd.DataFrame:
    """The same from arrays. A single value stands for its whole column."""
    types = COLUMNS[table]
    arrays = [
        np.broadcast_arrays(*(_as_array(part[name], kind) for name, kind in types.items()))
        for part in parts
    ]
    columns = map(np.concatenate, zip(*arrays, strict=True)) if arrays else [()] * len(types)
    return pd.DataFrame(
        {name: pd.array(x, types[name]) for name, x in zip(types, columns, strict=True)}
    )


def _as_array(values: Any, kind: str) -> np.ndarray:
    return np.asarray(values, object if kind == "str" else kind)


@dataclass(frozen=True)
class Results:
    """One microgrid's results; `COLUMNS` lists each table's columns."""

    windows: pd.DataFrame
    estimates: pd.DataFrame
    coefficients: pd.DataFrame
    metrics: pd.DataFrame
    noise: pd.DataFrame
    evidence: pd.DataFrame = field(default_factory=lambda: stack_rows("evidence", []))
    # By DER and method. It differs from run to run, so it is no result.
    cpu_s: Mapping[tuple[str, str], float] = field(default_factory=dict, compare=False)

    @classmethod
    def combine(cls, parts: Iterable["Results"]) -> "Results":
        parts = list(parts)
        tables = {name: stack_rows(name, (getattr(p, name) for p in parts)) for name in COLUMNS}
        # Two parts may have windows in one segment, and then both have its evidence.
        key = ["der", "topic", "stretch_start_ns"]
        tables["evidence"] = tables["evidence"].drop_duplicates(key, ignore_index=True)
        cpu_s: dict[tuple[str, str], float] = defaultdict(float)
        for key_of_time, spent_s in (item for part in parts for item in part.cpu_s.items()):
            cpu_s[key_of_time] += spent_s
        return cls(**tables, cpu_s=dict(cpu_s))
