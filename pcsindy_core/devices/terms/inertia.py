"""Inertia: 2H·s·Δω = Pset − P − Δω/m, which is droop through a filter at ωc = 1/(2H·m)."""

from pcsindy_core.devices.terms.base import Gain, Numbers, Side, Term


def _read(x: Numbers, settings: Numbers) -> Numbers:
    if x["2H"] <= 0:
        return settings
    return {**settings, "inertia_s": x["2H"] / 2, "cutoff_rad_s": x["stiffness"] / x["2H"]}


INERTIA = Term(
    "inertia",
    Side.RESPONSE,
    shapes=lambda s: [s],
    gains=(Gain("2H", 0.3, sign=1, start=0.04),),
    odds=5,
    read=_read,
    words="inertia or a power filter slows it",
    symbols="2H·s·Δω",
)
