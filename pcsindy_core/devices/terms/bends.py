"""A droop that is not a straight line. The field estimator fits a dead band; these name it."""

from pcsindy_core.devices.base import Parameter
from pcsindy_core.devices.terms.base import Side, Term

_BAND = Parameter("deadband_hz", "db", "Hz", (0, 5), title="Dead band")

DEAD_BAND = Term(
    "dead band",
    Side.POWER,
    parameters=(_BAND,),
    words="the droop starts at the edge of a dead band",
    symbols="(−clip(Δω, ±db)/m)",
)
STEP_BAND = Term(
    "step band",
    Side.POWER,
    words="the droop is off within a dead band, and jumps at its edge",
    symbols="(−Δω/m while |Δω| < db)",
)
# Stored laws may name these.
BEND = Term("bend", Side.POWER, words="its slope is another near nominal", symbols="b·sign(Δω)")
KINK = Term("kink", Side.POWER, words="its slope differs above and below nominal", symbols="c·|Δω|")
OSCILLATOR = Term(
    "oscillator",
    Side.POWER,
    words="the droop varies with the voltage, as in a virtual oscillator",
    symbols="(E² − 1)·Δω/m",
)
