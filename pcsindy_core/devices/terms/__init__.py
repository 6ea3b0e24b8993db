"""The library of frequency laws. A new term is a file here and a line in `LIBRARY`."""

from pcsindy_core.devices.terms.base import Term
from pcsindy_core.devices.terms.bends import BEND, DEAD_BAND, KINK, OSCILLATOR, STEP_BAND
from pcsindy_core.devices.terms.droop import DROOP
from pcsindy_core.devices.terms.feedback_governor import FEEDBACK_GOVERNOR
from pcsindy_core.devices.terms.governor import GOVERNOR
from pcsindy_core.devices.terms.inertia import INERTIA
from pcsindy_core.devices.terms.lead import LEAD
from pcsindy_core.devices.terms.restoration import RESTORATION, STEPPED
from pcsindy_core.devices.terms.sensing_lag import SENSING_LAG
from pcsindy_core.devices.terms.setpoint import UNFILTERED_SETPOINT
from pcsindy_core.devices.terms.slow_mode import SLOW_MODE

__all__ = ["LIBRARY", "Term"]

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
