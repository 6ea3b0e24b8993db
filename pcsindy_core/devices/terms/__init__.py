"""The library of frequency laws. A new term is a file here and a line in `LIBRARY`."""

from collections.abc import Mapping

import numpy as np

from pcsindy_core.devices.terms.base import Side, Term
from pcsindy_core.devices.terms.bends import BEND, DEAD_BAND, KINK, OSCILLATOR, STEP_BAND
from pcsindy_core.devices.terms.droop import DROOP
from pcsindy_core.devices.terms.feedback_governor import FEEDBACK_GOVERNOR
from pcsindy_core.devices.terms.governor import GOVERNOR
from pcsindy_core.devices.terms.inertia import INERTIA
from pcsindy_core.devices.terms.lead import LEAD
from pcsindy_core.devices.terms.restoration import RESTORATION, STEPPED, restoring_gain
from pcsindy_core.devices.terms.sensing_lag import SENSING_LAG
from pcsindy_core.devices.terms.setpoint import UNFILTERED_SETPOINT
from pcsindy_core.devices.terms.slow_mode import SLOW_MODE
from pcsindy_core.signals import ComplexArray

__all__ = ["LIBRARY", "Term", "response_of"]

# In the order in which they amend the settings.
LIBRARY: dict[str, Term] = {
    term.name: term
    for term in (
        DROOP,
        INERTIA,
        GOVERNOR,
        FEEDBACK_GOVERNOR,
        LEAD,
        SLOW_MODE,
        SENSING_LAG,
        UNFILTERED_SETPOINT,
        OSCILLATOR,
        DEAD_BAND,
        STEP_BAND,
        BEND,
        KINK,
        RESTORATION,
        STEPPED,
    )
}


def response_of(x: Mapping[str, float], s: ComplexArray) -> ComplexArray:
    """Pset − P for each pu of Δω. Restoration in steps is drawn as smooth."""
    total = np.zeros_like(s)
    for term in LIBRARY.values():
        if term.side is Side.RESPONSE and term.shapes and all(name in x for name in term.unknowns):
            shapes = term.shapes(s, *(x[time.name] for time in term.times))
            total += np.array([x[gain.name] for gain in term.gains]) @ np.array(shapes)
    return total + (restoring_gain(x) - x.get("1/(m·T)", 0.0)) / s
