"""Terms for what instruments do to one signal and not to the others."""

import numpy as np

from pcsindy_core.devices.law import PMU_FILTER_S2
from pcsindy_core.devices.terms.base import Gain, Side, Term, Time


def clock(name: str, signal: str, spread_s: float, odds: float) -> Term:
    """The power is stamped later than the frequency, or the setpoint later than the power."""
    is_of_power = signal == "frequency"
    return Term(
        name,
        Side.ANGLE if is_of_power else Side.POWER,
        shapes=lambda s, delay_s: [
            np.expm1(-s * delay_s) if is_of_power else -np.expm1(s * delay_s)
        ],
        gains=(),
        times=(Time(name, 0, spread_s, (0, spread_s, -spread_s), instant=True),),
        signal=signal,
        odds=odds,
    )


def pmu_filter(signal: str) -> Term:
    """A filter that is symmetric in time acts on this signal alone, or on all but this one."""
    return Term(
        f"PMU filter of {signal}",
        Side.POWER,
        shapes=lambda s: [s**2, s**4],
        gains=(Gain(f"a of {signal}", PMU_FILTER_S2), Gain(f"a² of {signal}", PMU_FILTER_S2**2)),
        signal=signal,
        odds=0.5,
    )
