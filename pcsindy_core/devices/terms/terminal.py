"""A terminal's angle is the source's minus X·P and plus R·Q, seen through the inner loops.

The law holds the angle's derivative, so these terms vanish at rest and leave the droop alone.
"""

from pcsindy_core.devices.terms.base import Gain, Side, Term, Time, lag

# Time constants that together span a converter's inner loops, or a machine's damper windings.
LAGS_S = (0.02, 0.08, 0.3)
# In rad for each pu. Output reactances lie between about 0.05 and 0.5 pu; inner loops mostly add
# little to that, but a machine's synchronous reactance or a slow voltage loop adds much.
IMPEDANCE_PU, USUAL_LOOPS_PU, STRONG_LOOPS_PU = 0.3, 0.04, 1.5
POWER = "active_power"
HINT = "its frequency looks like a terminal's: try `measured_at: terminal`"


def impedance(signal: str, nominal_rad_s: float) -> Term:
    """The angle across the output impedance, in rad for each pu of the power `signal`."""
    spreads_pu = (IMPEDANCE_PU, USUAL_LOOPS_PU, *(USUAL_LOOPS_PU for _ in LAGS_S))
    # A reactance is positive, which tells it from a lag in the sensing of power.
    sign = int(signal == POWER)
    return Term(
        f"impedance by {signal}",
        Side.ANGLE,
        shapes=lambda s: [s, LAGS_S[0] * s**2, *(s * lag(s, time_s) for time_s in LAGS_S)],
        gains=tuple(
            Gain(
                f"impedance by {signal} {place}",
                spread / nominal_rad_s,
                sign * (place == 0),
                sign * (place == 0) * spread / 2 / nominal_rad_s,
            )
            for place, spread in enumerate(spreads_pu)
        ),
        signal=signal,
        odds=1e-3,
        hint=HINT,
    )


def inner_loops(signal: str, nominal_rad_s: float) -> Term:
    """Slow inner loops, as lags of `LAGS_S` between the power `signal` and the angle."""
    return Term(
        f"inner loops by {signal}",
        Side.ANGLE,
        shapes=lambda s: [s * lag(s, time_s) for time_s in LAGS_S],
        gains=tuple(
            Gain(f"inner loops by {signal} {time_s}", STRONG_LOOPS_PU / nominal_rad_s)
            for time_s in LAGS_S
        ),
        signal=signal,
        odds=0.1,
    )


def windings(nominal_rad_s: float) -> Term:
    """The reactance that a machine gains as its damper currents decay."""
    return Term(
        "windings",
        Side.ANGLE,
        shapes=lambda s, time_s: [s * lag(s, time_s)],
        gains=(
            Gain("windings", STRONG_LOOPS_PU / nominal_rad_s, start=IMPEDANCE_PU / nominal_rad_s),
        ),
        times=(Time("windings_s", 0.1, 0.8),),
        signal=POWER,
        odds=0.1,
    )
