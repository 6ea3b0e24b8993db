"""A synchronous machine with a governor (TGOV1).

    2H·s·Δω = Pm − P − D·Δω,    Pm = Pset − Δω·(1 + s·T2)/(R·(1 + s·T1)·(1 + s·T3))

Its droop is the steady one, m = 1/(1/R + D). In the paper's form it is the same machine with an
instant governor, whose cut-off is 1/(2H·m).
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pcsindy_core.devices.base import Parameter
from pcsindy_core.devices.gfm import CUTOFF, DROOP, GridForming
from pcsindy_core.devices.terms import LIBRARY
from pcsindy_core.devices.terms.base import Gain
from pcsindy_core.devices.terms.bends import DEAD_BAND
from pcsindy_core.devices.terms.feedback_governor import FEEDBACK_GOVERNOR
from pcsindy_core.devices.terms.governor import GOVERNOR
from pcsindy_core.devices.terms.restoration import RESTORATION
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.signals import FloatArray

INERTIA = "inertia_s"
# A rotor's own damping D is small beside 1/R.
USUAL_DAMPING_PU = 2.5
_LIBRARY = {
    **{name: LIBRARY[name] for name in ("droop", "restoration")},
    "inertia": replace(LIBRARY["inertia"], gains=(Gain("2H", 0.6, sign=1, start=0.3),)),
    **{
        term.name: replace(
            term,
            odds=50,
            tie={"stiffness": 1 / USUAL_DAMPING_PU, term.gains[0].name: -1 / USUAL_DAMPING_PU},
        )
        for term in (GOVERNOR, FEEDBACK_GOVERNOR)
    },
}


class Machine(GridForming):
    """A generator whose rotor and governor set its frequency.

    Symbols of the equations above, with Δω in pu of nominal and powers in pu of the rating:

        H       `inertia_s`
        D       `damping_pu`, in pu of power for each pu of speed
        R       `governor_droop_percent`/100, and m is `droop_percent`/100
        T1, T3  `governor_second_lag_s` and `governor_lag_s`
        T2      `governor_lead_s`
    """

    kind, title = "machine", "Synchronous machine"
    name_words = "genset diesel sg synchronous machine hydro turbine chp engine alternator"
    nameplate_example = "droop_percent: 5, inertia_s: 2"
    keeps_bus_alive = False
    parameters = (
        Parameter(INERTIA, "H", "s", (0.05, 100.0), title="Inertia"),
        *(one for one in GridForming.parameters if one.name == DROOP),
    )
    derived_parameters = GridForming.derived_parameters[:1]
    assessed_parameters = (*DEAD_BAND.parameters, *RESTORATION.parameters, *GOVERNOR.parameters)
    required_terms = ("droop", "inertia")
    presumed_terms = ("governor",)
    library = _LIBRARY
    plain_terms = ()
    # Only well above the governor's band does the rotor show alone.
    terminal_top_hz = 6.0
    has_rotor = True

    def withheld(self, terms: Collection[str], is_hidden: bool) -> dict[str, Reason]:
        if FEEDBACK_GOVERNOR.name in terms:
            why = Reason(Code.NOT_IN_LAW, "its governor is no plain TGOV1")
            return {one.name: why for one in GOVERNOR.parameters}
        if is_hidden and GOVERNOR.name not in terms:
            text = "it shows no governor, and a converter's terminal hides its inertia"
            return {INERTIA: Reason(Code.HIDDEN_AT_TERMINAL, text)}
        return {}

    def xi(self, values: Mapping[str, ArrayLike]) -> FloatArray:
        """That of a grid-forming converter with ωc = ω0/(2H·Kdp)."""
        inertia_s, droop = (np.asarray(values.get(name, np.nan)) for name in (INERTIA, DROOP))
        return super().xi({DROOP: droop, CUTOFF: self.der.nominal_rad_s / (2 * inertia_s * droop)})

    def parameters_from_xi(self, xi: FloatArray) -> dict[str, FloatArray]:
        """H = ω0/(2·Kdp·ωc) in s, and Kdp in rad/s per pu."""
        values = super().parameters_from_xi(xi)
        with np.errstate(divide="ignore"):
            return {INERTIA: super().derived(values)[INERTIA], DROOP: values[DROOP]}

    def from_derived(self, nameplate: Mapping[str, float]) -> dict[str, float]:
        own = {name: nameplate[name] for name in (INERTIA, "damping_pu") if name in nameplate}
        return super().from_derived({k: v for k, v in nameplate.items() if k not in own}) | own
