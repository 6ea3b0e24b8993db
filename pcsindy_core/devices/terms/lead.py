"""A lead, or a washout damper. They are one law, and the unit then has no single cut-off.

    lead:     Δω = m·(1 + s·Tl)/(1 + s·Tf)·(Pset − P)
    washout:  2H·s·Δω = Pset − P − Δω/m − D2·s/(s + ωD)·Δω      (WECC REGFM_B1)

They agree for Tl = 1/ωD and Tf = Tl·(1 + m·D2). Beside this term, an inertia cannot be told from a
second lag, and so is not given.
"""

from pcsindy_core.devices.base import Parameter
from pcsindy_core.devices.terms.base import Gain, Numbers, Side, Term, Time, lag, without


def _read(x: Numbers, settings: Numbers) -> Numbers:
    lead_s = x["lead_s"]
    found = without(settings, "cutoff_rad_s") | {"lead_s": lead_s}
    if (
        "1/R" in x or "a + c" in x
    ):  # a machine's inertia is its rotor's, if less surely beside this term
        return found
    if "2H" not in x:
        found["lag_s"] = lead_s * (1 + x["D2"] / x["stiffness"])
    return without(found, "inertia_s")


LEAD = Term(
    "lead",
    Side.RESPONSE,
    shapes=lambda s, lead_s: [1 - lag(s, lead_s)],
    gains=(Gain("D2", 2),),
    times=(Time("lead_s", 0.05, 1.0, seeds=(0.02, 0.06, 0.2)),),
    read=_read,
    parameters=(
        Parameter("lead_s", "Tl", "s", (1e-3, 5), title="Lead time"),
        Parameter("lag_s", "Tf", "s", (1e-3, 20), title="Lag time"),
    ),
    words="a lead or a washout damper shapes its fast response",
    symbols="D2·s·Tl/(1 + s·Tl)·Δω",
)
