"""A prediction as plain data, with the keys of `pcsindy predict --json`."""

from typing import Any

from pcsindy_core.island.prediction import ROCOF_WINDOW_S, Forecast, Interval
from pcsindy_core.island.units import Island

_ENDS = ("", "_low", "_high")


def forecast_row(island: Island, forecast: Forecast) -> dict[str, Any]:
    """What is withheld or unknown is None, or NaN."""
    intervals: dict[str, Interval | None] = {
        "extreme_hz": forecast.extreme_hz,
        "settled_hz": forecast.settled_hz,
        "rocof": forecast.rocof,
    }
    return {
        "microgrid": island.name,
        "before_hz": forecast.before_hz,
        "step_mw": forecast.step_mw,
        "trip": forecast.trip,
        **{
            name + end: value
            for name, interval in intervals.items()
            for end, value in zip(_ENDS, interval or (None,) * len(_ENDS), strict=True)
        },
        "extreme_s": forecast.extreme_s,
        "rocof_window_s": ROCOF_WINDOW_S,
        "shares": {one.der: one.share for one in forecast.shares},
        "units": [one._asdict() for one in forecast.shares],
        "offline": [unit.name for unit in island.units if not unit.is_online],
        "caveats": list(forecast.caveats),
        "withheld": forecast.reason_code is not None,
        "reason_code": forecast.reason_code and forecast.reason_code.value,
        "reason": forecast.reason or None,
    }
