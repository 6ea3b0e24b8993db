"""A setpoint that takes the input's integral at regular moments, and holds it between them.

Secondary control in an EMS does so. Its staircase is then a known signal, and no rows need be left
out around its steps.
"""

from dataclasses import replace

import numpy as np

from pcsindy_core.estimators.field.disturbance import Disturbance
from pcsindy_core.estimators.field.fitting import Fit
from pcsindy_core.estimators.field.law import Law
from pcsindy_core.estimators.field.selection import Candidates, identify
from pcsindy_core.estimators.field.trace import Trace
from pcsindy_core.signals import FloatArray

HELD_INTEGRAL = "held integral"
# The others stand for a meter's offset, a proportional part or a delay, and the unit's own lags.
TERMS = (
    HELD_INTEGRAL,
    "held time",
    "held input",
    f"{HELD_INTEGRAL} through slope",
    f"{HELD_INTEGRAL} through curvature",
)
OPTIONAL_TERMS = (
    "third derivative",
    "quick washout",
    "earlier integral",
    "earlier input",
    "held input through slope",
    f"{HELD_INTEGRAL} through third derivative",
)
# A controller's meter averages over about this long.
METER_S = 1.0
# Shorter means have much more noise in the input, but a period needs this many to show its step.
STEP_S, FEWEST_MEANS = 0.5, 3.2
# The clock is found to within this time, in at most so many steps.
CLOCK_ERROR_S, CLOCK_STEPS = 0.02, 5
SURE_SIGMAS = 4.0


def with_staircase(trace: Trace, between_moves: Fit) -> Fit | None:
    """A law with the terms of the fit `between_moves` of a finer trace, beside the staircase.

    None unless that explains all the regular moves.
    """
    terms = between_moves.law.terms
    with np.errstate(all="ignore"):
        clock = _clock(between_moves.disturbance, terms)
        if not clock or not (timed := _timed(trace, *clock)):
            return None
        optional = (name for name in OPTIONAL_TERMS if name not in terms)
        fit = identify(timed, Candidates((*terms, *TERMS), tuple(optional), most_lags=0))
    return None if fit.disturbance.period_s else fit


def _clock(moves: Disturbance, terms: tuple[str, ...]) -> tuple[float, float] | None:
    """The time of one move from the Unix epoch, and the period, if the moves oppose the input."""
    assert moves.period_s
    fine, period_s = moves.trace, moves.period_s
    times_s = (fine.times[fine.rows] + 0.5) * fine.step_s
    middle_s = times_s.mean()
    turns = np.exp(2j * np.pi * (times_s[moves.is_free] - middle_s) / period_s)
    move_s = middle_s + period_s * np.angle(turns.sum()) / (2 * np.pi)
    for _ in range(CLOCK_STEPS):
        if (timed := _timed(fine, move_s, period_s)) is None:
            return None
        # A clock that is off shows as the staircase's slope, and one that drifts as its growth.
        rise = np.gradient(timed.covariates[HELD_INTEGRAL], fine.step_s)
        growth = rise * (fine.times * fine.step_s - move_s)
        timed = replace(timed, covariates={**timed.covariates, "late": -rise, "slow": -growth})
        law = Law((*terms, *TERMS[:3], TERMS[4], "late", "slow"))
        fit, place = Fit(law, Disturbance.first_guess(timed)), len(terms)
        variance = fit.covariance[place, place] * fit.cost / len(timed.rows)
        if not (gain := fit.unknowns[HELD_INTEGRAL]) < -SURE_SIGMAS * np.sqrt(variance):
            return None
        late_s, slow = fit.unknowns["late"] / gain, fit.unknowns["slow"] / gain
        if not (error_s := abs(late_s) + abs(slow) * np.ptp(times_s) / 2) < period_s:
            return None
        move_s, period_s = move_s + late_s, period_s * (1 + slow)
        if error_s < CLOCK_ERROR_S:
            break
    return move_s, period_s


def _timed(trace: Trace, move_s: float, period_s: float) -> Trace | None:
    """`move_s` is the time of any one move, from the Unix epoch."""
    step_s, count = trace.step_s / trace.factor, len(trace.fine_input)
    ends = (trace.times[:, None] * trace.factor + np.arange(1, trace.factor + 1)).ravel()
    period, meter = period_s / step_s, METER_S / step_s
    # In fine samples, from the last move to each one's end.
    since = (ends - move_s / step_s) % period
    edges, integral = np.arange(count + 1.0), np.append(0, trace.fine_input.cumsum()) * step_s

    def read(back: float) -> FloatArray:
        return np.interp(edges[1:] - since - back, edges, integral)

    # (move, signal, sample), of the last move and the two before it.
    taken = [
        np.array([read(back), (read(back) - read(back + meter)) / METER_S, ends - since - back])
        for back in (0, period, 2 * period)
    ]
    share = np.minimum(since, 1)
    now, before = (
        trace.averaged(share * new + (1 - share) * old) for new, old in (taken[:2], taken[1:])
    )
    held = {
        HELD_INTEGRAL: now[0],
        "held input": now[1],
        "held time": (now[2] - ends[0]) * step_s,
        "earlier integral": before[0] - now[0],
        "earlier input": before[1],
    }
    rows = trace.rows[trace.ages_s > 2 * period_s]
    if len(rows) < len(trace.rows) / 2:
        return None
    return replace(trace, covariates={**trace.covariates, **held}, rows=rows)
