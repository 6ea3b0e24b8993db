"""The test for a change of a setting: where it would lie, and whether the two sides differ."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pcsindy_core.assessment.relations.base import Reading
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.devices.grid_support import scale_of
from pcsindy_core.estimators.field.disturbance import Disturbance
from pcsindy_core.estimators.field.fitting import Fit, polished, solve
from pcsindy_core.estimators.field.law import Law, Numbers, lags_of
from pcsindy_core.estimators.field.proof import Measure
from pcsindy_core.estimators.field.selection import Start
from pcsindy_core.estimators.field.trace import Trace
from pcsindy_core.signals import NS_PER_S

# Only suspicions are tested, a few each day, so chance passes this about once in years.
CHANGE_SIGMAS = 5.0
# Systematic errors of one law on like data are much the same: only this share does not cancel.
UNSHARED = 0.25
# The χ² beyond chance that makes a place or a segment worth a closer look.
SUSPICIOUS = 40.0
# So much of a segment's χ² is put down to chance.
USUAL_SURPRISE = 8.0
# A setting must also seem to have moved there by so many of its errors.
SUSPICIOUS_SIGMAS = 2.5
# An error this many times that of like data points to a wrong law.
BLURRED = 2.0
# A change is confirmed on this much data after it, or more.
CONFIRMING_S = 90.0
# Each side needs this long, and so many rows.
SHORTEST_SIDE_S, FEWEST_SIDE_ROWS = 20.0, 12
MOST_PLACES = 500
# A lag's gain shows in this many of its times. A slower lag may be a loop around the unit.
SETTLED_LAGS, SLOWEST_OWN_LAG_S = 6.0, 60.0
# Two places are as likely if their χ² differ by less than this, plus the share that the
# linearisation leaves uncertain.
AS_GOOD, NEARLY_ALL = 9.0, 0.02
SEGMENT_S = SEGMENT_NS / NS_PER_S


class Surprise(NamedTuple):
    """What new data hold against a law: in χ², and as a share of what the law predicts there."""

    chi_square: float
    share: float


def surprise(
    trace: Trace, law: Law, unknowns: Numbers, shares: tuple[float, ...], has_period: bool
) -> Surprise:
    """The score test of a law's stored `unknowns` on new data: χ² = gᵀ·I⁻¹·g, less its freedom.

    Here g is the pull of the new residual on the unknowns, and I their information in these data.
    `shares` are those of the disturbance on the data that the law was fitted to.
    """
    with np.errstate(all="ignore"):
        plain = Fit(law, Disturbance.first_guess(trace, shares))
        fit = plain.under(plain.disturbance.adapted(plain.residual, has_period))
        gains, design = (
            np.array([unknowns[name] for name in law.gains]),
            fit.slopes[: len(law.gains)],
        )
        expected = gains @ design
        missed = fit.whitened_residual + fit.gains @ design - expected
        pull = fit.slopes @ missed
        noise = max(fit.cost / len(missed), 1)
        gained, size = (
            float(pull @ fit.covariance @ pull) / noise,
            float(expected @ expected) / noise + 1e-9,
        )
    gained = max(gained - len(pull), 0.0) if math.isfinite(gained + size) else 0.0
    return Surprise(gained, math.sqrt(gained / size))


def suspect_split(
    reading: Reading, min_change: float, shares: Sequence[float] | None = None
) -> float | None:
    """When the law most likely changed, in s from the Unix epoch, if a setting may have moved.

    Each place is scored by the χ² that separate unknowns on its two sides would explain, to first
    order. A change of a slow law can be learnt as a wandering setpoint. The `shares` of an
    earlier disturbance undo that.
    """
    if reading.proof is None or not reading.proof.fit.law.gains:
        return None
    proof, fit, trace = reading.proof, reading.proof.fit, reading.proof.fit.trace
    if shares:
        with np.errstate(all="ignore"):
            fit = polished(fit.under(replace(fit.disturbance, shares=tuple(shares))))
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
    informations = sides[..., :-1, :-1] + prior + 1e-6 * fit.information
    moves = solve(informations, pulls)
    gains = np.nan_to_num(np.sum(moves * pulls, axis=(0, 2)))
    best, noise = int(gains.argmax()), max(fit.cost / count, 1)
    if gains[best] < (SUSPICIOUS + 2 * len(prior)) * noise:
        return None
    step = moves[1, best] - moves[0, best]
    covariance = noise * sum(solve(one, np.eye(len(step))) for one in informations[:, best])
    gradients = ((proof.gradient(one), scale) for one, scale in reading.quantities.values())
    are_small = [
        abs(g @ step)
        < max(0.6 * min_change * scale, SUSPICIOUS_SIGMAS * abs(g @ covariance @ g) ** 0.5)
        for g, scale in gradients
    ]
    # Where the mixture of two laws gives no setting, there is nothing to measure the step by.
    if are_small and all(are_small):
        return None
    times_s = trace.times[trace.rows[places]] * trace.step_s
    # Spectra are kept for whole segments, so a segment's edge is preferred if it does as well.
    edge_s = round(times_s[best] / SEGMENT_S) * SEGMENT_S
    nearest = int(np.abs(times_s - edge_s).argmin())
    is_near = abs(times_s[nearest] - edge_s) <= size * trace.step_s
    is_as_good = gains[best] - gains[nearest] < AS_GOOD * noise + NEARLY_ALL * gains[best]
    return float(edge_s if is_near and is_as_good else times_s[best])


class Side(NamedTuple):
    """The data on one side of a split. `read` may start from what suited similar data."""

    read: Callable[[Start | None], Reading]
    duration_s: float


@dataclass(frozen=True)
class ChangeTest:
    """Compares two readings of one relation. `min_change` is a share of each setting's scale.

    A curve's systematic errors are those of resolution, and differ from one span to the next. Those
    of a droop are much the same under one law, and so it `shares_errors`.
    """

    main_setting: str
    min_change: float
    shares_errors: bool

    def read_sides(self, earlier: Side, later: Side, pooled: Reading) -> tuple[Reading, Reading]:
        """The readings before and after a split in data that together gave the `pooled` one.

        A fit may stop short of the best law, so a change must survive fits from other starts.
        """
        before = earlier.read(start_of(pooled))
        after = later.read(start_of(before)) if later.duration_s >= CONFIRMING_S else Reading()
        like_error = self.main_error(after) * math.sqrt(
            max(later.duration_s / earlier.duration_s, 1)
        )
        if (
            not before.settings
            or self.has_changed(before, after)
            or self.main_error(before) > BLURRED * like_error
        ):
            others = [earlier.read(None), *([earlier.read(start_of(after))] if after.proof else [])]
            refuting = [one for one in others if self._refutes(one, before, after)]
            is_refuted = refuting and self.has_changed(before, after)
            before = min(refuting if is_refuted else (*others, before), key=self.main_error)
            # In shallow excursions a jump passes for a slope, so like curves must differ too.
            alike = [one for one in others if _is_stepped(one) == _is_stepped(after)]
            if _is_stepped(before) != _is_stepped(after) and not self.shares_errors:
                before = next((one for one in alike if not self.has_changed(one, after)), before)
        if self.has_changed(before, after):
            fresh = later.read(None)
            if not self.has_changed(before, fresh) or len(fresh.settings) > len(after.settings):
                after = fresh
        if _misses_slow_lag(before, after, earlier.duration_s):
            before = Reading()
        if _misses_slow_lag(after, before, later.duration_s):
            after = Reading()
        curves = {tuple(one.proof.fit.law.sides) for one in (before, after) if one.proof}
        is_new_curve = self.shares_errors and len(curves) > 1
        # The end of one segment may be a change of mode that its data could not tell.
        return before, Reading() if is_new_curve and later.duration_s <= SEGMENT_S else after

    def _refutes(self, other: Reading, before: Reading, after: Reading) -> bool:
        """Whether another reading of the earlier data shows no change, and is not merely vague."""
        if not other.settings or self.has_changed(other, after):
            return False
        mains = [one.settings.get(self.main_setting) for one in (other, before, after)]
        if self.main_error(other) < BLURRED * self.main_error(before) or not all(mains):
            return True
        own, earlier, later = (main.value for main in mains if main)
        return abs(own - later) < 2 * abs(own - earlier)

    def main_error(self, reading: Reading) -> float:
        main = reading.settings.get(self.main_setting)
        return main.error if main else math.inf

    def has_changed(self, before: Reading, after: Reading) -> bool:
        """Whether a setting differs, or a function has stopped or begun to act."""
        is_same_law = before.slow_term == after.slow_term
        both = before.settings.keys() & after.settings.keys() - before.seen_once - after.seen_once
        return (
            any(self.differs(n, before.settings[n], after.settings[n], is_same_law) for n in both)
            or not before.settings.keys().isdisjoint(after.idle)
            or not after.settings.keys().isdisjoint(before.idle)
        )

    def differs(self, name: str, old: Measure, new: Measure, is_same_law: bool) -> bool:
        """Whether |new − old| exceeds the least change, and `CHANGE_SIGMAS` of its error."""
        systematic = math.hypot(old.systematic_error, new.systematic_error)
        if is_same_law and self.shares_errors:
            apart = old.systematic_error - new.systematic_error
            systematic = math.hypot(UNSHARED * systematic, apart)
        error = math.hypot(old.random_error, new.random_error, systematic)
        least = self.min_change * scale_of(name, old.value)
        return abs(new.value - old.value) > max(least, CHANGE_SIGMAS * error)

    def agree(self, before: Reading, after: Reading) -> bool:
        """Whether the later data tell a main setting, and give no sign of another value.

        A few data have a large systematic error, which does not make their value the same.
        """
        names = before.quantities.keys() & before.settings.keys() & after.settings.keys()
        return bool(names) and all(
            self.is_near(name, before.settings[name], Measure(*after.settings[name][:2]))
            for name in names
        )

    def is_near(self, name: str, old: Measure, new: Measure) -> bool:
        least = self.min_change * scale_of(name, old.value)
        return abs(new.value - old.value) < max(least, 3 * math.hypot(old.error, new.error))


def _misses_slow_lag(own: Reading, other: Reading, duration_s: float) -> bool:
    """Whether one side lacks a lag of the other's law, and is too short to show where that ends."""
    own_s, other_s = (
        max((1 / rate for rate, _ in lags if rate > 1 / SLOWEST_OWN_LAG_S), default=0.0)
        for lags in (lags_of(one.proof.unknowns) if one.proof else () for one in (own, other))
    )
    return bool(own.proof) and own_s < other_s / 3 and duration_s < SETTLED_LAGS * other_s


def _is_stepped(reading: Reading) -> bool:
    return bool(reading.proof and reading.proof.fit.law.is_stepped)


def start_of(reading: Reading) -> Start | None:
    fit = reading.proof.fit if reading.proof else None
    return Start(fit.law, fit.disturbance.shares) if fit else None
