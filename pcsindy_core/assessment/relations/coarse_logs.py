"""What a slow, rounded or compressed log may hide from a frequency droop's law."""

import math
from dataclasses import replace

import numpy as np

from pcsindy_core.assessment.frames import FREQUENCY
from pcsindy_core.assessment.means import STEP_S, Means
from pcsindy_core.assessment.modes import PRESUMED
from pcsindy_core.assessment.relations.outer_loop import Steady, has_slow_lag, is_slow_or_coarse
from pcsindy_core.assessment.relations.quick_terms import DEADBAND
from pcsindy_core.calculus import hold_last, ranked
from pcsindy_core.devices import device_for
from pcsindy_core.devices.gfm import DROOP
from pcsindy_core.estimators.field.law import BAND, mean_delay_s
from pcsindy_core.estimators.field.proof import Measure, Proof
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.signals import BoolArray, Der

# The bands of the grid codes, and the odds that a unit has one.
USUAL_BANDS_HZ, BAND_ODDS = (0.01, 0.017, 0.025, 0.036), 0.3
# Behind a slow lag, a step band passes for a plain one that is narrower by one of these factors.
STEP_BAND_FACTORS = tuple(1.15 ** np.arange(2, 12))
# A grid's frequency stays beyond the usual bands for less than this.
LONGEST_EXCURSION_S = 600.0
# A forming converter's power lags its terminal's frequency by X/(m·ω0) at most, which is less.
LONGEST_FORMING_DELAY_S = 0.25
# Where frequency explains this share of the power's levels, no setpoint has moved much.
TIGHT_SHARE = 0.9
# What the levels leave may be a setpoint that wanders, and stays alike for about this long.
SETPOINT_WANDER_S = 60.0
# With a larger error, the levels may be tight by chance.
MOST_LEVEL_ERROR = 0.04
# A frequency that keeps one value for so long, and for so many rows, may be stuck.
STUCK_S, STUCK_ROWS = 100.0, 20


def may_follow(der: Der, means: Means, proof: Proof, steady: Steady) -> Reason | None:
    """Without quick changes, frequency-watt looks like another droop beyond a dead band.

    It is suspected if the power lags the frequency, or if a band's droop is not the declared one.
    """
    plate, droop, x, trace = der.nameplate, steady.droop, proof.unknowns, proof.fit.trace
    is_blind = is_slow_or_coarse(means.step_s, trace)
    is_unproven = is_blind or np.mean(means.values.get(PRESUMED, 0)) > 0.5
    if device_for(der).has_rotor or not is_unproven or DEADBAND in plate:
        return None
    if abs(droop.value - plate.get(DROOP, math.inf)) <= 2 * droop.error + 0.02 * droop.value:
        return None
    nearest_hz = ranked(np.abs(trace.input[trace.rows]), 0.03)
    is_excursion = nearest_hz > USUAL_BANDS_HZ[0] and trace.duration_s < LONGEST_EXCURSION_S
    if BAND not in x and not is_excursion:
        return None
    is_other_droop = is_blind and BAND in x and DROOP in plate
    if not is_other_droop:
        delay = proof.measure(mean_delay_s)
        if not delay.value > max(LONGEST_FORMING_DELAY_S, 2 * delay.random_error):
            return None
    text = (
        f"the power responds {'only' if BAND in x else 'late'} beyond "
        f"{1000 * x.get(BAND, nearest_hz):.0f} mHz, with a droop of "
        f"{100 * droop.value / der.nominal_rad_s:.2g}%, which in these data may be "
        "frequency-watt while it follows; if it forms with a band, declare `deadband_hz`"
    )
    return Reason(Code.OTHER_MODE, text)


def unseen_band_error(proof: Proof, steady: Steady) -> float:
    """A slow log may be too short to prove a dead band, or its jump, that biases the droop."""
    law, trace = proof.fit.law, proof.fit.trace
    reach_hz = ranked(np.abs(trace.input[trace.rows]), 0.7)
    rivals = []
    if not law.sides:
        rivals = [law.with_shape({BAND: hz}) for hz in USUAL_BANDS_HZ if hz < reach_hz]
    elif not law.is_stepped and has_slow_lag(proof.unknowns):
        stepped = replace(law, is_stepped=True)
        rivals = [stepped.with_shape({BAND: law.shape[BAND] * n}) for n in STEP_BAND_FACTORS]
    return proof.rival_error(steady.quantity, rivals, BAND_ODDS) if rivals else 0.0


def with_levels(der: Der, proof: Proof, droop: Measure) -> Measure:
    """A law without lags leans on the quick changes, which compression shrinks.

    Where the levels are tight, they widen its droop. A converter's take its place if sharper.
    """
    fit, trace = proof.fit, proof.fit.trace
    (drive, shared), (_, output) = np.cov(fit.drive[trace.rows], -trace.output[trace.rows])
    if fit.law.lags or not shared > math.sqrt(TIGHT_SHARE * drive * output):
        return droop
    value, left = 2 * math.pi * math.sqrt(drive / output), max(1 - shared**2 / drive / output, 0)
    droop = droop.widened(max(droop.value - value, 0) / 2)
    chance = math.sqrt(left / max(trace.duration_s / SETPOINT_WANDER_S, 1))
    levels = Measure(value, value * chance, value * left)
    is_sharper = levels.error < min(droop.error, MOST_LEVEL_ERROR * value)
    return levels if is_sharper and not (device_for(der).has_rotor or fit.law.sides) else droop


def is_stuck(means: Means) -> BoolArray:
    """Where a slow log repeats one frequency. In fast data, the contracts reject a frozen one."""
    if means.step_s <= STEP_S or FREQUENCY not in means.values:
        return np.zeros(len(means), bool)
    is_known = np.isfinite(means.values[FREQUENCY])
    runs = np.cumsum(np.diff(hold_last(means.values[FREQUENCY]), prepend=np.nan) != 0)
    rows, known = np.bincount(runs), np.bincount(runs, is_known)
    return ((rows * means.step_s >= STUCK_S) & (known >= STUCK_ROWS))[runs]
