"""The test for a change of a setting: where it would lie, and whether the two sides differ."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcsindy_core.assessment.relations.base import Reading
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.estimators.field.disturbance import Disturbance
from pcsindy_core.estimators.field.fitting import Fit, polished, solve
from pcsindy_core.estimators.field.law import Law, Numbers
from pcsindy_core.estimators.field.trace import Trace
from pcsindy_core.signals import NS_PER_S

# Only suspicions are tested, a few each day, so chance passes this about once in years.
CHANGE_SIGMAS = 5.0
# Systematic errors of one law on like data are much the same: only this share does not cancel.
UNSHARED = 0.25
# The χ² beyond chance that makes a place or a segment worth a closer look.
SUSPICIOUS = 40.0
# Each side needs this long, and so many rows.
SHORTEST_SIDE_S, FEWEST_SIDE_ROWS = 20.0, 12
MOST_PLACES = 500
# Two places are as likely if their χ² differ by less than this, plus the share that the
# linearisation leaves uncertain.
AS_GOOD, NEARLY_ALL = 9.0, 0.02
SEGMENT_S = SEGMENT_NS / NS_PER_S


class Surprise(NamedTuple):
    """What new data hold against a law: in χ², and as a share of what the law predicts there."""

    chi_square: float
    share: float
    # The share that would have given a suspicious χ².
    least_share: float


def surprise(
    trace: Trace, law: Law, unknowns: Numbers, shares: tuple[float, ...], has_period: bool
) -> Surprise:
    """`shares` are those of the disturbance on the data that the law was fitted to."""
    with np.errstate(all="ignore"):
        plain = Fit(law, Disturbance.first_guess(trace, shares))
        fit = Fit(law, plain.disturbance.adapted(plain.residual, has_period))
        expected = fit.whiten(np.array([unknowns[name] for name in law.gains]) @ fit.columns)
        missed = fit.whiten(trace.output) - expected
        pull = fit.slopes @ missed
        noise = max(fit.cost / len(missed), 1)
        gained, size = (
            float(pull @ fit.covariance @ pull) / noise,
            float(expected @ expected) / noise + 1e-9,
        )
    gained = max(gained - len(pull), 0.0) if math.isfinite(gained + size) else 0.0
    return Surprise(gained, math.sqrt(gained / size), math.sqrt(SUSPICIOUS / size))


def suspect_split(
    reading: Reading, min_change: float, shares: Sequence[float] | None = None
) -> float | None:
    """When the law most likely changed, in s from the Unix epoch, if a setting may have moved.

    A change of a slow law can be learnt as a wandering setpoint. The `shares` of an earlier
    disturbance undo that.
    """
    if reading.proof is None or not reading.proof.fit.law.gains:
        return None
    proof, fit, trace = reading.proof, reading.proof.fit, reading.proof.fit.trace
    if shares:
        with np.errstate(all="ignore"):
            fit = polished(Fit(fit.law, replace(fit.disturbance, shares=tuple(shares))))
    count = len(trace.rows)
    least = max(round(SHORTEST_SIDE_S / trace.step_s), FEWEST_SIDE_ROWS)
    if count < 3 * least:
        return None
    size = -(-count // MOST_PLACES)
    padded = np.pad(np.vstack([fit.slopes, fit.whitened_residual]), ((0, 0), (0, -count % size)))
    parts = padded.reshape(len(padded), -1, size).swapaxes(0, 1)
    sums = np.cumsum(parts @ parts.swapaxes(1, 2), axis=0)
    places = np.arange(1, len(sums) + 1) * size
    inside = (places >= least) & (places <= count - least)
    early, places = sums[inside], places[inside]
    prior = fit.information - sums[-1, :-1, :-1]
    sides = np.array([early, sums[-1] - early])
    pulls = sides[..., :-1, -1]
    moves = solve(sides[..., :-1, :-1] + prior + 1e-6 * fit.information, pulls)
    gains = np.nan_to_num(np.sum(moves * pulls, axis=(0, 2)))
    best, noise = int(gains.argmax()), max(fit.cost / count, 1)
    if gains[best] < (SUSPICIOUS + 2 * len(prior)) * noise:
        return None
    step = moves[1, best] - moves[0, best]
    sizes = [
        abs(proof.gradient(quantity) @ step) / (scale + 1e-30)
        for quantity, scale in reading.quantities.values()
    ]
    # Where the mixture of two laws gives no setting, there is nothing to measure the step by.
    if sizes and max(sizes) < 0.6 * min_change:
        return None
    times_s = trace.times[trace.rows[places]] * trace.step_s
    # Spectra are kept for whole segments, so a segment's edge is preferred if it does as well.
    edge_s = round(times_s[best] / SEGMENT_S) * SEGMENT_S
    nearest = int(np.abs(times_s - edge_s).argmin())
    is_near = abs(times_s[nearest] - edge_s) <= size * trace.step_s
    is_as_good = gains[best] - gains[nearest] < AS_GOOD * noise + NEARLY_ALL * gains[best]
    return float(edge_s if is_near and is_as_good else times_s[best])


def is_change(
    step: float,
    least_step: float,
    randoms: tuple[float, float],
    systematics: tuple[float, float],
    is_same_law: bool,
) -> bool:
    """The errors are those before and after."""
    systematic = math.hypot(*systematics)
    if is_same_law:
        systematic = math.hypot(UNSHARED * systematic, systematics[0] - systematics[1])
    return abs(step) > max(least_step, CHANGE_SIGMAS * math.hypot(*randoms, systematic))
