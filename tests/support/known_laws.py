"""Units whose laws are given, as their assessments would state them."""

import math

import numpy as np

from pcsindy_core.devices.gfm import DROOP
from pcsindy_core.island.assessed import Findings, following_law, forming_law
from pcsindy_core.island.units import Island, Unit
from pcsindy_core.results import Mode
from pcsindy_core.signals import Der

MACHINE, BATTERY, PV = (Der(kind, kind, 60.0) for kind in ("machine", "gfm", "gfl"))
# H = 4 s, R = 5%, and lags of 0.4 s and 0.1 s.
TURBINE = {
    "stiffness": 20,
    "2H": 8,
    "1/R": 20,
    "T2/R": 0,
    "governor_s": 0.2,
    "governor_ratio": 1.25,
}
# H = 3.5 s, R = 4%, a slow lag of 80 s, and a water column's inverse response.
HYDRO = {
    **{"stiffness": 25, "2H": 7, "a + c": 25, "b/T": -6, "c": 23, "actuator_s": 0.3},
    **{"actuator_ratio": 1.1, "feedback_s": 80, "dead_time_s": 0.05},
}


def findings(coefficients, error_share=0.0, droop_percent=None, **settings):
    """`error_share` is that of the inertia and the droop."""
    percent = 100 / coefficients["stiffness"] if droop_percent is None else droop_percent
    values = {DROOP: percent / 100 * math.tau * 60, **settings}
    errors = [error_share * value * (name == "2H") for name, value in coefficients.items()]
    plot = {
        "coefficients": coefficients,
        "covariance": np.diag(errors) ** 2,
        "unexplained": 0.0,
        "steady_law": {"unknowns": {}, "is_stepped": False, "step_s": 1.0},
    }
    return Findings({name: (x, error_share * x) for name, x in values.items()}, {}, plot)


def steady_findings(droop_percent, step_s=1.0, band_hz=0.0, is_stepped=False, missing=None):
    """Those of a unit that shows a droop, and no quick terms."""
    unknowns = {"instant": 100 / droop_percent / 60, "band": band_hz}
    plot = {"steady_law": {"unknowns": unknowns, "is_stepped": is_stepped, "step_s": step_s}}
    settings = {DROOP: (droop_percent / 100 * math.tau * 60, 0.0), "deadband_hz": (band_hz, 0.0)}
    return Findings(settings, missing or {}, plot)


def forming(name, base_mva, found, der=MACHINE, power_pu=0.5):
    law, doubt = forming_law(der, found)
    limits_pu = -power_pu - (der is BATTERY), 1 - power_pu
    return Unit(name, base_mva, Mode.FORMING, True, power_pu, limits_pu, law=law, doubt=doubt)


def turbine(name="turbine", base_mva=1.0, **how):
    return forming(name, base_mva, findings(TURBINE, **how))


def battery(name="battery", base_mva=1.0, two_h=0.0):
    """Its droop is 4%, and it gives no power."""
    found = findings({"stiffness": 25, "2H": two_h}, inertia_s=two_h / 2)
    return forming(name, base_mva, found, BATTERY, 0.0)


def follower(name="pv", base_mva=1.0, **settings):
    law = following_law(PV, {key: (value, 0.0) for key, value in settings.items()})
    return Unit(name, base_mva, Mode.FOLLOWING, False, 0.5, (-0.5, 0.5), law=law)


def island(*units, frequency_hz=60.0):
    return Island("site", 60.0, 0, frequency_hz, units, is_checked=True)
