"""Which part of a slow response is the unit's droop, and which is a loop around the unit.

Secondary control, an EMS and charge management move the setpoint by what the frequency or the
power has done. The droop is then the plateau between the unit's own lags and that loop.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pcsindy_core.assessment.means import STEP_S
from pcsindy_core.devices import device_for
from pcsindy_core.devices.gfm import DROOP
from pcsindy_core.estimators.field import free_form
from pcsindy_core.estimators.field.fitting import Fit, solve
from pcsindy_core.estimators.field.law import INSTANT, Numbers, lags_of, steady_gain
from pcsindy_core.estimators.field.proof import Measure, Proof, Quantity
from pcsindy_core.estimators.field.staircase import HELD_INTEGRAL
from pcsindy_core.estimators.field.trace import Trace
from pcsindy_core.quantities import with_interval
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.signals import Der

# A slower lag in a converter is no filter of its own.
SLOWEST_CONVERTER_S = 4.0
# Charge management takes minutes, and a converter's own lead a few seconds. Between these times, a
# response that fades may be either.
SLOWEST_LEAD_S, QUICKEST_CHARGE_S = 8.0, 20.0
# A governor with a slower lag may have a still slower part, such as a boiler's, which does not show
# in less than the second time.
SLOW_GOVERNOR_S, SHORTEST_SLOW_RECORD_S = 4.0, 300.0
# In less time, such a part cannot be told from a setpoint that wanders.
SHORTEST_WANDERING_RECORD_S = 900.0
# Governors are set to this droop or more. Secondary control behind a slow turbine passes for less.
LEAST_USUAL_DROOP_PU = 0.02
# A droop with a larger error or a slow lag is read without the law too, up to the second error.
VAGUE_ERROR, MOST_FREE_FORM_ERROR = 0.015, 0.03
# No governor's lag is slower, so several such lags stand for one integrator.
INTEGRATING_S = 200.0
# No droop is set lower, so a unit whose steady droop is surely below this has none.
LEAST_DROOP_PU = 0.004
# A governor's own integrator acts within the first time, and with a transient droop that may exceed
# any steady one. Secondary control must wait for the governor, and takes the second time or more.
GOVERNOR_RESET_S, QUICKEST_RESTORATION_S, MOST_PLATEAU_PU = 7.0, 12.0, 0.12
QUICKEST_CONVERTER_RESTORATION_S, SLOWEST_POWER_FILTER_S = 0.3, 0.2
# A governor or noise may hide a setpoint's steps up to this far apart.
UNSEEN_PERIOD_S = 6.0
# A loop that acts more often reads its meter directly.
QUICKEST_EMS_S = 1.0
# A PMU spreads each step, so that about this share of it falls between the moves. The unit's own
# lag spreads it further.
MISSED_SHARE_OF_STEP = 0.06
# A loop that samples the frequency, and does not integrate it, seems quicker by part of its period.
SAMPLED_SHARE_OF_PERIOD = 0.2
# A lag this short, between a step of the setpoint and the unit's law, does not show in the means.
UNSEEN_LAG_S = 0.04
# The usual size of a loop's proportional part, which counts as a machine's droop.
PROPORTIONAL_SHARE = 0.05
# Restoration in steps is given if frequency explains this share of them.
LEAST_RESTORED_SHARE = 0.85


@dataclass(frozen=True)
class Steady:
    """The droop in rad/s per pu, and how it is read from the unknowns."""

    droop: Measure
    quantity: Quantity
    restoration_s: Measure | None = None
    is_isochronous: bool = False
    # Why the droop may be too uncertain to give.
    doubt: Reason | None = None
    # The same as coefficients of the library's terms, each with its error.
    known: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    # The share by which restoration in steps too small to see may bias both settings. Their errors
    # do not hold it yet, since the spectra may narrow it.
    unseen_share: float = 0.0
    # The part of that share which no spectra can narrow.
    filter_share: float = 0.0
    # The part of it that an EMS's delay adds. Steps so far apart cannot hide in the spectra.
    late_share: float = 0.0


def is_slow_or_coarse(step_s: float, trace: Trace) -> bool:
    """Such data hide quick changes. `step_s` is that of the means, which a trace may average."""
    return step_s > STEP_S or trace.is_coarse


def steady_state(der: Der, proof: Proof, step_s: float, unseen_move: float) -> Steady:
    """The droop and the restoration time that a fitted response implies.

    A response that settles at G pu per Hz has the droop 2π/G in rad/s per pu. One that goes on as
    G·(1 + t/T) has that droop and the restoration time T in s. `step_s` is that of the finest
    data, in which moves of `unseen_move` pu per Hz would show.
    """
    has_rotor, lags = device_for(der).has_rotor, lags_of(proof.unknowns)
    period_s = proof.fit.disturbance.period_s
    slow = max(
        sum(rate < 1 / (INTEGRATING_S if has_rotor else SLOWEST_CONVERTER_S) for rate, _ in lags), 1
    )

    def whole(x: Numbers) -> float:
        return 2 * math.pi / (steady_gain(x) or 1e-12)

    def plateau(x: Numbers) -> float:
        return 2 * math.pi / (steady_gain(x, slow) or 1e-12)

    def reset_s(x: Numbers) -> float:
        return steady_gain(x, slow) / (sum(gain for _, gain in lags_of(x)[:slow]) or 1e-12)

    droop = proof.measure(whole)
    if not lags or lags[0][0] > 1 / SLOWEST_CONVERTER_S:
        if has_rotor and (share := _unsettled_share(proof.fit)) > droop.relative_error:
            droop = droop.widened(share * droop.value)
            so_far = f"so far it comes out as {_percent(der, droop)}"
            text = f"its response may take minutes to settle, and {so_far}"
            return _steady(der, droop, whole, None, Reason(Code.SLOW_RESPONSE, text))
        steps = _stepped_restoration(proof, droop) if period_s and not has_rotor else None
        restored = None
        if steps and period_s:
            # Steps that follow the frequency bias the droop, whatever else moves the setpoint too.
            reset, explained_share = steps
            lag_s = _lag_s(proof.unknowns)
            blur_s = proof.fit.trace.step_s - STEP_S
            share = math.hypot(MISSED_SHARE_OF_STEP * period_s, lag_s, blur_s) / reset.value
            droop = with_steps(droop, share)
            if explained_share >= LEAST_RESTORED_SHARE:
                restored = with_steps(reset, share)
        doubt = None
        if period_s:
            text = f"every {period_s:.2g} s, and so far it comes out as {_percent(der, droop)}"
            doubt = Reason(Code.SETPOINT_MOVES, f"its setpoint moves {text}")
        return _steady(der, droop, whole, restored, doubt)

    # Slower lags than the plateau's end would belong to the loop.
    within = Proof(
        proof.fit, min(abs(reset_s(proof.unknowns)) / 3, 1 / proof.rates[-1]), proof.odds
    )
    level, reset = within.measure(plateau), within.measure(reset_s)
    is_restoring = sum(gain for _, gain in lags[:slow]) > 0
    bound = abs(droop.value) + 2 * droop.error
    hides_steps = is_slow_or_coarse(step_s, proof.fit.trace)
    if (
        is_restoring
        and bound < LEAST_DROOP_PU * (1 + (lags[0][0] < 1 / INTEGRATING_S)) * der.nominal_rad_s
    ):
        is_isochronous = None if period_s else _is_isochronous(der, level, reset)
        if is_isochronous:
            return Steady(
                Measure(0.0, droop.random_error, math.hypot(droop.value, droop.systematic_error)),
                whole,
                is_isochronous=True,
            )
        if is_isochronous is None:
            text = (
                "secondary control acts through a governor so slow that no droop shows before it"
                if "restoration_s" in der.nameplate
                else f"it restores the frequency in {reset.value:.1f} s, as an isochronous "
                "governor or secondary control may; declare `droop_percent: 0` or "
                "`restoration_s`"
            )
            return Steady(level.widened(np.inf), plateau, doubt=Reason(Code.NOT_IN_LAW, text))
    elif has_rotor:
        # No data show where a lag ends that outlasts them.
        if lags[0][0] < max(1 / INTEGRATING_S, 4 / proof.fit.trace.longest_run_s):
            droop = droop.widened(abs(droop.value) * min(abs(level.value / droop.value - 1), 1))
        if lags[0][0] > 1 / free_form.SLOWEST_KNOWN_LAG_S:
            droop = droop.widened(_unsettled_share(proof.fit) * droop.value)
        if _may_hide_slower_part(der, proof, droop):
            droop = droop.widened(proof.lawless_error(whole) / 2)
        text = (
            "its response takes minutes to settle, and so far it comes out as "
            f"{_percent(der, droop)}"
        )
        if _is_unusually_low(der, droop):
            text += "; secondary control behind a slow governor looks the same"
        return _steady(der, droop, whole, None, Reason(Code.SLOW_RESPONSE, text))
    elif not is_restoring:
        if lags[0][0] > 1 / SLOWEST_LEAD_S:
            return _steady(der, droop, whole, None, None)
        if lags[0][0] > 1 / QUICKEST_CHARGE_S:
            text = (
                f"its droop goes from {_percent(der, level)} to {_percent(der, droop)} in about "
                f"{1 / lags[0][0]:.0f} s, by its own law or by a loop that moves its setpoint"
            )
            either = level.widened(droop.value - level.value)
            return _steady(der, either, plateau, None, Reason(Code.NOT_IN_LAW, text))
        # Charge management takes the response back.
        return _steady(der, level, plateau, None, None)
    elif abs(droop.value) + 2 * droop.error > level.value / 4 and droop.value > 3 * droop.error:
        # It settles at a droop, and no steps of a setpoint showed on the way there.
        return _steady(der, droop, whole, None, None)
    # Steps h apart delay the setpoint by h/2, which reads as a share h/(2T) of the droop. Any
    # period that is too short to show may be there.
    unseen_s = max(
        3 * proof.fit.trace.step_s if hides_steps else 2 * step_s,
        min(1.5 * unseen_move * abs(level.value * reset.value) / (2 * math.pi), UNSEEN_PERIOD_S),
    )
    # An EMS may act on the readings of its last step, and is then later by a whole period more. A
    # machine's spectra would show that.
    late_s = max(unseen_s - QUICKEST_EMS_S, 0) / 3 * (hides_steps or not has_rotor)
    loop_s = max(abs(reset.value), 1e-9)
    share = max(unseen_s / 4 + late_s, 0.7 * (period_s or 0)) / loop_s
    doubt = None
    if hides_steps or has_rotor:
        # The loop's delay and its proportional part pass for lags of the unit's own.
        x = proof.unknowns
        at_once = x[INSTANT] + min(x.get("slope", 0), 0) / proof.fit.trace.step_s
        own = PROPORTIONAL_SHARE if has_rotor else (1 - at_once / steady_gain(x, slow)) / 1.5
        level, reset = with_steps(level, own), with_steps(reset, own)
    if hides_steps:
        text = "these data cannot tell its own response from that of the loop that restores the"
        so_far = f"frequency, and so far it comes out as {_percent(der, level)}"
        doubt = Reason(Code.SETPOINT_MOVES, f"{text} {so_far}")
    elif has_rotor and has_slow_lag(proof.unknowns, slow):
        text = "secondary control acts before its governor has settled, and so far it comes out as"
        doubt = Reason(Code.SLOW_RESPONSE, f"{text} {_percent(der, level)}")
    steady = _steady(der, level, plateau, reset if bound < level.value / 4 else None, doubt, share)
    # A filter τ on the power alone, and not on the setpoint, takes τ/T off the plateau's droop.
    # With another droop, one on both gives just the same response.
    lag_s = min(abs(_lag_s(proof.unknowns, slow)), SLOWEST_POWER_FILTER_S) * (not has_rotor)
    return replace(
        steady, filter_share=lag_s / 2 / loop_s, late_share=late_s / loop_s * (not period_s)
    )


def without_law(der: Der, steady: Steady, fit: Fit) -> Steady:
    """With the droop of a free-form response, if it is sharper or contradicts a governor's law."""
    trace, droop = fit.trace, steady.droop
    is_plain = not (fit.law.sides or trace.covariates or fit.disturbance.period_s)
    has_loop = steady.is_isochronous or steady.restoration_s or steady.unseen_share
    is_sure = droop.relative_error < VAGUE_ERROR and not has_slow_lag(fit.unknowns)
    if has_loop or not is_plain or trace.step_s > 1 or is_sure:
        return steady
    gain = free_form.steady_gain(trace)
    if not (gain and gain.value > 0 and gain.relative_error < MOST_FREE_FORM_ERROR):
        return steady
    value = 2 * math.pi / gain.value
    # Its own error has been about right on simulated governors, but a real one is less linear.
    found = Measure(value, value * gain.relative_error, value * gain.relative_error)
    is_contradicted = abs(value - droop.value) > 3 * found.error
    if _is_unusually_low(der, found):
        return steady
    if found.error > droop.error and not is_contradicted:
        beyond_chance = max(abs(value - droop.value) - found.error, 0)
        return replace(steady, droop=droop.widened(beyond_chance))
    return _steady(der, found, steady.quantity, None, steady.doubt)


