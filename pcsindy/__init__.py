"""Identify a converter's settings from a DataFrame. See docs/python-api.md.

    model = pcsindy.fit(frame, kind="gfm", nominal_frequency_hz=60)
    model.parameters["droop_percent"]

The names in `__all__` are the whole Python interface; every other module may change.
"""

from pcsindy._fitting import NotIdentifiedError, fit
from pcsindy._model import Model
from pcsindy_core.errors import PcsindyError, UsageError

__all__ = ["Model", "NotIdentifiedError", "PcsindyError", "UsageError", "fit"]
