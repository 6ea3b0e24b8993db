"""Several gensets behind one meter: the number online scales droop and inertia alike."""

import math
from collections.abc import Mapping

from pcsindy_core.devices import device_for
from pcsindy_core.devices.gfm import DROOP
from pcsindy_core.devices.machine import INERTIA
from pcsindy_core.estimators.field.proof import Measure
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.signals import Der

# One set of eight.
LEAST_SHARE = 1 / 8
# How far two ratios may differ beyond their errors, since the sets need not be alike.
TOLERANCE = 0.05


def sets_unknown(
    der: Der, before: Mapping[str, Measure], after: Mapping[str, Measure]
) -> Reason | None:
    """Why the difference between these may be no fault. A retune leaves the inertia alone.

    With a share n of the sets online, the droop on the plant's base is m/n, and the inertia n·H.
    """
    if not device_for(der).has_rotor or not all(
        name in each and each[name].value > 0
        for name in (DROOP, INERTIA)
        for each in (before, after)
    ):
        return None
    by_droop = before[DROOP].value / after[DROOP].value
    by_inertia = after[INERTIA].value / before[INERTIA].value
    error = math.hypot(*(each[INERTIA].error / each[INERTIA].value for each in (before, after)))
    apart = abs(math.log(by_inertia / by_droop))
    if abs(math.log(by_droop)) < LEAST_SHARE or apart > min(
        3 * error + TOLERANCE, abs(math.log(by_inertia))
    ):
        return None
    return Reason(
        Code.SETS_UNKNOWN,
        f"its response and its inertia are both about {by_droop:.0%} of what was expected, as when "
        "several sets share the meter and the number online is unknown; map `in_service`, or "
        "check the power base",
    )
