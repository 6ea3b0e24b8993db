"""From pooled spectra to a law and its settings, with errors that cover the other laws that fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcsindy_core.devices.gfm import GridForming
from pcsindy_core.devices.terms import LIBRARY, response_of
from pcsindy_core.estimators.dynamics.fitting import Fit, Problem
from pcsindy_core.estimators.dynamics.selection import Candidates, candidates_for, select
from pcsindy_core.estimators.dynamics.spectra import POWER, SETPOINT, Spectra
from pcsindy_core.estimators.field.fitting import solve
from pcsindy_core.estimators.field.proof import Measure
from pcsindy_core.estimators.noise_aware.equations import LARGEST_DELAY_S
from pcsindy_core.estimators.noise_aware.verdict import CLOCK_OFFSET, SETPOINT_CLOCK_OFFSET
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.signals import FloatArray

FEWEST_BANDS = 6
# The frequency at which a rotor shows best, and the lag that an actuator may hide there.
SWING_HZ, UNSEEN_LAG_S = 1.5, 0.02
LEAST_DAMPING_PU, MOST_DAMPING_PU, USUAL_ACTUATOR_S = -1.5, 6.0, 0.15
# A feedback governor's times trade against the inertia along a curved valley, which the variance at
# the best point understates by up to this factor on simulated hydro units.
GOVERNOR_VARIANCES = 6.0
# So much of the unexplained swing counts as the rotor's. On simulated gensets whose law is only
# near, the inertia is then off by one standard error, as a root mean square.
ROTORS_SHARE = 0.75
# A converter's quick terms trade against its sensors' filters. Over draws of noise on outside
# recordings, they scatter with this many times the variance that the fit states.
CONVERTER_VARIANCES = 2.5
# For exact laws a cost higher by 2 would be e times less probable. Ours are only near.
TEMPERATURE, NARROWED_WEIGHT = 8.0, 2e-4
# A law that leaves this many times the residual power of the best is no rival.
RIVAL_RESIDUAL = 4.0
# A setpoint probes the unit if it makes up this share of the power's movement above 1 Hz.
PROBING_SHARE = 0.05


@dataclass(frozen=True)
class Dynamics:
    """A law from the library. `coefficients` suit `predict_response`."""

    terms: tuple[str, ...]
    coefficients: Mapping[str, float]
    settings: Mapping[str, Measure]
    # Why the data cannot give a setting that the law has.
    withheld: Mapping[str, Reason]
    # The share of the signals' power that is left, in the middle one of the groups of bands.
    unexplained: float
    # The same in the worst group but the slowest, into which a slow law leaks.
    most_unexplained: float
    # Whether it is the paper's law, seen without a terminal in between.
    is_plain: bool
    hints: tuple[str, ...]
    clock_offsets: Mapping[str, Measure]
    # Of the coefficients, in their order. Earlier releases stored none.
    covariance: Sequence[Sequence[float]] = ()

    @classmethod
    def of_plain(cls, plain: Mapping[str, Any]) -> "Dynamics":
        """From what `asdict` gave, after JSON."""
        measures = {
            key: {n: Measure(*one) for n, one in plain[key].items()}
            for key in ("settings", "clock_offsets")
        }
        withheld = {
            name: Reason(Code(code), text) for name, (code, text) in plain["withheld"].items()
        }
        return cls(
            **{
                **plain,
                **measures,
                "withheld": withheld,
                "terms": tuple(plain["terms"]),
                "hints": tuple(plain["hints"]),
            }
        )


def dynamics_of(
    device: GridForming,
    spectra: Spectra,
    other_clocks: Sequence[str] = (),
    known: Mapping[str, tuple[float, float]] | None = None,
    is_restored: bool | None = None,
    may_search: bool = True,
) -> Dynamics | None:
    """None if the power moves too little. `known` gives unknowns that slower data have told.

    Unless it `may_search`, only the usual law is tried.
    """
    with np.errstate(all="ignore"):
        is_hidden = device.der.measured_at == "terminal" and not is_probed(spectra)
        problem = Problem.of(spectra, known or {}, device.has_rotor or bool(is_restored))
        if is_hidden:
            is_below = problem.s.imag < 2 * np.pi * device.terminal_top_hz
            problem = replace(problem, bands=problem.bands[is_below])
        if len(problem.bands) < FEWEST_BANDS:
            return None
        candidates = candidates_for(device, spectra.names, other_clocks, is_restored)
        if not may_search:
            candidates = Candidates((*candidates.required, *candidates.presumed), (), ())
        try:
            fit, others = select(problem, candidates)
        except np.linalg.LinAlgError:
            return None
        if not np.isfinite(fit.cost):
            return None
        settings = _settings(fit, others)
    terms, x = (
        tuple(name for name in LIBRARY if name in fit.names),
        _coefficients(fit, fit.unknowns),
    )
    unexplained = float(np.median(fit.excess))
    if device.has_rotor and "inertia_s" in settings:
        settings["inertia_s"] = _rotor_inertia(settings["inertia_s"], x, unexplained)
    for name in settings.keys() & {"inertia_s", "cutoff_rad_s"} if not device.has_rotor else ():
        one = settings[name]
        settings[name] = one.widened(math.sqrt(CONVERTER_VARIANCES - 1) * one.error)
    is_terminal = any(term.is_of_terminal for term in fit.terms)
    withheld = device.withheld(terms, is_hidden=is_terminal and not is_probed(spectra))
    expected = {"", *(device.library[name].hint for name in device.presumed_terms)}
    optional = (term for term in fit.terms if term not in candidates.required)
    hints = (term.hint for term in optional if term.hint not in expected and term.bears_out(x))
    offsets = (
        n
        for n in (CLOCK_OFFSET, SETPOINT_CLOCK_OFFSET)
        if fit.errors.get(n, 1) < LARGEST_DELAY_S / 4
    )
    return Dynamics(
        terms,
        x,
        {
            name: one
            for name, one in settings.items()
            if name not in withheld and math.isfinite(one.error)
        },
        withheld,
        unexplained,
        float(fit.excess[len(fit.excess) > 1 :].max()),
        terms == device.plain_terms and not is_terminal,
        tuple(dict.fromkeys(hints)),
        {name: Measure(fit.unknowns[name], fit.errors[name]) for name in offsets},
        _covariance(fit, x),
    )


def _rotor_inertia(found: Measure, x: Mapping[str, float], unexplained: float) -> Measure:
    """With the doubt that comes from a governor whose shape is only near.

    A further lag τ in a governor of gain g passes for an inertia of −g·τ/2, and the unexplained
    part of the swing may be the rotor's.
    """
    s = np.array([2j * np.pi * SWING_HZ])
    unseen_s = float(abs(response_of(x, s)[0] - x["2H"] * s[0])) * UNSEEN_LAG_S / 2
    # Damping that no rotor has is a quick path of the governor, whose lag the law lacks.
    damping = x["stiffness"] - x.get("1/R", x.get("a + c", x["stiffness"]))
    unseen_s += max(damping - MOST_DAMPING_PU, LEAST_DAMPING_PU - damping, 0) * USUAL_ACTUATOR_S / 2
    loose = math.sqrt(GOVERNOR_VARIANCES - 1) * found.random_error * ("feedback_s" in x)
    return found.widened(unseen_s, loose, ROTORS_SHARE * math.sqrt(unexplained) * found.value)


def is_probed(spectra: Spectra) -> bool:
    if SETPOINT not in spectra.names:
        return False
    is_quick = np.abs(spectra.s) > 2 * np.pi
    return bool(
        spectra.power(SETPOINT)[is_quick].sum()
        > PROBING_SHARE * spectra.power(POWER)[is_quick].sum()
    )


def _coefficients(fit: Fit, x: Mapping[str, float]) -> dict[str, float]:
    """The gains and times of the library's terms."""
    own = [term for term in fit.terms if term.name in LIBRARY]
    logarithms = {time.name for term in own for time in term.times}
    names = (name for term in own for name in term.unknowns)
    return {name: math.exp(min(x[name], 20)) if name in logarithms else x[name] for name in names}


