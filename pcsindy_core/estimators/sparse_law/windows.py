"""A window's verdict under the law of the minutes around it.

The law's shape is borrowed. The window's own data say by how much its gain differs from theirs.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pcsindy_core.devices.gfm import CUTOFF, GridForming
from pcsindy_core.estimators.noise_aware.verdict import (
    USEFUL_ERROR,
    Estimate,
    Verdict,
    advice,
    offset_notes,
)
from pcsindy_core.estimators.sparse_law.settings import Setting
from pcsindy_core.estimators.sparse_law.study import Part, Study
from pcsindy_core.reasons import Code
from pcsindy_core.results import Status

LEAST_COVERED_SHARE = 0.5
# Windows share their stretch's error. Below this it cannot pass for a change of a few percent.
FIRM_ERROR = 0.004
# A window's own fit is kept while it lies within this many of its errors of the borrowed one.
AGREEING_SIGMAS = 3.5


class Overlap(NamedTuple):
    """In frames of one study: where a window starts, and the part of it that the study judges."""

    study: Study
    start: int
    first: int
    end: int


class _Share(NamedTuple):
    """A window's frames in one part, and its gain there as a multiple of the part's."""

    part: Part
    frames: int
    gain: float
    gain_error: float
    notes: list[str]


class Borrowed(NamedTuple):
    verdict: Verdict
    # Whether the window may be fitted alone; and to judge that fit by, the stretch's settings, each
    # with the relative error that such a fit would overlook.
    may_stand_alone: bool = False
    settings: Mapping[str, tuple[Estimate, float]] = {}


def borrow(
    device: GridForming, overlaps: Sequence[Overlap], frames: int, rate_hz: float
) -> Borrowed:
    shares = [share for overlap in overlaps for share in _shares(overlap, rate_hz)]
    covered = sum(share.frames for share in shares) / frames
    if covered < LEAST_COVERED_SHARE:
        # Probing tests the law over the whole band, so a window then needs no help.
        is_probed = all(overlap.study.series.is_probed for overlap in overlaps)
        return Borrowed(
            _uncovered(overlaps, frames), is_probed and device.is_plain(device.plain_terms)
        )
    main = max(shares, key=lambda share: share.frames).part
    names = device.main_names
    found = {name: _estimate(name, device, shares) for name in names if name in main.settings}
    given = {name: one for name, one in found.items() if one.relative_error < USEFUL_ERROR}
    if device.droop not in given:
        around = main.settings[device.droop]
        code, why = Code.TOO_QUIET, advice(found[device.droop].relative_error, frames / rate_hz)
        if around.lasting_error > max(around.random_error, USEFUL_ERROR / 2):
            code, why = Code.SETPOINT_MOVES, disagreement(around)
        return Borrowed(Verdict(Status.UNEXCITED, why, code=code))

    for name, (source, factor) in device.restatements.items():
        given[name] = Estimate(factor * given[source].value, factor * given[source].std_error)
    is_firm = all(share.part.settings[device.droop].error < FIRM_ERROR for share in shares)
    code, lent = Code.SEGMENT_LAW, "the law of the minutes around it explains"
    if not is_firm:
        code, lent = Code.SEGMENT_LEVEL, "the law and the settings of the minutes around it explain"
    notes = [f"{lent} the data ({main.law})"]
    notes += [note for share in shares for note in share.notes]
    if covered < 0.98:
        notes.append(f"{1 - covered:.0%} of the window left out (a gap, or a limit acting)")
    notes += offset_notes(main.clock_offsets)
    notes += [
        f"{one.name} left out: {main.withheld.get(one.name, 'the data do not determine it')}"
        for one in device.parameters
        if one.name not in given
    ]
    verdict = Verdict(
        Status.OK, "; ".join([*notes, *main.hints]), {**given, **main.clock_offsets}, code=code
    )
    settings = {
        name: (_estimate(name, device, shares, is_local=False), main.settings[name].unseen_error)
        for name in found
    }
    for name, (source, factor) in device.restatements.items():
        one, unseen = settings[source]
        settings[name] = Estimate(factor * one.value, factor * one.std_error), unseen
    return Borrowed(verdict, all(share.part.is_plain for share in shares), settings)


def disagreement(droop: Setting) -> str:
    return (
        f"laws that fit these minutes differ by {droop.error:.0%} in the steady droop; likely the "
        "setpoint moves without a record, the droop has a dead band or a bend, or a loop takes "
        "longer than that"
    )


def better_of(own: Verdict, borrowed: Borrowed) -> Verdict:
    """A window's own fit uses every reading, and so is preferred while the stretch bears it out."""
    if own.status != Status.OK:
        return borrowed.verdict if borrowed.settings else own
    parameters = dict(own.parameters)
    for name in parameters.keys() & borrowed.settings.keys():
        one, (around, unseen) = parameters[name], borrowed.settings[name]
        error = max(one.std_error, unseen * abs(one.value))
        if abs(one.value - around.value) > AGREEING_SIGMAS * math.hypot(error, around.std_error):
            return borrowed.verdict
        parameters[name] = Estimate(one.value, error)
    return Verdict(Status.OK, own.reason, parameters, own.noise, code=own.code)


