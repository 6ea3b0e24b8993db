"""Secondary control: s·Pset = −Δω/(m·T), applied smoothly or in steps a few seconds apart."""

import numpy as np

from pcsindy_core.devices.base import Parameter
from pcsindy_core.devices.terms.base import Gain, Numbers, Side, Term

# Stored models may hold the last two.
_GAINS = ("1/(m·T)", "held 1/(m·T)", "sampled 1/(m·T)")


def restoring_gain(x: Numbers) -> float:
    """1/(m·T), however it is applied."""
    return sum(x.get(name, 0.0) for name in _GAINS)


def _read(x: Numbers, settings: Numbers) -> Numbers:
    return {**settings, "restoration_s": x["stiffness"] / restoring_gain(x)}


RESTORATION = Term(
    "restoration",
    Side.RESPONSE,
    shapes=lambda s: [np.reciprocal(s)],
    gains=(Gain(_GAINS[0], 0.15, sign=1),),
    odds=0.3,
    read=_read,
    parameters=(Parameter("restoration_s", "T", "s", (0.2, 600), title="Restoration time"),),
    words="secondary control restores the frequency",
    symbols="Δω/(m·T·s)",
)
STEPPED = Term(
    "stepped restoration",
    Side.POWER,
    words="secondary control restores the frequency in steps",
    symbols="⌊Δω/(m·T·s)⌋",
)
