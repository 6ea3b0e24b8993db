"""A slow loop of any kind, such as a hydro governor's transient droop.

It stands for what the library lacks, so that a droop seen over seconds is not taken for the steady
one.
"""

from pcsindy_core.devices.terms.base import Gain, Side, Term, Time, lag
from pcsindy_core.devices.terms.governor import MACHINE_HINT, is_governed

SLOW_MODE = Term(
    "slow mode",
    Side.RESPONSE,
    shapes=lambda s, time_s: [lag(s, time_s) - 1],
    gains=(Gain("Ks", 1),),
    times=(Time("slow_s", 4.0, 1.2, seeds=(0.7, 2.5, 8.0)),),
    odds=0.01,
    words="a slow loop changes its response over seconds",
    hint=MACHINE_HINT,
    bears_out=lambda x: is_governed(x, x["Ks"]),
    symbols="Ks·(1/(1 + s·Ts) − 1)·Δω",
)