def sharpened(der: Der, steady: Steady, staircase: Fit, period_s: float) -> Steady:
    """With the settings of a law that holds the setpoint's staircase, if they are the sharper."""
    proof, x = Proof(staircase, staircase.trace.step_s), staircase.unknowns
    droop = proof.on_trust(lambda x: 2 * math.pi / x[INSTANT])
    reset = proof.on_trust(lambda x: -x[INSTANT] / x[HELD_INTEGRAL])
    # At worst all of the residual is in the input, and then shrinks the gain by this share.
    place = staircase.law.gains.index(INSTANT)
    shrunk = staircase.cost * staircase.covariance[place, place] / x[INSTANT] ** 2
    share = math.hypot(shrunk / 2, math.hypot(UNSEEN_LAG_S, _lag_s(x) / 2) / reset.value)
    droop, reset = with_steps(droop, share), with_steps(reset, share)
    reset = reset.widened(SAMPLED_SHARE_OF_PERIOD * period_s)
    # Steps that are missed between the moves bias the other droop, and its error may not know it.
    allowed = max(steady.droop.error, abs(steady.droop.value - droop.value) / 2)
    if not (reset.value > 0 and droop.error < allowed):
        return steady
    return _steady(der, droop, steady.quantity, reset, steady.doubt)


