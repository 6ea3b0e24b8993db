"""Which part of a slow response is the unit's droop, and which is a loop around the unit.

Secondary control, an EMS and charge management move the setpoint by what the frequency or the
power has done. The droop is then the plateau between the unit's own lags and that loop.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pcsindy_core.devices import device_for
from pcsindy_core.estimators.field.fitting import solve
from pcsindy_core.estimators.field.law import Numbers, lags_of, steady_gain
from pcsindy_core.estimators.field.proof import Measure, Proof, Quantity
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.signals import Der

# A slower lag in a converter is no filter of its own.
SLOWEST_CONVERTER_S = 4.0
# No governor's lag is slower, so several such lags stand for one integrator.
INTEGRATING_S = 200.0
# No droop is set lower, so a unit whose steady droop is surely below this has none.
LEAST_DROOP_PU = 0.004
# A governor's own integrator acts within the first time, and with a transient droop that may exceed
# any steady one. Secondary control must wait for the governor, and takes the second time or more.
GOVERNOR_RESET_S, QUICKEST_RESTORATION_S, MOST_PLATEAU_PU = 7.0, 9.0, 0.12
QUICKEST_CONVERTER_RESTORATION_S = 0.3
# A governor or noise may hide a setpoint's steps up to this far apart.
UNSEEN_PERIOD_S = 6.0
# A PMU spreads each step, so that about this share of it falls between the moves. The unit's own
# lag spreads it further.
MISSED_SHARE_OF_STEP = 0.06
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
    # The share of the errors that allows for restoration in steps too small to see.
    unseen_share: float = 0.0
    # The droop and the restoration time without that allowance.
    smooth: tuple[Measure, Measure | None] = (Measure(0.0, math.inf), None)


def steady_state(der: Der, proof: Proof, step_s: float, unseen_move: float) -> Steady:
    """`step_s` is that of the finest data, in which moves of `unseen_move` pu per Hz would show."""
    has_rotor, lags = device_for(der).has_rotor, list(lags_of(proof.unknowns))
    period_s = proof.fit.disturbance.period_s
    slow = max(
        sum(rate < 1 / (INTEGRATING_S if has_rotor else SLOWEST_CONVERTER_S) for rate, _ in lags), 1
    )

    def whole(x: Numbers) -> float:
        return 2 * math.pi / (steady_gain(x) or 1e-12)

    def plateau(x: Numbers) -> float:
        return 2 * math.pi / (steady_gain(x, slow) or 1e-12)

    def reset_s(x: Numbers) -> float:
        return steady_gain(x, slow) / (sum(gain for _, gain in list(lags_of(x))[:slow]) or 1e-12)

    droop = proof.measure(whole)
    if not lags or lags[0][0] > 1 / SLOWEST_CONVERTER_S:
        doubt = (
            Reason(
                Code.SETPOINT_MOVES,
                f"its setpoint moves every {period_s:.2g} s, and so far it comes out as "
                f"{_percent(der, droop)}",
            )
            if period_s
            else None
        )
        restored = _stepped_restoration(proof, droop) if period_s and not has_rotor else None
        if restored and period_s:
            lag_s = proof.unknowns.get("slope", 0.0) / (steady_gain(proof.unknowns) or 1e-12)
            share = math.hypot(MISSED_SHARE_OF_STEP * period_s, lag_s) / restored.value
            droop = droop.widened(share * droop.value)
            restored = restored.widened(share * restored.value)
        return _steady(der, droop, whole, restored, doubt)

    # Slower lags than the plateau's end would belong to the loop.
    within = Proof(
        proof.fit, min(abs(reset_s(proof.unknowns)) / 3, 1 / proof.rates[-1]), proof.odds
    )
    level, reset = within.measure(plateau), within.measure(reset_s)
    is_restoring = sum(gain for _, gain in lags[:slow]) > 0
    bound = abs(droop.value) + 2 * droop.error
    if (
        is_restoring
        and bound < LEAST_DROOP_PU * (1 + (lags[0][0] < 1 / INTEGRATING_S)) * der.nominal_rad_s
    ):
        is_isochronous = _is_isochronous(der, level, reset)
        if is_isochronous:
            return Steady(
                Measure(0.0, droop.random_error, math.hypot(droop.value, droop.systematic_error)),
                whole,
                is_isochronous=True,
            )
        if is_isochronous is None:
            text = (
                f"it restores the frequency in {reset.value:.1f} s, as an isochronous governor or "
                "secondary control may; declare `droop_percent: 0` or `restoration_s`"
            )
            return Steady(level.widened(np.inf), plateau, doubt=Reason(Code.NOT_IN_LAW, text))
    elif has_rotor:
        text = (
            "its response takes minutes to settle, and so far it comes out as "
            f"{_percent(der, droop)}"
        )
        # No data show where a lag ends that outlasts them.
        if lags[0][0] < max(1 / INTEGRATING_S, 4 / proof.fit.trace.ages_s.max()):
            droop = droop.widened(abs(droop.value) * min(abs(level.value / droop.value - 1), 1))
        return _steady(der, droop, whole, None, Reason(Code.SLOW_RESPONSE, text))
    elif not is_restoring:
        # Charge management takes the response back.
        return _steady(der, level, plateau, None, None)
    elif abs(droop.value) + 2 * droop.error > level.value / 4 and droop.value > 3 * droop.error:
        # It settles at a droop, and no steps of a setpoint showed on the way there.
        return _steady(der, droop, whole, None, None)
    # Steps h apart delay the setpoint by h/2, which reads as a share h/(2T) of the droop. Any
    # period that is too short to show may be there.
    unseen_s = max(
        2 * step_s,
        min(1.5 * unseen_move * abs(level.value * reset.value) / (2 * math.pi), UNSEEN_PERIOD_S),
    )
    share = unseen_s / 4 / max(abs(reset.value), 1e-9)
    is_full = bound < level.value / 4
    restored = reset.widened(share * reset.value) if is_full else None
    steady = _steady(der, level.widened(share * level.value), plateau, restored, None)
    return replace(steady, unseen_share=share, smooth=(level, reset if is_full else None))


def _is_isochronous(der: Der, level: Measure, reset: Measure) -> bool | None:
    """Both are a gain and an integrator. Where the data cannot tell, the nameplate may."""
    if not device_for(der).has_rotor:
        return reset.value < QUICKEST_CONVERTER_RESTORATION_S
    if not 0 < level.value < MOST_PLATEAU_PU * der.nominal_rad_s:
        return True
    if "restoration_s" in der.nameplate or der.nameplate.get("droop_rad_s_per_pu") == 0:
        return "restoration_s" not in der.nameplate
    if GOVERNOR_RESET_S < reset.value < QUICKEST_RESTORATION_S:
        return None
    return reset.value <= GOVERNOR_RESET_S


def _steady(
    der: Der,
    droop: Measure,
    quantity: Quantity,
    restoration_s: Measure | None,
    doubt: Reason | None,
) -> Steady:
    stiffness, share = (
        der.nominal_rad_s / (droop.value or 1e-12),
        droop.error / (abs(droop.value) + 1e-12),
    )
    known = {"stiffness": (stiffness, abs(stiffness) * math.hypot(share, 0.003))}
    if restoration_s:
        gain = stiffness / restoration_s.value
        known["1/(m·T)"] = (
            gain,
            abs(gain) * math.hypot(restoration_s.error / restoration_s.value, 0.01),
        )
    return Steady(droop, quantity, restoration_s, doubt=doubt, known=known)


def _percent(der: Der, droop: Measure) -> str:
    return (
        f"{100 * droop.value / der.nominal_rad_s:.3g} ± "
        f"{100 * droop.error / der.nominal_rad_s:.2g}%"
    )


def _stepped_restoration(proof: Proof, droop: Measure) -> Measure | None:
    """From the setpoint's steps, if they follow the frequency of the periods before them."""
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
    if gains[0] <= 0 or left @ left > (1 - LEAST_RESTORED_SHARE) * (steps @ steps):
        return None
    value = 2 * math.pi / droop.value / float(gains[0])
    random = math.hypot(
        np.linalg.norm(influence[0] * left) / gains[0], droop.random_error / droop.value
    )
    return Measure(
        value,
        value * random,
        value * math.hypot(droop.systematic_error / droop.value, (left @ left) / (steps @ steps)),
    )