def _covariance(fit: Fit, coefficients: Mapping[str, float]) -> list[list[float]]:
    """Of `_coefficients`, whose times were fitted as logarithms."""
    times = {time.name for term in fit.terms for time in term.times}
    places = [list(fit.unknowns).index(name) for name in coefficients]
    slopes = [value if name in times else 1.0 for name, value in coefficients.items()]
    covariance = fit.covariance[np.ix_(places, places)] * np.outer(slopes, slopes)
    return [[float(value) for value in row] for row in np.nan_to_num(covariance)]


def _read(fit: Fit, x: Mapping[str, float]) -> Mapping[str, float]:
    values = _coefficients(fit, x)
    settings: Mapping[str, float] = {}
    for term in LIBRARY.values():
        if term.name in fit.names and term.read:
            try:
                settings = term.read(values, settings)
            except (KeyError, ZeroDivisionError):  # it builds on a term that is absent
                continue
    return {name: value for name, value in settings.items() if 0 < value < math.inf}


def _logarithms(fit: Fit, names: Sequence[str]) -> tuple[FloatArray, FloatArray]:
    """Those of the settings, and their (unknown, setting) slopes. NaN where a setting ends."""

    def at(x: Mapping[str, float]) -> FloatArray:
        found = _read(fit, x)
        return np.log([found.get(name, np.nan) for name in names])

    here, own = at(fit.unknowns), _coefficients(fit, fit.unknowns)
    slopes = np.zeros((len(fit.x), len(names)))
    for row, (name, value) in enumerate(fit.unknowns.items()):
        if name in own:
            nudge = 1e-3 * fit.errors[name]
            slopes[row] = (at(fit.unknowns | {name: value + nudge}) - here) / nudge
    return here, slopes