def _unsettled_share(fit: Fit) -> float:
    """A part that takes a minute, as a combined cycle's steam, passes for wander in the law."""
    trace = fit.trace
    is_plain = not (fit.law.sides or trace.covariates or fit.disturbance.is_free[1:].any())
    is_short = trace.duration_s < SHORTEST_WANDERING_RECORD_S
    return free_form.slow_share(trace) if is_plain and is_short and trace.step_s <= 1 else 0.0


def has_slow_lag(x: Numbers, skipped: int = 0) -> bool:
    """A slow governor may have a still slower part, such as a boiler's, which minutes hide."""
    return any(rate < 1 / SLOW_GOVERNOR_S for rate, _ in lags_of(x)[skipped:])


def _lag_s(x: Numbers, skipped: int = 0) -> float:
    """By how long a converter's frequency lags its power, without the `skipped` slowest lags."""
    return x.get("slope", 0.0) / (steady_gain(x, skipped) or 1e-12)


def _may_hide_slower_part(der: Der, proof: Proof, droop: Measure) -> bool:
    """Whether a slow governor's law may fit the data, and yet end at another droop."""
    gains = [gain for rate, gain in lags_of(proof.unknowns) if rate < 1 / SLOW_GOVERNOR_S]
    is_sagging = min(gains) < 0 < max(gains)
    is_short = proof.fit.trace.duration_s < SHORTEST_SLOW_RECORD_S
    return is_sagging or is_short or _is_unusually_low(der, droop)


