"""Chooses each window's treatment: fit, read the residuals, allow for what they show, fit again.

A search is a generator that yields a treatment and is sent its fit, so that the searches of many
windows can be advanced together and their fits batched.
"""

from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from pcsindy_core.estimators.noise_aware.causes import (
    FINE_MISFIT,
    MOST_UNEXPLAINED,
    fits_finely,
    is_exact,
    unexplained,
)
from pcsindy_core.estimators.noise_aware.fitting import Fit, Treatment, step_name
from pcsindy_core.estimators.noise_aware.grid import Grid
from pcsindy_core.estimators.noise_aware.preparation import BREAK_REACH_FRAMES, MOST_BREAKS
from pcsindy_core.estimators.noise_aware.repair import runs, widen
from pcsindy_core.estimators.noise_aware.taper import LEAST_KEPT_SHARE, Span, kept_share, kept_spans

Search = Generator[Treatment, Fit, Fit]

MOST_ROUNDS = 9
# A nuisance that is not declared stays in the model only on this much evidence.
EVIDENCE_SIGMAS = 4.0
STEP_SEARCH_SIGMAS = 4.5
SPELL_ONSET_S = 0.3
SPELL_RECOVERIES_S = (1.5, 0.7, 0.1)
MOST_STEPS = 4
# A band this narrow leaves out aliases, and fast dynamics that the law lacks.
NARROW_SHARE = 0.2
DELAY_SURPRISE = 18.0


def search(start: Treatment, grid: Grid, derived: Iterable[frozenset[str]]) -> Search:
    """Where a misfit remains, weaker assumptions are tried in turn; the first that fits is kept.

    Each could also hide a miswired channel, so each needs its own evidence and none are combined.
    `derived` are the sets of readings that look computed from another reading.
    """
    first = yield start
    best = yield from _settle(start, grid, fit=first)
    best = yield from _without_spell(best, start, grid)
    if fits_finely(best) and not best.treatment.all_delays and not unexplained(best)[0]:
        return best
    plain = replace(best.treatment, all_delays=False)
    alternatives = [replace(plain, channels=plain.channels - dropped) for dropped in derived]
    if unexplained(best)[0] <= MOST_UNEXPLAINED:
        if best.delays and not best.treatment.all_delays:
            alternatives.append(replace(plain, filtered_inputs=True))
        if fits_finely(best, below_hz=NARROW_SHARE * grid.rate_hz):
            alternatives.append(replace(plain, top_share=NARROW_SHARE))
    for treatment in alternatives:
        if fits_finely(best) and not best.treatment.all_delays:
            break
        other = yield from _settle(treatment, grid, may_delay=False)
        if _is_convincing(other):
            best = other
    if best.law.setpoint in best.law.signals and unexplained(best)[0] > MOST_UNEXPLAINED:
        # Only to name the cause: a flipped sign leaves the power at odds with its setpoint.
        other = yield replace(start, coloured=True, negated_setpoint=True)
        if unexplained(other)[0] <= MOST_UNEXPLAINED:
            return other
    if not _is_convincing(best) and best.largest_possible_error > MOST_UNEXPLAINED:
        for treatment in _local_faults(first, best, grid):
            other = yield from _settle(treatment, grid, may_delay=False)
            if _is_convincing(other) and _is_quieter(other, best):
                return other
    return best


def _local_faults(first: Fit, best: Fit, grid: Grid) -> Iterator[Treatment]:
    """A spell or a step so large that coloured noise took it up, and hid it from the tests."""
    start = first.treatment
    loud_s = grid.time_s[first.bursts > max(1, first.bursts.max() / 4)]
    for after_s in SPELL_RECOVERIES_S if loud_s.size else ():
        masked = _with_mask(start, (loud_s[0] - SPELL_ONSET_S, loud_s[-1] + after_s), grid)
        if masked != start:
            yield masked
            break
    if best.level_steps is not None and unexplained(best)[0] > MOST_UNEXPLAINED:
        yield _with_step(start, grid.time_s[best.level_steps.argmax()], grid)


def _is_quieter(fit: Fit, than: Fit) -> bool:
    return any(
        noise.peak_std < than.noise[name].peak_std / 3 and noise.std < than.noise[name].std
        for name, noise in fit.noise.items()
        if name in than.noise and than.noise[name].std_error < than.noise[name].std / 4
    )


def _is_convincing(fit: Fit) -> bool:
    clean = fits_finely(fit) and unexplained(fit)[0] <= FINE_MISFIT
    return is_exact(fit) or (clean and fit.delay_surprise < DELAY_SURPRISE)


def _without_spell(fit: Fit, start: Treatment, grid: Grid) -> Search:
    """Try leaving out all the troubled part: a limit fades in and out, and a fit adapts to it."""
    treatment = fit.treatment
    times_s = [*treatment.steps_s, *np.ravel(treatment.masks[len(start.masks) :])]
    if not fits_finely(fit) or unexplained(fit)[0] > FINE_MISFIT:
        times_s = times_s or [*treatment.breaks_s]
    if is_exact(fit) or not times_s:
        return fit
    for after_s in SPELL_RECOVERIES_S:
        masked = _with_mask(start, (min(times_s) - SPELL_ONSET_S, max(times_s) + after_s), grid)
        if masked != start:
            other = yield from _settle(masked, grid)
            return other if _is_quieter(other, fit) and fits_finely(other) else fit
    return fit


def _settle(
    treatment: Treatment, grid: Grid, may_delay: bool = True, fit: Fit | None = None
) -> Search:
    fit = fit or (yield treatment)
    for _ in range(MOST_ROUNDS):
        following = _next(fit, grid, may_delay)
        if following == fit.treatment:
            break
        fit = yield following
    leaner = _without_needless(fit)
    if leaner != fit.treatment:
        lean_fit = yield leaner
        if fits_finely(lean_fit) or not fits_finely(fit):
            return lean_fit
    return fit


def _next(fit: Fit, grid: Grid, may_delay: bool) -> Treatment:
    treatment = fit.treatment
    if is_exact(fit):
        return treatment
    if not treatment.coloured and not (fit.noise_model_holds and fit.bursts.max() < 1):
        return replace(_around_bursts(fit, grid, sharp_only=True), coloured=True)
    misfit_left = fit.delay_surprise > 0 and not fits_finely(fit)
    if may_delay and (fit.delay_surprise > DELAY_SURPRISE or misfit_left):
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
    if kept_share(grid, masks) < LEAST_KEPT_SHARE:
        return treatment
    kept = kept_spans(grid, masks)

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
