"""Identify converters' settings, and read the results. See docs/python-api.md.

    pcsindy.fit(frame, kind="gfm", nominal_frequency_hz=60).parameters["droop_percent"]
    pcsindy.identify("fleet.yaml").settings
    pcsindy.run("fleet.yaml", "workspace").new_alerts
    pcsindy.open_results("workspace").assessments

The names in `__all__` are the whole Python interface; every other module may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from pcsindy import _neighbours
from pcsindy_core.errors import PcsindyError, UsageError

__all__ = [
    "Identification",
    "Model",
    "NotIdentifiedError",
    "PcsindyError",
    "Prediction",
    "Problem",
    "Results",
    "RunSummary",
    "UsageError",
    "fit",
    "identify",
    "open_results",
    "predict",
    "run",
]

_neighbours.make_room()

if TYPE_CHECKING:
    from pcsindy._fitting import NotIdentifiedError, fit
    from pcsindy._fleet import Identification, identify
    from pcsindy._island import Prediction, predict
    from pcsindy._job import RunSummary, run
    from pcsindy._model import Model
    from pcsindy._results import Problem, Results, open_results
else:
    # Loaded on first use, since the command starts here too and must not wait for pandas.
    _HOMES = {
        "_fitting": ("NotIdentifiedError", "fit"),
        "_fleet": ("Identification", "identify"),
        "_island": ("Prediction", "predict"),
        "_job": ("RunSummary", "run"),
        "_model": ("Model",),
        "_results": ("Problem", "Results", "open_results"),
    }

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