def _is_unusually_low(der: Der, droop: Measure) -> bool:
    least = LEAST_USUAL_DROOP_PU * der.nominal_rad_s
    is_declared = der.nameplate.get(DROOP, math.inf) < least
    return droop.value < 0.9 * least and ("restoration_s" in der.nameplate or not is_declared)


def _is_isochronous(der: Der, level: Measure, reset: Measure) -> bool | None:
    """Both are a gain and an integrator. Where the data cannot tell, the nameplate may."""
    if not device_for(der).has_rotor:
        return reset.value < QUICKEST_CONVERTER_RESTORATION_S
    if not 0 < level.value < MOST_PLATEAU_PU * der.nominal_rad_s:
        return None if "restoration_s" in der.nameplate or der.nameplate.get(DROOP) else True
    if "restoration_s" in der.nameplate or der.nameplate.get(DROOP) == 0:
        return "restoration_s" not in der.nameplate
    # An EMS's delay makes it seem twice as quick, which must not accuse a declared droop.
    seen_s = 2 * (reset.value + reset.error) if DROOP in der.nameplate else reset.value
    if seen_s > GOVERNOR_RESET_S and reset.value < QUICKEST_RESTORATION_S:
        return None
    return reset.value <= GOVERNOR_RESET_S


def with_steps(setting: Measure, share: float) -> Measure:
    """Allowing for a setpoint that moves in steps, which bias a setting by this share."""
    return setting.widened(share * setting.value)


