"""A window's verdict under the law of the segment around it.

The law's shape is borrowed. The window's own data say how far its gain differs.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcsindy_core.assessment.frames import FREQUENCY, POWER
from pcsindy_core.assessment.means import STEP_S
from pcsindy_core.assessment.modes import MODE, MODES
from pcsindy_core.assessment.relations.base import Reading
from pcsindy_core.assessment.relations.outer_loop import has_slow_lag
from pcsindy_core.assessment.segment_statistics import Examined
from pcsindy_core.devices.base import Device
from pcsindy_core.devices.gfm import CUTOFF, DROOP
from pcsindy_core.estimators.field.law import BAND
from pcsindy_core.estimators.field.proof import Measure
from pcsindy_core.estimators.noise_aware.verdict import (
    USEFUL_ERROR,
    Estimate,
    Verdict,
    advice,
    offset_notes,
)
from pcsindy_core.reasons import Code
from pcsindy_core.results import Mode, Status
from pcsindy_core.signals import NS_PER_S, BoolArray, FloatArray

# A window's own fit is kept while it lies within this many of its errors of the segment's.
AGREEING_SIGMAS, CHANCE_SIGMAS = 3.5, 1.5
# A slow law that explains this much of a segment needs only more segments.
LEAST_EXPLAINED_SHARE = 0.9
FEWEST_ROWS, OWN_SIGMAS = 4, 2.5
_CONTRADICTED = {Code.NO_LAW, Code.NO_RESPONSE, Code.WRONG_SIGN, Code.UNPHYSICAL}
_IDLE = {
    Mode.OFF: (Code.OFF, "the unit gives no power"),
    Mode.AT_LIMIT: (Code.AT_LIMIT, "the unit's power is at a limit"),
}


class Borrowed(NamedTuple):
    verdict: Verdict
    # Whether the window may be fitted alone, and the settings that such a fit must agree with.
    may_stand_alone: bool = False
    settings: Mapping[str, Measure] = {}


class SegmentWindows:
    def __init__(self, device: Device, segment: Examined) -> None:
        self.device, self.segment, self.means = device, segment, segment.statistics.means

    def borrow(self, start_ns: int, end_ns: int) -> Borrowed:
        means = self.means
        first = min(means.place_of(start_ns), len(means) - 1)
        own = slice(first, max(means.place_of(end_ns), first + 1))
        mode = MODES[int(np.bincount(means.values[MODE][own].astype(int)).argmax())]
        if mode in _IDLE:
            borrowed = Borrowed(Verdict(Status.UNEXCITED, _IDLE[mode][1], code=_IDLE[mode][0]))
        elif mode is Mode.FOLLOWING and not self.device.follows_grid:
            text = f"it follows the grid; if it should be forming it, {self.device.wiring_hint}"
            borrowed = Borrowed(Verdict(Status.UNEXCITED, text, code=Code.OTHER_MODE))
        elif mode is Mode.FOLLOWING:
            borrowed = _pooled_only("grid support is")
        elif self.segment.reading is None:
            borrowed = _pooled_only("its settings are")
        elif (lacking := self._lacking(own)) is not None:
            text = f"gap: {lacking} is missing, or stands still, in more than half of the window"
            borrowed = Borrowed(Verdict(Status.BAD_DATA, text, code=Code.GAP))
        else:
            borrowed = self._forming(self.segment.reading, start_ns / NS_PER_S, end_ns / NS_PER_S)
        return borrowed._replace(verdict=replace(borrowed.verdict, mode=mode))

    @cached_property
    def may_stand_alone(self) -> bool:
        """Whether its windows may be fitted alone."""
        device, reading = self.device, self.segment.reading
        is_controller = device.der.measured_at != "terminal" and not device.has_rotor
        if not (reading and is_controller and self.means.step_s <= STEP_S):
            return False
        # A window's own fit leaves out the moments at which a limit acts or the setpoint jumps.
        if reading.is_beyond_library or (reading.dynamics and reading.dynamics.is_plain):
            return True
        # Probing tests the law over the whole band, so a window then needs no help.
        return DROOP not in reading.settings and (
            self.segment.is_probed
            or reading.reasons[DROOP].code in (Code.TOO_SHORT, Code.TOO_QUIET)
        )

    def _lacking(self, own: slice) -> str | None:
        values, count = self.means.values, own.stop - own.start
        gaps = {name: np.count_nonzero(np.isnan(values[name][own])) for name in (POWER, FREQUENCY)}
        name = max(gaps, key=gaps.__getitem__)
        return name if 2 * gaps[name] > count >= FEWEST_ROWS else None

    def _forming(self, reading: Reading, from_s: float, until_s: float) -> Borrowed:
        device, dynamics, is_alone = self.device, reading.dynamics, self.may_stand_alone
        droop = reading.settings.get(DROOP)
        if droop is None:
            why = reading.reasons[DROOP]
            needs_pool = why.code in (Code.TOO_SHORT, Code.SLOW_RESPONSE, Code.OTHER_MODE)
            if why.code is Code.NOT_PREDICTED and reading.proof and self._outlasts_segment(reading):
                needs_pool = reading.proof.explained_share > LEAST_EXPLAINED_SHARE
            if needs_pool and not is_alone:
                return _pooled_only("the droop is")
            status = Status.POOR_FIT if why.code in _CONTRADICTED else Status.UNEXCITED
            return Borrowed(Verdict.refusal(status, why), is_alone)
        gain, error, notes = self._own_gain(reading, from_s, until_s)
        if not droop.value or gain is None or self._outlasts_segment(reading):
            return _pooled_only("the droop is")
        names = [name for name in device.main_names if name in reading.settings]
        given = {}
        for name in names:
            # A greater gain is a smaller droop and a greater inertia, at the same cut-off.
            exponent, one = {DROOP: -1, CUTOFF: 0}.get(name, 1), reading.settings[name]
            value = one.value * gain**exponent
            given[name] = Estimate(
                value, value * math.hypot(error * exponent, one.error / one.value)
            )
        if given[DROOP].relative_error > USEFUL_ERROR:
            text = advice(given[DROOP].relative_error, until_s - from_s)
            return Borrowed(Verdict(Status.UNEXCITED, text, code=Code.TOO_QUIET), is_alone)
        given = {name: one for name, one in given.items() if one.relative_error < USEFUL_ERROR}
        for name, (source, factor) in device.restatements.items():
            given[name] = Estimate(factor * given[source].value, factor * given[source].std_error)
        offsets = (
            {n: Estimate(one.value, one.error) for n, one in dynamics.clock_offsets.items()}
            if dynamics
            else {}
        )
        notes = [
            f"the law and the settings of the minutes around it explain the data ({reading.law})",
            *notes,
            *offset_notes(offsets),
        ]
        for name in (one.name for one in device.parameters if one.name not in given):
            why_not = (
                reading.reasons[name].text
                if name in reading.reasons
                else "it is assessed over many windows"
            )
            notes.append(f"{name} left out: {why_not}")
        verdict = Verdict(
            Status.OK,
            "; ".join([*notes, *reading.hints]),
            {**given, **offsets},
            code=Code.SEGMENT_LEVEL,
        )
        around = {name: reading.settings[name] for name in names}
        around[DROOP] = Measure(given[DROOP].value, given[DROOP].std_error)
        return Borrowed(verdict, is_alone, around)

    def _outlasts_segment(self, reading: Reading) -> bool:
        proof = reading.proof
        return bool(self.device.has_rotor and proof and has_slow_lag(proof.unknowns))

    def _own_gain(
        self, reading: Reading, from_s: float, until_s: float
    ) -> tuple[float | None, float, list[str]]:
        """The window's gain over the segment's, its relative error, and what happened in it."""
        if reading.proof is None:
            return 1.0, 0.0, []
        fit, trace = reading.proof.fit, reading.proof.fit.trace
        own = slice(*np.searchsorted(self._times_s, (from_s - 1e-3, until_s - 1e-3)))
        signal, residual = self._signal[own], fit.whitened_residual[own]
        if len(signal) < FEWEST_ROWS or (
            BAND in fit.unknowns and not np.any(fit.drive[trace.rows[own]])
        ):
            return None, np.inf, []
        energy = float(signal @ signal) + 1e-12
        change = float(residual @ signal) / energy
        left = residual - change * signal
        loudness = max(float(left @ left) / len(left), 1)
        is_move, notes = self._is_move[own], []
        if is_move.any() and not fit.disturbance.period_s:
            place = np.argmax(np.abs(np.gradient(fit.residual))[own] * is_move)
            notes = [f"unrecorded setpoint step at {self._times_s[own][place] - from_s:.0f} s"]
        # A difference that chance explains would only add noise to the segment's value.
        variance = loudness / energy
        change *= max(1 - (OWN_SIGMAS**2 * variance / (change**2 + 1e-300)) ** 2, 0)
        return max(1 + change, 0.1), math.sqrt(variance), notes

    @cached_property
    def _is_move(self) -> BoolArray:
        """The rows amid a jump of the setpoint."""
        assert self.segment.reading and self.segment.reading.proof
        fit = self.segment.reading.proof.fit
        is_free = fit.disturbance.is_free.copy()
        is_free[fit.trace.run_starts] = False
        return is_free & np.roll(is_free, 1) & np.roll(is_free, -1)

    @cached_property
    def _times_s(self) -> FloatArray:
        assert self.segment.reading and self.segment.reading.proof
        trace = self.segment.reading.proof.fit.trace
        return trace.times[trace.rows] * trace.step_s

    @cached_property
    def _signal(self) -> FloatArray:
        """The whitened response to the frequency."""
        assert self.segment.reading and self.segment.reading.proof
        fit = self.segment.reading.proof.fit
        own = [
            fit.unknowns[name] * (name.partition(" through ")[0] not in fit.trace.covariates)
            for name in fit.law.gains
        ]
        return fit.whiten(np.array(own) @ fit.columns)


def _pooled_only(subject: str) -> Borrowed:
    text = f"{subject} assessed over many windows"
    return Borrowed(Verdict(Status.OK, text, code=Code.POOLED_ONLY))


def better_of(own: Verdict, borrowed: Borrowed) -> Verdict:
    """A window's own fit uses every reading, and so is preferred while the segment bears it out."""
    if own.status != Status.OK:
        return borrowed.verdict if borrowed.settings else replace(own, mode=borrowed.verdict.mode)
    parameters = dict(own.parameters)
    for name in parameters.keys() & borrowed.settings.keys():
        one, around = parameters[name], borrowed.settings[name]
        apart = abs(one.value - around.value)
        if name != DROOP:
            # The segment's value is the sharper, unless the setting has changed within it. What
            # biases the segment biases its windows too.
            excess = np.clip(apart / one.std_error - CHANCE_SIGMAS, 0, AGREEING_SIGMAS)
            error = math.hypot(one.std_error, excess * one.std_error, around.systematic_error)
            parameters[name] = replace(one, std_error=error)
        elif apart > AGREEING_SIGMAS * math.hypot(one.std_error, around.error):
            return borrowed.verdict
    return replace(own, parameters=parameters, mode=borrowed.verdict.mode)
