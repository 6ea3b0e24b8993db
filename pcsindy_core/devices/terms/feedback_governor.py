"""A governor with an integrator and droop feedback, as DEGOV1, GGOV1 and HYGOV have.

    Pm = Pset − Δω·(a + b·s + c/(1 + s·Ts))·exp(−s·Td)/(1 + 2ζ·T·s + (T·s)²)

The feedback makes the integrator the slow lag Ts. The rest is the actuator and the prime mover: Td
is an engine's dead time, and a negative b is a water column's inverse response.
"""

import numpy as np

from pcsindy_core.devices.terms.base import Gain, Numbers, Side, Term, Time, lag, without
from pcsindy_core.devices.terms.governor import GOVERNOR, MACHINE_HINT, is_governed
from pcsindy_core.signals import ComplexArray


def _shapes(
    s: ComplexArray, time_s: float, ratio: float, slow_s: float, dead_s: float
) -> list[ComplexArray]:
    quick = np.exp(-s * dead_s) / (1 + 2 * ratio * time_s * s + (time_s * s) ** 2)
    return [quick - 1, time_s * s * quick, quick * (lag(s, slow_s) - 1)]


def _read(_: Numbers, settings: Numbers) -> Numbers:
    return without(settings, "cutoff_rad_s")


FEEDBACK_GOVERNOR = Term(
    "feedback governor",
    Side.RESPONSE,
    _shapes,
    gains=(Gain("a + c", 5, sign=1, start=1), Gain("b/T", 2), Gain("c", 5, start=0.5)),
    times=(
        Time("actuator_s", 0.2, 1.0, seeds=(0.06, 0.45)),
        Time("actuator_ratio", 1.1, 0.4),
        # A hydro unit's fit may end with its dashpot's lag in the actuator's place.
        Time("feedback_s", 8.0, 1.5, last_try=60.0),
        Time("dead_time_s", 0.05, 0.4),
    ),
    odds=0.02,
    excludes=(GOVERNOR.name,),
    read=_read,
    words="a governor with an integrator takes up the load",
    symbols="((a + b·s + c/(1 + s·Ts))·exp(−s·Td)/(1 + 2ζ·T·s + T²·s²) − a − c)·Δω",
    hint=MACHINE_HINT,
    bears_out=lambda x: is_governed(x, x["a + c"]),
)