def _steady(
    der: Der,
    droop: Measure,
    quantity: Quantity,
    restoration_s: Measure | None,
    doubt: Reason | None,
    unseen_share: float = 0.0,
) -> Steady:
    stiffness = der.nominal_rad_s / (droop.value or 1e-12)
    share = math.hypot(droop.error / (abs(droop.value) + 1e-12), unseen_share, 0.003)
    known = {"stiffness": (stiffness, abs(stiffness) * share)}
    if restoration_s:
        gain = stiffness / restoration_s.value
        share = math.hypot(restoration_s.relative_error, unseen_share, 0.01)
        known["1/(m·T)"] = gain, abs(gain) * share
    return Steady(droop, quantity, restoration_s, False, doubt, known, unseen_share)


def _percent(der: Der, droop: Measure) -> str:
    scale = 100 / der.nominal_rad_s
    return f"{with_interval(scale * droop.value, scale * droop.error)}%"


def _stepped_restoration(proof: Proof, droop: Measure) -> tuple[Measure, float] | None:
    """The restoration time T in s, and the share of the setpoint's steps that it explains.

    Each step is −∫Δω dt/(m·T) over the period before it. None unless the steps surely follow that.
    """
    fit, trace = proof.fit, proof.fit.trace
    is_free, rows = fit.disturbance.is_free, trace.rows
    starts = np.flatnonzero(is_free & ~np.roll(is_free, 1))
    if len(starts) < 12:
        return None
    counts = np.add.reduceat(1.0 - is_free, starts)
    levels = np.add.reduceat(fit.residual * ~is_free, starts) / np.maximum(counts, 1)
    integral = np.cumsum(fit.drive)[rows[starts] - 1] * trace.step_s
    areas, ends = np.diff(integral), fit.drive[rows[starts]][1:]
    columns = np.array(
        [
            areas[2:],
            areas[1:-1] - areas[2:],
            areas[:-2] - areas[2:],
            np.diff(ends)[1:],
            np.diff(ends)[:-1],
        ]
    )
    steps = -np.diff(levels)[2:]
    # Only periods that follow one another in full.
    is_whole = (
        np.abs(np.diff(rows[starts]) * trace.step_s / (fit.disturbance.period_s or 1) - 1) < 0.3
    )
    kept = is_whole[2:] & is_whole[1:-1] & is_whole[:-2] & (counts[3:] * counts[2:-1] > 0)
    if kept.sum() < 10:
        return None
    columns, steps = columns[:, kept], steps[kept]
    influence = solve(columns @ columns.T, columns)
    gains = influence @ steps
    left = steps - gains @ columns
    error, unexplained = np.linalg.norm(influence[0] * left), float(left @ left / (steps @ steps))
    if not gains[0] > 4 * error:
        return None
    value = 2 * math.pi / droop.value / float(gains[0])
    random = math.hypot(error / gains[0], droop.random_error / droop.value)
    systematic = math.hypot(droop.systematic_error / droop.value, unexplained)
    return Measure(value, value * random, value * systematic), 1 - unexplained
