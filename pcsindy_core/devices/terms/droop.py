"""Droop: Δω = m·(Pset − P). Every other RESPONSE term but restoration vanishes at rest."""

import numpy as np

from pcsindy_core.devices.terms.base import Gain, Side, Term

DROOP = Term(
    "droop",
    Side.RESPONSE,
    shapes=lambda s: [np.ones_like(s)],
    gains=(Gain("stiffness", 10, start=1),),
    read=lambda x, _: {"droop_percent": 100 / x["stiffness"]},
    words="frequency falls as power rises",
    symbols="Δω/m",
)
