"""A device's frequency, ROCOF and angles, in the units that make each the slope of the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from data_contracts.channels import CHANNELS
from data_contracts.drafting import column_values
from data_contracts.drafting.devices import Device
from data_contracts.drafting.draft import Candidate, ChannelDraft
from data_contracts.drafting.phasors import RADIANS, PhasorSet, likely_angle_unit
from data_contracts.drafting.settings import Ask, Justification, Question
from data_contracts.physics import rotation
from pcsindy_core.signals import FloatArray, IntArray

_WIDEST_DEVIATION_HZ = CHANNELS["frequency"].high


@dataclass(frozen=True)
class Reading:
    """One way to read a frequency column."""

    unit: str
    is_deviation: bool
    # How much is held against it: 1 if it contradicts the stated unit.
    doubt: float = 0.0

    def deviation_hz(self, values: FloatArray, nominal_hz: float) -> FloatArray:
        return _in_hz("frequency", self.unit, values, nominal_hz) - nominal_hz * (
            not self.is_deviation
        )


@dataclass
class Motion:
    """`deviation_hz` is the best knowledge of the frequency, from its column or else an angle."""

    frequency: ChannelDraft | None = None
    time_ns: IntArray | None = None
    deviation_hz: FloatArray | None = None
    rate_hz: float = 0.0


@dataclass(frozen=True)
class Angle:
    """A column of angles, or the angle of a rectangular phasor."""

    name: str
    time_ns: IntArray
    values: FloatArray
    rate_hz: float
    # Each unit that it may have, with what is held against it; and why there is only one.
    doubts: dict[str, float]
    proof: str | None = None

    @classmethod
    def of_column(cls, column: Candidate, proven_unit: str | None = None) -> "Angle":
        series, stated = column.series, column.label.unit
        unit, proof = proven_unit, "its phases lie 120° apart"
        if unit is None:
            unit, proof = rotation.angle_unit(series.values), "its unit, by its wraps"
        doubts = {each: float(stated in RADIANS and each != stated) for each in RADIANS}
        doubts = {unit: 0.0} if unit else doubts
        return cls(
            series.name, series.time_ns, series.values, series.rate_hz, doubts, unit and proof
        )

    @classmethod
    def of_phasor(cls, phasors: PhasorSet) -> "Angle | None":
        phase = phasors.phases[0]
        if phase.second is None:
            return None
        angle = cls.of_column(phase.second, phasors.proven_unit)
        if not phase.is_rectangular:
            return angle
        values = np.angle(phase.at(angle.time_ns, "rad"))
        return replace(angle, values=values, doubts={"rad": 0.0}, proof="real and imaginary parts")

    def slope_hz(self, unit: str, nominal_hz: float) -> FloatArray:
        return rotation.angle_slope_hz(self.values * RADIANS[unit], self.rate_hz, nominal_hz)

    def misfit(
        self, unit: str, time_ns: IntArray, deviation_hz: FloatArray, nominal_hz: float
    ) -> float:
        at = self.at_own_times(time_ns, deviation_hz)
        return rotation.slope_misfit(self.slope_hz(unit, nominal_hz), at, self.rate_hz)

    def at_own_times(self, time_ns: IntArray, values: FloatArray) -> FloatArray:
        return np.interp(self.time_ns - time_ns[0], time_ns - time_ns[0], values, np.nan, np.nan)


def draft_frequency(
    column: Candidate, device: Device, angles: Sequence[Angle], nominal_hz: float, ask: Ask
) -> Motion:
    series, grounds = column.series, Justification()
    readings = _readings(column, nominal_hz)
    if not readings[0].is_deviation and column_values.nominal_frequency(series):
        grounds.confirmed.append(f"its unit, by values near {series.typical:.5g}")
    witness, proven = _proven(column, readings, angles, device.columns["rocof"], nominal_hz)
    if proven:
        grounds.confirmed.append(witness)
    readings = proven or readings
    least = min(reading.doubt for reading in readings)
    likely = [each for each in readings if each.doubt < least + (0.1 if proven else 1)]
    reading = likely[0]
    if len(likely) > 1:
        question = Question(
            f"Which unit is {column.name!r} in? It is a deviation from nominal, and no angle tells",
            tuple(each.unit for each in likely),
        )
        unit = grounds.settle(question, ask)
        reading = next(each for each in likely if each.unit == unit)
    draft = ChannelDraft([column], reading.unit, grounds=grounds)
    if series.factor != 1:
        grounds.guessed.append(f"that it reads {1 / series.factor:g} at nominal frequency")
    if reading.is_deviation:
        draft.keys["deviation"] = "true"
    if not grounds.confirmed and not grounds.open and column.series.column.unit is None:
        grounds.guessed.append("its unit, from its name" if column.label.unit else "its unit")
    deviation_hz = reading.deviation_hz(series.values, nominal_hz)
    return Motion(draft, series.time_ns, deviation_hz, series.rate_hz)


def _in_hz(channel: str, unit: str, values: FloatArray, nominal_hz: float) -> FloatArray:
    size = CHANNELS[channel].accepted_units[unit]
    return values * size.factor * (nominal_hz if size.base else 1)


def _readings(column: Candidate, nominal_hz: float) -> list[Reading]:
    """Those that put the frequency near nominal."""
    series, units = column.series, list(CHANNELS["frequency"].accepted_units)
    stated = column.label.unit if column.label.unit in units else None
    near = column_values.nominal_frequency(series)
    if near and not (stated == "mHz" and near[1] != "mHz"):
        return [Reading(near[1], False)]
    low, high = np.quantile(series.values, [0.05, 0.95])
    if 0.98 < low <= high < 1.02 or (stated == "pu" and low > 0.5):
        return [Reading("pu", False)]
    if any(word in column.name.lower() for word in ("omega", "ω")):
        units.sort(key=lambda unit: unit != "rad/s")
    deviations = [
        Reading(unit, True, float(unit != stated) if stated else 0.5 * (unit == "pu"))
        for unit in units
        if _in_hz("frequency", unit, np.abs([low, high]), nominal_hz).max() < _WIDEST_DEVIATION_HZ
    ]
    is_whole = series.is_constant or (stated != "mHz" and column_values.is_level(series))
    return deviations if deviations and not is_whole else [Reading(stated or "Hz", False)]


def _proven(
    column: Candidate,
    readings: Sequence[Reading],
    angles: Sequence[Angle],
    rocofs: Sequence[Candidate],
    nominal_hz: float,
) -> tuple[str, list[Reading]]:
    """The readings that an angle or a ROCOF bears out, with its doubt added; and which did."""
    series = column.series
    as_hz = {each: each.deviation_hz(series.values, nominal_hz) for each in readings}
    for angle in angles:
        if found := [
            replace(reading, doubt=reading.doubt + doubt)
            for reading, values in as_hz.items()
            for unit, doubt in angle.doubts.items()
            if angle.misfit(unit, series.time_ns, values, nominal_hz) < rotation.MAX_SLOPE_MISFIT
        ]:
            return f"it is the slope of {angle.name!r}", found
    for rocof in rocofs:
        if found := [
            reading
            for reading, values in as_hz.items()
            if _rocof_fits(
                rocof,
                rocof.label.unit,
                Motion(None, series.time_ns, values, series.rate_hz),
                nominal_hz,
            )
        ]:
            return f"{rocof.name!r} is its slope", found
    return "", []


def _rocof_fits(rocof: Candidate, unit: str | None, motion: Motion, nominal_hz: float) -> bool:
    if unit not in CHANNELS["rocof"].accepted_units:
        return False
    if motion.time_ns is None or motion.deviation_hz is None:
        return False
    reported = _in_hz("rocof", str(unit), rocof.series.at(motion.time_ns), nominal_hz)
    slope = np.diff(motion.deviation_hz) * motion.rate_hz
    return rotation.slope_misfit(slope, reported, motion.rate_hz) < rotation.MAX_SLOPE_MISFIT


def draft_rocof(rocof: Candidate, motion: Motion, nominal_hz: float) -> ChannelDraft:
    units = sorted(CHANNELS["rocof"].accepted_units, key=lambda unit: unit != rocof.label.unit)
    proven = next((unit for unit in units if _rocof_fits(rocof, unit, motion, nominal_hz)), None)
    draft = ChannelDraft([rocof], proven or units[0])
    if rocof.series.is_constant:
        draft.left_out = f"it is always {rocof.series.typical:g}, so it is not measured"
    elif proven:
        draft.grounds.confirmed.append("it is the slope of the frequency")
    elif rocof.label.unit != draft.unit:
        draft.left_out = "nothing tells its unit"
    return draft


def angle_unit(angle: Angle, motion: Motion, nominal_hz: float) -> tuple[str | None, Justification]:
    """The unit that physics proves, or else the stated one; None if nothing tells."""
    grounds = Justification(confirmed=[angle.proof] if angle.proof else [])
    units = sorted(angle.doubts, key=lambda unit: angle.doubts[unit])
    if motion.frequency and motion.time_ns is not None and motion.deviation_hz is not None:
        for unit in units:
            misfit = angle.misfit(unit, motion.time_ns, motion.deviation_hz, nominal_hz)
            if misfit < rotation.MAX_SLOPE_MISFIT:
                grounds.confirmed.append("its slope is the frequency")
                return unit, grounds
    if len(units) == 1 or angle.doubts[units[1]] or not np.ptp(angle.values):
        return units[0], grounds
    turning = rotation.holds_nominal_rotation(angle.values, angle.rate_hz, nominal_hz)
    steps = np.abs(np.diff(angle.values))
    if (
        not turning
        and len(steps)
        and np.quantile(steps, 0.9) * angle.rate_hz > 2 * np.pi * _WIDEST_DEVIATION_HZ
    ):
        grounds.confirmed.append("in radians it would turn too fast")
        return "deg", grounds
    return None, grounds


def angle_question(column: Candidate) -> Question:
    units = sorted(RADIANS, key=lambda unit: unit != likely_angle_unit(column))
    return Question(f"Which unit is {column.name!r} in? No wrap or frequency tells", tuple(units))


def motion_of_angle(angle: Angle, unit: str, nominal_hz: float) -> Motion:
    slope_hz = angle.slope_hz(unit, nominal_hz)
    between_ns = angle.time_ns[:-1] + np.diff(angle.time_ns) // 2
    known = np.isfinite(slope_hz) & (np.diff(angle.time_ns) < 1.5e9 / angle.rate_hz)
    return (
        Motion(None, between_ns[known], slope_hz[known], angle.rate_hz) if known.any() else Motion()
    )
