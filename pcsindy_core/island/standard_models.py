"""The standard governor model that comes nearest to a machine's identified response.

With the rotor's 2H·s·Δω = Pm − P − D·Δω, and K = 1/R, the two candidates are

    TGOV1:   ΔPm = −Δω·K·(1 + s·T2)/((1 + s·T1)(1 + s·T3))
    IEEEG1:  ΔPm = −Δω·K·(1 + s·T2)/((1 + s·T1)(1 + s·T3)(1 + s·T4))·(K1 + K3/(1 + s·T5))

with K1 + K3 = 1. A negative K1 gives a water column's inverse response, or an engine's dead time.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from pcsindy_core.assessment.relations.quick_terms import INERTIA
from pcsindy_core.devices.gfm import DROOP
from pcsindy_core.devices.terms.base import lag
from pcsindy_core.devices.terms.restoration import RESTORATION
from pcsindy_core.errors import PcsindyError
from pcsindy_core.island.assessed import Findings, forming_law
from pcsindy_core.island.frequency import JoinedLaws
from pcsindy_core.island.laws import TWO_H, Numbers, UnitLaw
from pcsindy_core.island.units import Unit
from pcsindy_core.results import Mode
from pcsindy_core.signals import ComplexArray, Der, FloatArray

# The band in which an island's frequency moves after a step.
LOWEST_HZ, HIGHEST_HZ = 0.005, 1.0
# TGOV1 is the better known, so it is kept while it misses the response by no more than this.
TGOV1_TOLERANCE = 0.1
# Both models need a droop, and this one leaves an isochronous unit within 6 mHz of 60 Hz.
ISOCHRONOUS_DROOP_PU = 1e-4
# Simulators step by a quarter or half of a cycle, and a lag must span several steps.
SHORTEST_LAG_S, LONGEST_LAG_S = 0.02, 1e5
# By field, the nameplate's key and what stands in where neither it nor the data give a value.
_USUAL = {
    "H": (INERTIA, 2.0),
    "T1": ("governor_second_lag_s", 0.1),
    "T2": ("governor_lead_s", 0.0),
    "T3": ("governor_lag_s", 0.5),
}


class Origin(StrEnum):
    IDENTIFIED = "identified"
    # To the identified response, together with the other such fields.
    FITTED = "fitted"
    NAMEPLATE = "nameplate"
    ASSUMED = "assumed"


class Field(NamedTuple):
    value: float
    origin: Origin
    std_error: float | None = None


@dataclass(frozen=True)
class StandardModel:
    """`fields` are H, D, R and the governor's times and shares, in pu of the base and in s.

    Attributes:
        misfit: The largest |G_model/G − 1| up to `top_hz`, where G is the identified −ΔP/Δω.
        dips_pu: The deepest fall of speed for each pu of a step with the machine alone, by the
            model and by the identified law. None if that is unproven, or unstable alone.
        doubt: Why the dynamics were not identified.
    """

    governor: str
    fields: Mapping[str, Field]
    misfit: float
    top_hz: float
    dips_pu: tuple[float, float] | None
    doubt: str


def standard_model(der: Der, findings: Findings) -> StandardModel:
    """Without any dead band or secondary control. Raises `PcsindyError` if the droop is unknown."""
    law, doubt = forming_law(der, findings)
    if law is None:
        raise PcsindyError(f"no record can be written for {der.name}, since {doubt}")
    settings = findings.settings
    droop_pu, error_pu = (value / der.nominal_rad_s for value in settings[DROOP])
    fields = {"D": Field(0.0, Origin.ASSUMED), "R": Field(ISOCHRONOUS_DROOP_PU, Origin.ASSUMED)}
    if droop_pu:
        restoring = dict.fromkeys(law.coefficients.keys() & {RESTORATION.gains[0].name}, 0.0)
        law = replace(law, coefficients={**law.coefficients, **restoring})
        fields["R"] = Field(droop_pu, Origin.IDENTIFIED, error_pu)
        if "damping_pu" in settings and (damping := settings["damping_pu"])[0] < 1 / droop_pu:
            fields["D"] = Field(damping[0], Origin.IDENTIFIED, damping[1])
            own_pu = 1 / (1 / droop_pu - damping[0])
            own_error_pu = own_pu**2 * math.hypot(damping[1], error_pu / droop_pu**2)
            fields["R"] = Field(own_pu, Origin.IDENTIFIED, own_error_pu)
    top_hz = 1 / (2 * math.pi * law.resolution_s) if doubt else HIGHEST_HZ
    s = np.asarray(2j * np.pi * np.geomspace(min(LOWEST_HZ, top_hz / 4), top_hz, 40), complex)
    measured = law.response(s)
    if doubt:
        governor = "TGOV1"
        for name, (key, usual) in _USUAL.items():
            origin = Origin.NAMEPLATE if key in der.nameplate else Origin.ASSUMED
            fields[name] = Field(der.nameplate.get(key, usual), origin)
    else:
        fields["H"] = Field(law.inertia_s, Origin.FITTED)
        if INERTIA in settings:
            fields["H"] = Field(settings[INERTIA][0], Origin.IDENTIFIED, settings[INERTIA][1])
        governor, found = _nearest({name: one.value for name, one in fields.items()}, s, measured)
        fields |= {name: Field(value, Origin.FITTED) for name, value in found.items()}
    x = {name: one.value for name, one in fields.items()}
    own = replace(law, form=_form, coefficients={**x, TWO_H: 2 * x["H"]})
    dips = None if doubt else (_dip_alone_pu(own), _dip_alone_pu(law))
    return StandardModel(
        governor,
        fields,
        float(np.abs(_misses(x, s, measured)).max()),
        top_hz,
        dips if dips and all(map(math.isfinite, dips)) else None,
        doubt,
    )


def _form(x: Numbers, s: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    governed = (1 + s * x["T2"]) * lag(s, x["T1"]) * lag(s, x["T3"]) / x["R"]
    if "K1" in x:
        governed = governed * lag(s, x["T4"]) * (x["K1"] + (1 - x["K1"]) * lag(s, x["T5"]))
    return x["D"] + 0 * s, governed


def _misses(x: Numbers, s: ComplexArray, measured: ComplexArray) -> ComplexArray:
    return np.asarray((2 * x["H"] * s + sum(_form(x, s))) / measured - 1)


def _nearest(known: Numbers, s: ComplexArray, measured: ComplexArray) -> tuple[str, Numbers]:
    """The governor's name, and its fields that are not `known`."""

    def fitted(names: tuple[str, ...], starts: Sequence[Sequence[float]]) -> tuple[float, Numbers]:
        def residuals(values: FloatArray) -> FloatArray:
            x = {**known, **dict(zip(names, values, strict=True))}
            return _misses(x, s, measured).view(float)

        lows = [{"T2": 0.0, "K1": -10.0}.get(name, SHORTEST_LAG_S) for name in names]
        highs = [1.0 if name == "K1" else LONGEST_LAG_S for name in names]
        fits = (
            least_squares(residuals, x, bounds=(lows, highs), x_scale="jac", ftol=1e-4)
            for x in starts
        )
        best = min(fits, key=lambda one: one.cost)
        misfit = float(np.abs(best.fun.view(complex)).max())
        return misfit, dict(zip(names, best.x.round(5).tolist(), strict=True))

    # A turbine's, a diesel's and a hydro unit's. An integrator's lag grows as its droop falls.
    leads_and_lags = [(0.01, 0.5), (1.0, 0.1 / known["R"]), (5.0, 3 / known["R"])]
    misfit, tgov1 = fitted(("T1", "T2", "T3"), [(0.1, *pair) for pair in leads_and_lags])
    tgov1 = {**tgov1, **dict(zip(("T1", "T3"), sorted([tgov1["T1"], tgov1["T3"]]), strict=True))}
    if misfit <= TGOV1_TOLERANCE:
        return "TGOV1", tgov1
    starts = [
        (*pair, 0.1, 0.05, -1.0, lag_s) for pair, lag_s in product(leads_and_lags, (0.05, 0.5))
    ]
    other_misfit, ieeeg1 = fitted(("T2", "T1", "T3", "T4", "K1", "T5"), starts)
    return ("IEEEG1", ieeeg1) if other_misfit < misfit / 2 else ("TGOV1", tgov1)


def _dip_alone_pu(law: UnitLaw) -> float:
    joined = JoinedLaws([Unit("", 1.0, Mode.FORMING, True, law=law)], 0.0, 0.01)
    return -float(joined.linear_course.speed_pu.min()) / 0.01 if joined.is_stable else math.inf
