"""From minutes of a unit's signals to its law and settings, or to why there are none."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from pcsindy_core.devices.gfm import GridForming
from pcsindy_core.devices.law import Values
from pcsindy_core.devices.terms import LIBRARY
from pcsindy_core.estimators.noise_aware.verdict import USEFUL_ERROR, Estimate, advice
from pcsindy_core.estimators.sparse_law.events import dispatch_times_s
from pcsindy_core.estimators.sparse_law.fitting import Fit
from pcsindy_core.estimators.sparse_law.instruments import clock_offsets
from pcsindy_core.estimators.sparse_law.menu import menu_for
from pcsindy_core.estimators.sparse_law.misfit import Misfit, misfit_of
from pcsindy_core.estimators.sparse_law.record import record_of
from pcsindy_core.estimators.sparse_law.retunes import retunes_in
from pcsindy_core.estimators.sparse_law.selection import SURE_SIGMAS, Selection, select
from pcsindy_core.estimators.sparse_law.series import Series, long_pieces, series_of
from pcsindy_core.estimators.sparse_law.settings import Setting, coefficients, settings_of
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.results import Status
from pcsindy_core.signals import BoolArray

FEWEST_FRAMES = 50
# In less time, a terminal shows only the inner loops.
SHORTEST_TERMINAL_S = 1.0
# Of the signal's power. With more left, the law is not the unit's; with more noise, nothing moves.
MOST_UNEXPLAINED, MOST_NOISE = 0.03, 0.5
LEAST_KEPT_SHARE, SHORTEST_HALF_S = 0.4, 20.0


@dataclass(frozen=True)
class Part:
    """Frames with one law and one set of settings. Times are from the series' start."""

    frames: BoolArray
    law: str
    coefficients: Mapping[str, float]
    settings: Mapping[str, Setting]
    # Why the data cannot give a setting that the law has.
    withheld: Mapping[str, str]
    misfit: Misfit
    # Whether it is the paper's law, seen without a terminal in between.
    is_plain: bool
    hints: tuple[str, ...]
    clock_offsets: Mapping[str, Estimate]
    dispatches_s: tuple[float, ...]


@dataclass(frozen=True)
class Study:
    """`status` and `reason` are those of the usable frames that lie in no part."""

    series: Series
    parts: list[Part] = field(default_factory=list)
    status: Status = Status.POOR_FIT
    reason: str = "the law does not hold here; likely a limit acted or the mode changed"
    code: Code = Code.MISFIT


