"""From a file's columns to a DER's channels, in Hz, Hz/s, rad and pu."""

import math
from collections.abc import Mapping

import numpy as np

from data_contracts import limits
from data_contracts.channels import CHANNELS, PHASE_MEANS, PHASORS
from data_contracts.errors import ArchiveError
from data_contracts.fleet import ChannelSpec, DerSpec, as_list
from data_contracts.formats.base import Column, ReadLog, Rows
from data_contracts.physics import phases as three
from data_contracts.physics.power import POWERS
from data_contracts.physics.power import with_power as with_power
from data_contracts.physics.rotation import angle_unit, holds_nominal_rotation, wrap
from pcsindy_core.signals import NS_PER_S, ComplexArray, FloatArray

_ROOT_3 = math.sqrt(3)
# The bases of the quantities that instrument transformers scale.
_TRANSFORMED = ("power", "voltage", "current")
# Smaller phasors are those of a dead bus or an idle unit, and may be anything.
_LEAST_VOLTAGE_PU, _LEAST_CURRENT_PU = 0.1, 0.05
# A healthy voltage over the line-to-line base.
_VOLTS_BANDS = {"line": (0.8, 1.25), "phase": (0.8 / _ROOT_3, 1.25 / _ROOT_3)}


class Converter:
    """Converts one file's rows for one DER, and keeps to what the first rows have shown."""

    def __init__(
        self, der: DerSpec, specs: Mapping[str, ChannelSpec], nominal_hz: float, log: ReadLog
    ) -> None:
        self._der, self._specs, self._nominal_hz, self._log = der, specs, nominal_hz, log
        self._volts: str | None = None
        self._has_deviations = False
        self._checked_phasors: set[str] = set()

    def convert(self, rows: Rows, rate_hz: float) -> dict[str, FloatArray]:
        """The channels whose columns are all among the rows."""
        specs = {
            name: spec
            for name, spec in self._specs.items()
            if all(column in rows.values for column in spec.columns)
        }
        parts = {name: self._in_base_units(name, spec, rows) for name, spec in specs.items()}
        channels = {name: values[0] for name, values in parts.items() if len(values) == 1}
        channels |= {n: np.sum(parts[n], axis=0) for n in POWERS if len(parts.get(n, ())) == 3}
        channels |= {n: _mean(parts[n]) for n in PHASE_MEANS if len(parts.get(n, ())) == 3}
        for size, angle in PHASORS.items():
            if size in specs and (phases := _phases(specs[size], parts[size], parts.get(angle))):
                phasor = self._positive_sequence(size, phases)
                channels[size], channels[angle] = np.abs(phasor), np.angle(phasor)
            elif size in self._specs and (self._specs[size].scale or 1) < 0:
                # A magnitude has no sign: the phasor is turned instead.
                channels |= {n: -v for n, v in channels.items() if n == size}
                channels |= {n: v + np.pi for n, v in channels.items() if n == angle}
            if angle in channels and size in self._specs and self._specs[size].shift_deg:
                channels[angle] = channels[angle] + math.radians(self._specs[size].shift_deg or 0)
        for name in ("voltage_magnitude", "v_q"):
            if name in channels and specs[name].unit != "pu":
                channels[name] = channels[name] * self._per_volt(name, channels[name])
        if "frequency" in channels:
            channels["frequency"] = self._absolute(channels["frequency"], specs["frequency"])
        for name in channels:
            if CHANNELS[name].is_angle:
                channels[name] = self._against_nominal(channels[name], rows, rate_hz)
        return channels

    def _in_base_units(self, name: str, spec: ChannelSpec, rows: Rows) -> list[FloatArray]:
        unit = CHANNELS[name].accepted_units[str(spec.unit)]
        watts = 1e6 * (self._der.base_power_mva or math.nan)
        volts = 1e3 * (self._der.base_voltage_kv or math.nan)
        bases = {
            None: 1.0,
            "frequency": 1 / self._nominal_hz,
            "power": watts,
            "voltage": volts,
            "current": watts / (_ROOT_3 * volts),
        }
        factor = unit.factor * (spec.scale or 1.0) / bases[unit.base]
        parts = []
        for label in spec.columns:
            column, values = rows.columns[label], rows.values[label]
            ratio = 1 / column.stated_scale
            if column.has_units_in_cells:
                ratio = self._from_cells(name, spec, column)
            elif spec.scale in (None, 1, -1):  # any other scale overrules the file
                self._check_unit(name, spec, column.unit, label, values)
                ratio = column.to_primary if unit.base in _TRANSFORMED else 1.0
                self._log.count("secondary_values_made_primary", len(values) * (ratio != 1))
            parts.append(values if factor * ratio == 1 else values * (factor * ratio))
        return parts

    def _from_cells(self, name: str, spec: ChannelSpec, column: Column) -> float:
        """The factor from the unit that a column's cells state to the fleet file's."""
        units = CHANNELS[name].accepted_units
        stated, wanted = units.get(str(column.unit)), units[str(spec.unit)]
        if stated is None or stated.base != wanted.base:
            raise ArchiveError(
                f"the cells of column {column.name!r} are in {column.unit}, but "
                f"channels.{name}.unit of DER {self._der.name!r} is {spec.unit}; correct the unit"
            )
        return stated.factor / wanted.factor

    def _check_unit(
        self, name: str, spec: ChannelSpec, declared: str | None, column: str, values: FloatArray
    ) -> None:
        key = f"channels.{name}.unit of DER {self._der.name!r}"
        if declared in CHANNELS[name].accepted_units and declared != spec.unit and name != "status":
            raise ArchiveError(
                f"the file gives column {column!r} in {declared}, but {key} is {spec.unit}; "
                "correct the unit"
            )
        if CHANNELS[name].is_angle and (shown := angle_unit(values)) not in (None, spec.unit):
            words = {"deg": "360, so it is in degrees", "rad": "2π, so it is in radians"}
            raise ArchiveError(
                f"column {column!r} wraps by {words[str(shown)]}, but {key} is {spec.unit}; "
                f"set it to {shown}"
            )

    def _positive_sequence(self, name: str, phases: list[ComplexArray]) -> ComplexArray:
        if len(phases) == 1:
            return phases[0]
        # Only the first rows are judged: a later fault on one phase is an event, not a mistake.
        first = [phase[:: len(phase) // 2000 + 1] for phase in phases]
        if name not in self._checked_phasors and (fault := self._phase_fault(name, first)):
            what = name.removesuffix("_magnitude")
            raise ArchiveError(
                f"the three {what}s of DER {self._der.name!r} do not turn in the order A, B, C; "
                f"in channels.{name} and {PHASORS[name]}, {fault}"
            )
        self._checked_phasors.add(name)
        return three.positive_sequence(phases)

    def _phase_fault(self, name: str, phases: list[ComplexArray]) -> str | None:
        is_voltage = name == "voltage_magnitude"
        least = _LEAST_VOLTAGE_PU if is_voltage else _LEAST_CURRENT_PU
        sizes = np.abs(phases).max(axis=0)
        if np.mean(sizes > least) < 0.5:
            return None
        phases = [phase[sizes > least] for phase in phases]
        if three.are_reversed(phases):
            return "swap the last two columns"
        if (index := three.neutral_among(phases)) is not None:
            column = self._specs[name].columns[index]
            return f"{column!r} is nearly zero, so it is the neutral or a dead phase"
        if is_voltage and not three.are_balanced(phases):
            return "check the angles' unit, and that each column is another phase"
        return None

    def _per_volt(self, name: str, over_line_base: FloatArray) -> float:
        """√3 for phase-to-neutral volts, and 1 for line-to-line."""
        volts = self._specs[name].volts or self._volts
        key = f"channels.{name}.volts of DER {self._der.name!r}"
        if name == "v_q" and volts is None:
            raise ArchiveError(
                f"v_q in {self._specs[name].unit} is ambiguous: it could be line or phase volts; "
                f"set {key} to line or phase (with scale: 0.70711 for peak values)"
            )
        live = over_line_base[over_line_base > 1e-5]
        if volts is None and len(live) > 0.05 * len(over_line_base):
            usual = float(np.quantile(live[:: len(live) // 2000 + 1], 0.9))
            volts = next(
                (n for n, (low, high) in _VOLTS_BANDS.items() if low <= usual <= high), None
            )
            if volts is None:
                raise ArchiveError(
                    f"the voltage is {usual:.3g} times base_voltage_kv, which fits neither line "
                    f"nor phase volts; correct the base or the unit, or set {key} to line or phase"
                )
        self._volts = volts if name == "voltage_magnitude" else self._volts
        return _ROOT_3 if volts == "phase" else 1.0

    def _absolute(self, frequency_hz: FloatArray, spec: ChannelSpec) -> FloatArray:
        is_deviation = spec.deviation
        if is_deviation is None:
            is_deviation = _are_deviations(frequency_hz, self._nominal_hz, self._has_deviations)
            self._has_deviations |= is_deviation
            self._log.count("frequencies_read_as_deviations", len(frequency_hz) * is_deviation)
        return frequency_hz + self._nominal_hz if is_deviation else frequency_hz

    def _against_nominal(self, angle: FloatArray, rows: Rows, rate_hz: float) -> FloatArray:
        """Take the nominal rotation out of an angle that was logged with it, as θ = ω₀t + δ."""
        # A slow log's own stamps are too uneven to show the rotation.
        is_slow = rate_hz < limits.FAST_RATE_HZ
        if is_slow or not holds_nominal_rotation(angle, rate_hz, self._nominal_hz):
            return angle
        self._log.count("angles_freed_of_nominal_rotation", len(angle))
        seconds, within_ns = np.divmod(rows.stamps_ns, NS_PER_S)
        turns = seconds * (self._nominal_hz % 1) % 1 + within_ns * (self._nominal_hz / NS_PER_S)
        return wrap(angle - 2 * np.pi * turns)


def _mean(phases: list[FloatArray]) -> FloatArray:
    """Of the phases that have a value."""
    known = np.isfinite(phases).sum(axis=0)
    return np.nansum(phases, axis=0) / np.where(known, known, np.nan)


def _are_deviations(frequency_hz: FloatArray, nominal_hz: float, were_before: bool) -> bool:
    few = frequency_hz[:: len(frequency_hz) // 500 + 1]
    few = few[~np.isnan(few)]
    # One value throughout is a dead PMU, and a genset's meter reads zero while it stands.
    is_small = np.abs(few[few != 0]) < CHANNELS["frequency"].high
    if not len(is_small) or is_small.mean() < 0.95 or not np.ptp(few):
        return False
    # A frequency in a wrong unit stays within a few percent of 1, or of a thousandth of nominal.
    low, high = np.quantile(few, [0.05, 0.95])
    is_whole = any(0.97 < low / at <= high / at < 1.03 for at in (1, nominal_hz / 1000))
    return were_before or not is_whole


def _phases(
    spec: ChannelSpec, parts: list[FloatArray], angles: list[FloatArray] | None
) -> list[ComplexArray]:
    """Each phase's phasor; none if the columns are a magnitude and an angle already."""
    count = len(as_list(spec.column))
    if spec.imaginary:
        return [x + 1j * y for x, y in zip(parts[:count], parts[count:], strict=True)]
    if count == 3 and angles:
        return [size * np.exp(1j * angle) for size, angle in zip(parts, angles, strict=True)]
    return []
