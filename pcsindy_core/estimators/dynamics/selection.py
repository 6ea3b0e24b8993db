"""Chooses the terms: one stays if the law is more probable with it than without."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pcsindy_core.devices.gfm import GridForming
from pcsindy_core.devices.terms.base import Term
from pcsindy_core.devices.terms.instruments import clock, pmu_filter
from pcsindy_core.devices.terms.terminal import impedance, inner_loops, windings
from pcsindy_core.estimators.dynamics.fitting import Fit, Problem, fit_terms
from pcsindy_core.estimators.dynamics.spectra import FREQUENCY, POWER, REACTIVE, SETPOINT, VOLTAGE
from pcsindy_core.estimators.noise_aware.equations import LARGEST_DELAY_S
from pcsindy_core.estimators.noise_aware.verdict import CLOCK_OFFSET, SETPOINT_CLOCK_OFFSET

MOST_ROUNDS = 5
# With a residual this many times the noise, a fit may have stopped far from the best.
FAR_OFF_LEVEL = 1.5
SURE_SIGMAS, SAME_COST = 4.0, 2.0
# That signals from one file are out of step is rare, and so needs strong evidence.
SAME_SOURCE_CLOCK_ODDS = 1e-3


class Candidates(NamedTuple):
    """Terms that a unit surely has, those it is first taken to have, and the others."""

    required: tuple[Term, ...]
    presumed: tuple[Term, ...]
    optional: tuple[Term, ...]


def candidates_for(
    device: GridForming,
    signals: Sequence[str],
    other_clocks: Sequence[str],
    is_restored: bool | None,
) -> Candidates:
    """`other_clocks` are the signals that another source stamped than the power's.

    Slower data may have told whether the law has an integrator.
    """
    library, nominal_rad_s = device.library, device.der.nominal_rad_s
    required = [library[name] for name in device.required_terms]
    required += [library["restoration"]] * bool(is_restored)
    absent = [library["restoration"]] * (is_restored is False)
    presumed = [library[name] for name in device.presumed_terms]
    optional = [term for term in library.values() if term not in (*required, *presumed, *absent)]
    flows = (POWER, REACTIVE if REACTIVE in signals else VOLTAGE)
    impedances = [impedance(signal, nominal_rad_s) for signal in flows]
    is_terminal = device.der.measured_at == "terminal"
    if is_terminal:
        required += [*impedances, pmu_filter(SETPOINT)]
        required += [windings(nominal_rad_s)] * device.has_rotor
        optional += [inner_loops(signal, nominal_rad_s) for signal in flows]
    else:
        optional += [*impedances, pmu_filter(POWER)]
    # At a terminal, a delay of the power looks just like a reactance, and harms as little.
    pairs = {} if is_terminal else {CLOCK_OFFSET: FREQUENCY}
    for name, other in (pairs | {SETPOINT_CLOCK_OFFSET: SETPOINT}).items():
        is_sure = is_terminal or other in other_clocks
        term = clock(name, other, LARGEST_DELAY_S / 2, 1 if is_sure else SAME_SOURCE_CLOCK_ODDS)
        (required if is_sure else optional).append(term)
    offered = (
        tuple(t for t in each if t.signal in ("", *signals) and t.shapes)
        for each in (required, presumed, optional)
    )
    return Candidates(*offered)


def select(problem: Problem, candidates: Candidates) -> tuple[Fit, list[Fit]]:
    """The most probable law that was found, and the others: from other starts, or a term apart."""
    terms = (*candidates.required, *candidates.presumed)
    fits = _from_each_start(problem, terms, None, terms)
    fit = min(fits, key=lambda one: (not _is_physical(one, None), one.cost))
    tried, fits = (
        {frozenset(fit.names)},
        [one for one in fits if one is fit or _is_physical(one, None)],
    )
    for _ in range(MOST_ROUNDS):
        for others, new in _neighbours(fit, candidates):
            if (names := frozenset(term.name for term in others)) not in tried:
                tried.add(names)
                found = _from_each_start(problem, others, fit, new)
                fits += [one for one in found if _is_physical(one, fit)]
        if (best := min(fits, key=lambda one: one.cost)) is fit:
            break
        fit = best
    return fit, [one for one in fits if one is not fit]


def _neighbours(fit: Fit, candidates: Candidates) -> Iterator[tuple[list[Term], list[Term]]]:
    """The terms of each, and those of them that are new."""
    for term in (*candidates.presumed, *candidates.optional):
        if term in fit.terms:
            yield [other for other in fit.terms if other is not term], []
        else:
            kept = [
                t for t in fit.terms if t.name not in term.excludes and term.name not in t.excludes
            ]
            yield [*kept, term], [term]


def _from_each_start(
    problem: Problem, terms: Sequence[Term], best: Fit | None, new: Sequence[Term]
) -> list[Fit]:
    """From the usual times of the new terms, and from their seeds while that ends far off."""
    start = best.unknowns if best else {}
    # A term that replaces another shares no basin with it, and may have several of its own.
    is_rival = any(term.excludes for term in new)
    # Nor does a clock's offset, since the other terms have bent to imitate it.
    is_rival |= bool(start) and any(time.instant for term in new for time in term.times)
    is_fresh = is_rival or not start or any(term.tie for term in new)

    # Slower data have then told where the law lies.
    is_fresh &= bool(start) or not problem.known or any(term.tie for term in new)

    def fitted(seeds: Mapping[str, float]) -> Fit:
        near = (
            fit_terms(problem.lower_part, terms, seeds, 3).unknowns
            if is_fresh
            else {**start, **seeds}
        )
        return fit_terms(problem, terms, near, rival=best)

    def is_far_off(fit: Fit) -> bool:
        return float(np.quantile(fit.levels, 0.7)) > FAR_OFF_LEVEL or not _is_physical(fit, None)

    fits = [fitted({})]
    times = [time for term in new for time in term.times]
    for time, seed in ((one, seed) for one in times for seed in one.seeds if seed != one.usual):
        # Two starts that end alike have most likely found the best.
        costs = sorted(one.cost for one in fits)
        if len(costs) > 1 and costs[1] - costs[0] < SAME_COST:
            break
        if is_rival or all(map(is_far_off, fits)):
            fits.append(fitted({time.name: seed if time.instant else math.log(seed)}))
    if last := {time.name: math.log(time.last_try) for time in times if time.last_try}:
        first = min(fits, key=lambda one: one.cost)
        again = fit_terms(problem, terms, first.unknowns | last, rival=best)
        fits += [again] * bool(again.cost < first.cost - SAME_COST)
    return fits


def _is_physical(fit: Fit, before: Fit | None) -> bool:
    """Whether no gain has a sign that no unit has: a new one at all, and another beyond doubt."""
    return not any(
        gain.sign * fit.unknowns[gain.name]
        < -SURE_SIGMAS * fit.errors[gain.name] * (before is None or term in before.terms)
        for term in fit.terms
        for gain in term.gains
    )
