"""Predicts an island's frequency from the laws in a workspace."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from pcsindy._child import ask_child
from pcsindy_core.errors import UsageError


@dataclass(frozen=True, eq=False)
class Prediction:
    """What `pcsindy predict --json` prints. docs/prediction.md describes each field.

    Frequencies are in Hz and `rocof` in Hz/s. `_low` and `_high` are the ends of a 95% interval.
    If it is `withheld`, they are None, and `reason` says why.
    """

    microgrid: str
    time: pd.Timestamp | None
    before_hz: float | None
    step_mw: float | None
    trip: str | None
    extreme_hz: float | None
    extreme_hz_low: float | None
    extreme_hz_high: float | None
    extreme_s: float | None
    settled_hz: float | None
    settled_hz_low: float | None
    settled_hz_high: float | None
    rocof: float | None
    rocof_low: float | None
    rocof_high: float | None
    rocof_window_s: float
    load_shedding_hz: float | None
    shares: dict[str, float]
    units: pd.DataFrame = field(repr=False)
    offline: list[str]
    caveats: list[str]
    withheld: bool
    reason_code: str | None
    reason: str | None


def predict(
    microgrid: str,
    workspace: str | PathLike[str] = "workspace",
    *,
    load_step_mw: float | None = None,
    trip: str | None = None,
    online: Collection[str] = (),
    offline: Collection[str] = (),
    headroom_mw: Mapping[str, float] | None = None,
    settings: Mapping[str, Mapping[str, float]] | None = None,
    all_measured: bool = False,
) -> Prediction:
    """Do what `pcsindy predict` does: the frequency after a step of load, or the loss of a DER.

    Args:
        online: DERs to start, and `offline` those to stop. The others run as they last did.
        headroom_mw: By DER, how much of the step it can take.
        settings: By DER, a `droop_percent`, `inertia_s` or `deadband_hz` to try.
        all_measured: Take the listed DERs for all that there are, whatever the data suggest.

    Raises:
        UsageError: For an unknown name, or unless one of `load_step_mw` and `trip` is given.
    """
    if not all(isinstance(own, Mapping) for own in (settings or {}).values()):
        raise UsageError('settings go by DER, as in {"diesel": {"droop_percent": 3}}')
    arguments = {
        "workspace": str(Path(workspace).absolute()),
        "microgrid": microgrid,
        "load_step_mw": None if load_step_mw is None else _number("load_step_mw", load_step_mw),
        "trip": trip,
        "online": [online] if isinstance(online, str) else list(online),
        "offline": [offline] if isinstance(offline, str) else list(offline),
        "headroom_mw": _numbers(headroom_mw or {}),
        "settings": {der: _numbers(own) for der, own in (settings or {}).items()},
        "all_measured": bool(all_measured),
    }
    row = ask_child("predict", arguments, {})
    row |= {"time": row["time"] and pd.Timestamp(row["time"]), "units": pd.DataFrame(row["units"])}
    return Prediction(**{one.name: row[one.name] for one in fields(Prediction)})


def _number(name: str, value: Any) -> float:
    if not isinstance(value, Real):
        raise UsageError(f"{name} is {value!r}; it must be a number")
    return float(value)


def _numbers(values: Mapping[str, Any]) -> dict[str, float]:
    return {name: _number(name, value) for name, value in values.items()}
