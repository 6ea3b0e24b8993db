"""Chooses each window's treatment: fit, read the residuals, allow for what they show, fit again.

A search is a generator that yields a treatment and is sent its fit, so that the searches of many
windows can be advanced together and their fits batched.
"""

from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np

from pcsindy_core.estimators.noise_aware.fitting import Fit, Treatment, step_name
from pcsindy_core.estimators.noise_aware.grid import Grid
from pcsindy_core.estimators.noise_aware.preparation import BREAK_REACH_FRAMES, MOST_BREAKS
from pcsindy_core.estimators.noise_aware.repair import runs, widen
from pcsindy_core.estimators.noise_aware.taper import Span, kept_spans

Search = Generator[Treatment, Fit, Fit]

MOST_ROUNDS = 9
# A nuisance that is not declared stays in the model only on this much evidence.
EVIDENCE_SIGMAS = 4.0
STEP_SEARCH_SIGMAS = 4.5
# A misfit above this share could bias a parameter, so a better treatment is worth looking for.
FINE_MISFIT = 0.003
LEAST_KEPT_SHARE = 0.5
MOST_STEPS = 4


def search(start: Treatment, grid: Grid, fewer_channels: Sequence[frozenset[str]]) -> Search:
    """`fewer_channels` are tried in turn when the readings of the frequency disagree."""
    best = yield from _settle(start, grid)
    for channels in fewer_channels:
        if fits_finely(best):
            break
        other = yield from _settle(replace(start, channels=channels), grid)
        if fits_finely(other):
            best = other
    return best


def fits_finely(fit: Fit) -> bool:
    return not (fit.misfit.excess(FINE_MISFIT) > 0).any()


def _settle(treatment: Treatment, grid: Grid) -> Search:
    fit = yield treatment
    for _ in range(MOST_ROUNDS):
        following = _next(fit, grid)
        if following == fit.treatment:
            break
        fit = yield following
    leaner = _without_needless(fit)
    if leaner != fit.treatment:
        lean_fit = yield leaner
        if fits_finely(lean_fit) or not fits_finely(fit):
            return lean_fit
    return fit


def _next(fit: Fit, grid: Grid) -> Treatment:
    treatment = fit.treatment
    if not treatment.coloured and not (fit.noise_model_holds and fit.bursts.max() < 1):
        return replace(_around_bursts(fit, grid, sharp_only=True), coloured=True)
    misfit_left = fit.delay_surprise > 0 and not fits_finely(fit)
    if fit.delay_surprise > EVIDENCE_SIGMAS**2 + 2 or misfit_left:
        return replace(treatment, all_delays=True)
    if (around := _around_bursts(fit, grid, sharp_only=False)) != treatment:
        return around
    if fit.level_steps is not None and fit.level_steps.max() > STEP_SEARCH_SIGMAS:
        return _with_step(treatment, grid.time_s[fit.level_steps.argmax()], grid)
    return treatment


def _around_bursts(fit: Fit, grid: Grid, sharp_only: bool) -> Treatment:
    """Allow for each burst by the mildest means not yet tried there: a break, a step, a mask."""
    treatment = fit.treatment
    # Lesser bursts may be no more than the echo of the largest.
    loud = fit.bursts > max(1, fit.bursts.max() / 30)
    spells = runs(widen(loud, BREAK_REACH_FRAMES))
    if len(spells) > MOST_BREAKS:
        return treatment
    for first, after in spells:
        peak_s = grid.time_s[first + fit.bursts[first:after].argmax()]
        span = grid.time_s[first], grid.time_s[after - 1]
        if sharp_only and after - first > 12 * BREAK_REACH_FRAMES:
            continue
        if not _any_within(treatment.breaks_s, span) and len(treatment.breaks_s) < MOST_BREAKS:
            treatment = replace(treatment, breaks_s=(*treatment.breaks_s, peak_s))
        elif sharp_only:
            continue
        elif fit.law.setpoint and not _any_within(treatment.steps_s, span):
            breaks_s = np.array(treatment.breaks_s)
            treatment = _with_step(treatment, breaks_s[np.abs(breaks_s - peak_s).argmin()], grid)
        else:
            treatment = _with_mask(treatment, span, grid)
    return treatment


def _with_step(treatment: Treatment, at_s: float, grid: Grid) -> Treatment:
    reach_s = BREAK_REACH_FRAMES / grid.rate_hz
    near = (at_s - reach_s, at_s + reach_s)
    if _any_within(treatment.steps_s, near) or len(treatment.steps_s) >= MOST_STEPS:
        return treatment
    breaks_s = treatment.breaks_s + (() if _any_within(treatment.breaks_s, near) else (at_s,))
    return replace(treatment, steps_s=(*treatment.steps_s, at_s), breaks_s=breaks_s)


def _with_mask(treatment: Treatment, span: Span, grid: Grid) -> Treatment:
    masks = (*treatment.masks, span)
    kept = kept_spans(grid, masks)
    if sum(until - since for since, until in kept) < LEAST_KEPT_SHARE * grid.duration_s:
        return treatment

    def piece(time_s: float) -> int:
        """Odd inside a kept span, even in what is left out."""
        return int(np.searchsorted(np.ravel(kept), time_s))

    breaks_s = tuple(time_s for time_s in treatment.breaks_s if piece(time_s) % 2)
    # Between two kept spans one step is enough, and outside them none can be seen.
    steps_s = {t if piece(t) % 2 else piece(t): t for t in treatment.steps_s}
    seen = tuple(t for t in steps_s.values() if 0 < piece(t) < 2 * len(kept))
    return replace(treatment, masks=masks, breaks_s=breaks_s, steps_s=seen)


def _any_within(times_s: Sequence[float], span: Span) -> bool:
    return any(span[0] <= time_s <= span[1] for time_s in times_s)


def _without_needless(fit: Fit) -> Treatment:
    """Steps and undeclared delays that turned out to be zero only cost precision."""
    treatment = fit.treatment
    steps = enumerate(treatment.steps_s)
    steps_s = tuple(at_s for i, at_s in steps if fit.sigmas(step_name(i)) > EVIDENCE_SIGMAS)
    delayed = any(fit.sigmas(name) > EVIDENCE_SIGMAS for name in fit.delays)
    return replace(treatment, steps_s=steps_s, all_delays=treatment.all_delays and delayed)
