"""What identification returns: long tables keyed by DER and window."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from enum import StrEnum

import pandas as pd


class Status(StrEnum):
    OK = "ok"
    BAD_DATA = "bad_data"
    UNEXCITED = "unexcited"
    POOR_FIT = "poor_fit"


NOISE_AWARE = "pcsindy"
STLSQ = "pcsindy-stlsq"
INTUITIVE = "intuitive"
PERSISTENCE = "persistence"
METHODS = (NOISE_AWARE, STLSQ, INTUITIVE)

_KEY = {"der": "str", "window_start_ns": "int64"}
COLUMNS: dict[str, dict[str, str]] = {
    "windows": {**_KEY, "status": "str", "reason": "str"},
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
}


def stack_rows(table: str, parts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """The parts as one frame with the table's columns and types, also when there are none."""
    columns = COLUMNS[table]
    filled = [part for part in parts if len(part)]
    rows = pd.concat(filled, ignore_index=True) if filled else pd.DataFrame(columns=list(columns))
    return rows[list(columns)].astype(columns)


@dataclass(frozen=True)
class Results:
    """One microgrid's results; `COLUMNS` lists each table's columns."""

    windows: pd.DataFrame
    estimates: pd.DataFrame
    coefficients: pd.DataFrame
    metrics: pd.DataFrame
    noise: pd.DataFrame

    @classmethod
    def combine(cls, parts: Iterable["Results"]) -> "Results":
        parts = list(parts)
        return cls(
            *(stack_rows(f.name, (getattr(part, f.name) for part in parts)) for f in fields(cls))
        )