def _jackknife(fit: Fit, slopes: FloatArray, random: FloatArray) -> FloatArray:
    """The settings' variances, from leaving out each group of bands in turn.

    A law that is only near then moves further than the loss of that group's information explains.
    """
    unit = np.eye(len(fit.x))
    without = solve(solve(fit.covariance, unit) - fit.informations, unit + 0 * fit.informations)
    moves = np.einsum("gij,gj,is->gs", without, fit.pulls, slopes)
    chance = np.einsum("is,gij,js->gs", slopes, without, slopes) - random
    return np.sum(moves**2 / np.maximum(chance / random, 1), axis=0)


def _settings(fit: Fit, others: Sequence[Fit]) -> dict[str, Measure]:
    """Each as the mean of the laws that have it, weighed by their probabilities."""
    names = list(_read(fit, fit.unknowns))
    here, slopes = _logarithms(fit, names)
    reach = fit.covariance @ slopes
    # (group, setting): how much of each setting's variance comes from each group of bands.
    by_group = np.einsum("is,gij,js->gs", reach, fit.informations, reach)
    random = by_group.sum(axis=0)
    # What is unexplained may move with the signals, and then biases the fit by about its share.
    systematic = (fit.excess @ by_group / random) ** 2
    if len(by_group) > 1:
        systematic += np.maximum(_jackknife(fit, slopes, random) - random, 0)

    temperature = TEMPERATURE * max(np.median(fit.levels), 1)
    most_misfit = fit.misfit + 2 * fit.problem.bins.sum() * math.log(RIVAL_RESIDUAL)
    rows = []
    for one in (fit, *others):
        better = (fit.misfit - one.misfit) / temperature + (fit.complexity - one.complexity) / 2
        if (weight := math.exp(min(better, 20))) > 1e-6 and one.misfit <= most_misfit:
            values, slopes = _logarithms(one, names)
            spread = np.sum(slopes * (one.covariance @ slopes), axis=0)
            is_narrowed = np.isin(names, [name for term in one.terms for name in term.narrows])
            weights = (
                weight * np.where(is_narrowed, NARROWED_WEIGHT, 1) * np.isfinite(values + spread)
            )
            rows.append(np.nan_to_num([weights, values, spread]))
    weights, values, spreads = np.array(rows).swapaxes(0, 1)
    weights /= weights.sum(axis=0)
    mean = np.sum(weights * values, axis=0)
    # This holds the priors' pull too, which is the same in all data.
    systematic += np.maximum(np.sum(weights * ((values - mean) ** 2 + spreads), axis=0) - random, 0)
    errors = np.nan_to_num(np.sqrt([random, systematic]), nan=np.inf)
    table = np.exp(np.where(np.isfinite(mean), mean, here)) * np.vstack(
        [np.ones(len(names)), errors]
    )
    return {name: Measure(*row) for name, row in zip(names, table.T.tolist(), strict=True)}