def study(
    device: GridForming, channels: Values, rate_hz: float, clocks: Mapping[str, str]
) -> Study:
    """`channels` are one-dimensional, and have the power and an angle or frequency."""
    series = series_of(device, channels, rate_hz)
    # Degenerate signals overflow or divide by zero; the outcome follows from the NaN.
    with np.errstate(all="ignore"):
        whole = _study_frames(device, series, series.usable, clocks)
        frames = np.flatnonzero(series.usable)
        if whole.parts or whole.status != Status.POOR_FIT:
            return whole
        if len(frames) < 2 * SHORTEST_HALF_S * rate_hz:
            return whole
        # The mode may have changed on the way.
        is_early = np.arange(len(series.usable)) < frames[len(frames) // 2]
        halves = (series.usable & is_early, series.usable & ~is_early)
        parts = [p for half in halves for p in _study_frames(device, series, half, clocks).parts]
    return Study(series, parts, whole.status, whole.reason, whole.code)


def _study_frames(
    device: GridForming, series: Series, usable: BoolArray, clocks: Mapping[str, str]
) -> Study:
    if usable.sum() < FEWEST_FRAMES:
        reason = f"too short: a law needs {FEWEST_FRAMES} frames in a row"
        return Study(series, status=Status.UNEXCITED, reason=reason, code=Code.TOO_SHORT)
    if device.der.measured_at == "terminal" and usable.sum() < SHORTEST_TERMINAL_S * series.rate_hz:
        reason = f"too short: at a terminal, a law needs {SHORTEST_TERMINAL_S:g} s"
        return Study(series, status=Status.UNEXCITED, reason=reason, code=Code.TOO_SHORT)
    menu = menu_for(device, series, clocks)
    try:
        selection = select(record_of(series, usable), menu)
        misfit = misfit_of(selection.fit)
        kept = long_pieces(
            usable & ~misfit.spells(np.arange(len(usable)) / series.rate_hz), series.rate_hz
        )
        if max(LEAST_KEPT_SHARE * usable.sum(), FEWEST_FRAMES) < kept.sum() < usable.sum():
            selection = select(record_of(series, kept), menu)
            misfit = misfit_of(selection.fit)
    except np.linalg.LinAlgError:
        return Study(series, status=Status.UNEXCITED, reason=advice(np.inf, 0), code=Code.TOO_QUIET)
    if misfits := _misfit_cause(device, selection.fit, misfit):
        return Study(series, reason=misfits.text, code=misfits.code)
    parts = list(_parts(device, selection, misfit))
    errors = [part.settings[device.droop].error for part in parts]
    if not errors or misfit.noise_share > MOST_NOISE:
        return Study(series, status=Status.UNEXCITED, reason=advice(np.inf, 0), code=Code.TOO_QUIET)
    cause = device.unphysical(parts[0].settings[device.droop].value)
    if cause and errors[0] < USEFUL_ERROR:
        return Study(series, reason=cause, code=Code.UNPHYSICAL)
    return Study(series, parts)


def _misfit_cause(device: GridForming, fit: Fit, misfit: Misfit) -> Reason | None:
    place = fit.places["stiffness"]
    stiffness, error = fit.x[place], np.sqrt(fit.covariance[place, place])
    is_lively = misfit.noise_share < MOST_NOISE
    if is_lively and stiffness < -max(SURE_SIGMAS * error, device.least_stiffness):
        return Reason(
            Code.WRONG_SIGN, f"unstable: the frequency rises with the power; {device.sign_hint}"
        )
    if misfit.unexplained > MOST_UNEXPLAINED:
        share = f"{np.sqrt(misfit.unexplained):.0%}"
        finding = f"no law in the library fits: the best leaves {share} of the movement unexplained"
        return Reason(Code.NO_LAW, f"{finding}; {device.wiring_hint}")
    is_vague = not stiffness * USEFUL_ERROR > error
    if is_vague and abs(stiffness) + SURE_SIGMAS * error < device.least_stiffness:
        return Reason(
            Code.NO_RESPONSE, f"the power does not respond to the frequency; {device.wiring_hint}"
        )
    return None


def _may_have(device: GridForming, name: str, value: float) -> bool:
    """An unphysical droop is kept, since it says that the units or the bases are wrong."""
    low, high = getattr(device.every_parameter.get(name), "physical_range", (0, 0))
    return name == device.droop or low < value < high


def _parts(device: GridForming, selection: Selection, misfit: Misfit) -> Iterator[Part]:
    fit, series = selection.fit, selection.fit.record.series
    joined, library = fit.record.frames, {**LIBRARY, **device.library}
    terms = tuple(name for name in LIBRARY if name in fit.names)
    is_terminal = device.der.measured_at == "terminal" or any(
        term.is_of_terminal for term in fit.terms
    )
    withheld = device.withheld(terms, is_hidden=is_terminal and not series.is_probed)
    is_plain = device.is_plain(terms) and not is_terminal
    cuts_s = [0.0, *(retune.at_s for retune in retunes_in(fit.terms)), fit.record.duration_s]
    for from_s, until_s in pairwise(cuts_s):
        found = settings_of(selection, misfit, from_s)
        if "droop_percent" not in found:
            continue
        droop = found.pop("droop_percent")
        found[device.droop] = droop._replace(value=droop.value / 100 * series.nominal_rad_s)
        frames = np.zeros_like(series.usable)
        frames[joined[round(from_s * series.rate_hz) : round(until_s * series.rate_hz)]] = True
        x = coefficients(fit.terms, fit.unknowns, from_s)
        expected = {"", *(library[name].hint for name in device.presumed_terms)}
        hints = (t.hint for t in selection.removable if t.hint not in expected and t.bears_out(x))
        places = (min(round(t * series.rate_hz), len(joined) - 1) for t in dispatch_times_s(fit))
        yield Part(
            frames,
            " + ".join(library[name].label or name for name in terms),
            x,
            {n: s for n, s in found.items() if n not in withheld and _may_have(device, n, s.value)},
            withheld,
            misfit,
            is_plain,
            tuple(dict.fromkeys(hints)),
            clock_offsets(fit),
            tuple(joined[place] / series.rate_hz for place in places),
        )