def _shares(overlap: Overlap, rate_hz: float) -> Iterable[_Share]:
    for part in overlap.study.parts:
        frames = np.flatnonzero(part.frames[max(overlap.first, 0) : overlap.end])
        if not frames.size:
            continue
        misfit = part.misfit
        from_s, until_s = (max(overlap.first, 0) + frames[[0, -1]] + (0, 1)) / rate_hz
        own = slice(*np.searchsorted(misfit.times_s, (from_s, until_s)))
        residual, signal = misfit.residual[own], misfit.signal[own]
        energy = float(signal @ signal)
        information = energy - len(signal) * misfit.signal_noise
        change, error = 0.0, math.inf
        if information > 0:
            change = -float(residual @ signal) / information
            loudness = np.mean((residual + change * signal) ** 2) / misfit.residual_noise
            error = math.sqrt(max(loudness, 1) * energy) / information
        notes = [
            f"unrecorded setpoint step at {at_s - overlap.start / rate_hz:.1f} s"
            for at_s in part.dispatches_s
            if from_s <= at_s < until_s
        ]
        yield _Share(part, len(frames), math.exp(np.clip(change, -1, 1)), error, notes)


def _estimate(
    name: str, device: GridForming, shares: Sequence[_Share], is_local: bool = True
) -> Estimate:
    """Across a retune, the error reaches to both values."""
    # A greater gain is a smaller droop and a greater inertia, at the same cut-off.
    exponent = {device.droop: -1, CUTOFF: 0}.get(name, 1) * is_local
    shares = [share for share in shares if name in share.part.settings]
    settings = [share.part.settings[name] for share in shares]
    weights = [share.gain_error**-2 + 1e-12 for share in shares]
    total = sum(weights)
    rows = list(zip(weights, shares, settings, strict=True))
    value = sum(weight * one.value * share.gain**exponent for weight, share, one in rows) / total
    shared = sum(weight * one.error for weight, _, one in rows) / total
    apart = (max(one.value for one in settings) - min(one.value for one in settings)) / 2
    return Estimate(value, math.hypot(value * total**-0.5 * is_local, value * shared, apart))


def _uncovered(overlaps: Sequence[Overlap], frames: int) -> Verdict:
    def count(overlap: Overlap, flags: np.ndarray) -> int:
        return int(flags[max(overlap.first, 0) : overlap.end].sum())

    usable = [count(overlap, overlap.study.series.usable) for overlap in overlaps]
    if sum(usable) >= LEAST_COVERED_SHARE * frames:
        study = overlaps[int(np.argmax(usable))].study
        return Verdict(study.status, study.reason, code=study.code)
    if sum(count(one, one.study.series.clipped) for one in overlaps):
        return Verdict(
            Status.POOR_FIT,
            "active_power is cut off at a limit too often to leave that out",
            code=Code.AT_LIMIT,
        )
    lacking = overlaps[0].study.series.scarcest
    return Verdict(
        Status.BAD_DATA, f"gap: gaps in {lacking} leave less than half of the window", code=Code.GAP
    )
