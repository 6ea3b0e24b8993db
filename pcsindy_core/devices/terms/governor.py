"""A machine's governor (TGOV1): Pm = Pset − Δω·(1 + s·T2)/(R·(1 + s·T1)·(1 + s·T3)).

With the damping D, the steady droop is m = 1/(1/R + D). The two lags are fitted as a time and a
damping ratio, which also suits governors that overshoot.
"""

import math

import numpy as np

from pcsindy_core.devices.base import Parameter
from pcsindy_core.devices.terms.base import Gain, Numbers, Side, Term, Time, without
from pcsindy_core.signals import ComplexArray

MACHINE_HINT = "it responds like a machine with a governor: try `kind: machine`"


def _shapes(s: ComplexArray, time_s: float, ratio: float) -> list[ComplexArray]:
    lags = np.reciprocal(1 + 2 * ratio * time_s * s + (time_s * s) ** 2)
    return [lags - 1, time_s * s * lags]


def _read(x: Numbers, settings: Numbers) -> Numbers:
    time_s, ratio = x["governor_s"], x["governor_ratio"]
    found = without(settings, "cutoff_rad_s") | {
        "governor_droop_percent": 100 / x["1/R"],
        "damping_pu": x["stiffness"] - x["1/R"],
        "governor_lead_s": time_s * x["T2/R"] / x["1/R"],
    }
    if ratio > 1:
        apart = ratio + math.sqrt(ratio**2 - 1)
        found |= {"governor_lag_s": time_s * apart, "governor_second_lag_s": time_s / apart}
    return found


def _is_machine(x: Numbers) -> bool:
    return is_governed(x, x["1/R"]) and x["governor_ratio"] > 0.6


def is_governed(x: Numbers, lagged_gain: float) -> bool:
    """Whether it has a rotor's inertia, and much of its droop comes through a lag."""
    return x.get("2H", 0) > 0.5 and lagged_gain > x["stiffness"] / 5


GOVERNOR = Term(
    "governor",
    Side.RESPONSE,
    _shapes,
    gains=(Gain("1/R", 2, sign=1, start=1), Gain("T2/R", 2)),
    times=(
        Time("governor_s", 0.7, 1.0, seeds=(0.2, 3.0)),
        Time("governor_ratio", 1.3, 0.6),
    ),
    odds=0.02,
    read=_read,
    parameters=(
        Parameter("governor_droop_percent", "R", "%", (0.1, 100), title="Governor droop"),
        Parameter("governor_lag_s", "T3", "s", (0.01, 100), title="Governor's slow lag"),
        Parameter("governor_second_lag_s", "T1", "s", (0.01, 100), title="Governor's fast lag"),
        Parameter("governor_lead_s", "T2", "s", (0.01, 100), title="Governor's lead"),
        Parameter("damping_pu", "D", "pu", (0.1, 100), title="Damping"),
    ),
    words="a governor takes up the load over seconds",
    symbols="((1 + s·T2)/((1 + s·T1)(1 + s·T3)) − 1)·Δω/R",
    hint=MACHINE_HINT,
    bears_out=_is_machine,
    # Any delay that it lacks passes for a smaller inertia.
    narrows=("inertia_s",),
)
