"""A device's voltage and current, and the power that they give."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from itertools import product

import numpy as np

from data_contracts.archive.waveforms import part_of
from data_contracts.channels import CHANNELS, PHASORS
from data_contracts.drafting import column_values
from data_contracts.drafting.column_names import Label
from data_contracts.drafting.draft import Candidate, ChannelDraft, Channels
from data_contracts.drafting.phasors import RADIANS, PhasorSet
from data_contracts.drafting.settings import Justification
from data_contracts.drafting.vocabulary import LINE_PAIRS, PHASE_SETS
from data_contracts.physics.power import ratio_between
from data_contracts.physics.ratings import HIGHEST_V
from pcsindy_core.signals import ComplexArray, IntArray

ROOT_3 = math.sqrt(3)
# Stands in where amperes need a voltage base, and the voltage is in pu.
USUAL_LEVEL_KV = 0.4
_LINE_LEADS_PHASE_DEG = 30
_HIGHEST_PHASE_KV = 0.37


@dataclass(frozen=True)
class Meter:
    """A voltage or current, read in `unit`, with its angles in `angle_unit`."""

    phasors: PhasorSet
    unit: str
    angle_unit: str
    angle_grounds: Justification
    # Turns it to stand for the same phase as the other phasor.
    shift_deg: float = 0.0
    # For a voltage: the line-to-line level, and whether its values are line or phase volts.
    level_kv: float = USUAL_LEVEL_KV
    volts: str | None = None

    @property
    def channel(self) -> str:
        return f"{self.phasors.quantity}_magnitude"

    @property
    def is_stated(self) -> bool:
        return self.phasors.label.unit == self.unit

    def at(self, time_ns: IntArray) -> ComplexArray:
        """A voltage in pu; a current in pu or amperes."""
        factor = CHANNELS[self.channel].accepted_units[self.unit].factor
        if self.volts:
            factor *= (ROOT_3 if self.volts == "phase" else 1) / (1e3 * self.level_kv)
        turn = np.exp(1j * math.radians(self.shift_deg))
        return self.phasors.at(time_ns, self.angle_unit) * factor * turn


def read_voltage(
    phasors: PhasorSet,
    angle_unit: str,
    angle_grounds: Justification,
    unit: str | None = None,
    volts: str | None = None,
) -> Meter:
    """In the unit and volts given, or else the likeliest."""
    usual = float(np.nanquantile(phasors.size(), 0.75))
    units, stated = CHANNELS["voltage_magnitude"].accepted_units, phasors.label.unit
    if unit is None and stated in units:
        unit = stated if usual * units[str(stated)].factor < HIGHEST_V else "V"
    unit = unit or column_values.voltage_unit(usual)
    is_line = phasors.label.phase in LINE_PAIRS
    meter = Meter(phasors, unit, angle_unit, angle_grounds, -_LINE_LEADS_PHASE_DEG * is_line)
    if unit == "pu":
        return meter
    usual_kv = usual * units[unit].factor / 1e3 or USUAL_LEVEL_KV
    level_kv, volts = level_of(phasors, usual_kv, "line" if is_line else volts)
    return replace(meter, level_kv=level_kv, volts=volts)


def level_of(phasors: PhasorSet, usual_kv: float, volts: str | None = None) -> tuple[float, str]:
    """As `voltage_level`. SCADA gives line volts, so 400 V there is no phase of 690 V."""
    is_line = phasors.candidates[0].series.is_slow and usual_kv > _HIGHEST_PHASE_KV
    return column_values.voltage_level(usual_kv, volts or ("line" if is_line else None))


def read_current(
    phasors: PhasorSet, voltage: Meter, angle_unit: str, angle_grounds: Justification
) -> Meter:
    unit = phasors.label.unit
    if unit not in CHANNELS["current_magnitude"].accepted_units:
        is_small = np.nanmax(phasors.size()) < CHANNELS["current_magnitude"].high
        unit = "pu" if voltage.unit == "pu" and is_small else "A"
    first = voltage.phasors.tags[0]
    if first and first in phasors.tags:
        phasors = phasors.turned(phasors.tags.index(first))
    elif len(phasors.phases) == 3:
        turns = map(phasors.turned, range(3))
        phasors = max(turns, key=lambda turned: _likeness(turned, voltage.phasors))
    return Meter(
        phasors, str(unit), angle_unit, angle_grounds, _between_phases_deg(first, phasors.tags[0])
    )


def _likeness(one: PhasorSet, other: PhasorSet) -> float:
    """Of their names, phase by phase: letters that we do not know still pair them."""
    pairs = zip(one.phases, other.phases, strict=False)
    return sum(SequenceMatcher(None, a.some.name, b.some.name).ratio() for a, b in pairs)


def _between_phases_deg(voltage_tag: str | None, current_tag: str | None) -> float:
    if str(current_tag).isdigit():  # as likely a channel's number as a phase's
        return 0.0
    for tags in PHASE_SETS:
        if voltage_tag in tags and current_tag in tags:
            return 120.0 * (tags.index(str(current_tag)) - tags.index(str(voltage_tag)))
    return 0.0


def apparent_power(voltage: Meter, current: Meter, time_ns: IntArray) -> ComplexArray:
    """In pu if the current is, or else in VA."""
    factor = 1.0 if current.unit == "pu" else ROOT_3 * 1e3 * voltage.level_kv
    return factor * voltage.at(time_ns) * current.at(time_ns).conj()


def angle_unit_by_power(
    voltage: PhasorSet, currents: Sequence[PhasorSet], powers: Sequence[Candidate]
) -> str | None:
    """The only unit in which the phasors give one of these powers, if there is just one."""
    time_ns = voltage.time_ns
    fitting = {
        unit
        for unit, current, power in product(RADIANS, currents[:4], powers[:4])
        for apparent in [voltage.at(time_ns, unit) * current.at(time_ns, unit).conj()]
        if ratio_between(power.series.at(time_ns), apparent.real)
    }
    return fitting.pop() if len(fitting) == 1 else None


def frequency_of_waveforms(voltage: Meter) -> Channels:
    """Nothing, unless the voltage's phasors come from waveforms."""
    columns = [
        Candidate(
            replace(series, column=part_of(waveform, "frequency"), factor=1.0), Label("frequency")
        )
        for series in (phase.some.series for phase in voltage.phasors.phases)
        if (waveform := series.column.waveform)
    ]
    grounds = Justification(confirmed=["it comes from the voltage's waveforms"])
    return {"frequency": ChannelDraft(columns, "Hz", grounds=grounds)} if columns else {}


def meter_channels(meter: Meter, proof: str | None = None) -> Channels:
    """`proof` is what bears out its unit."""
    phases = meter.phasors.phases
    firsts = [phase.first for phase in phases if phase.first]
    seconds = [phase.second for phase in phases if phase.second]
    size = ChannelDraft(firsts, meter.unit)
    if len(phases) == 3 and meter.phasors.proven_unit:
        size.grounds.confirmed.append("three phases, 120° apart")
    if proof:
        size.grounds.confirmed.append(proof)
    elif not meter.is_stated:
        size.grounds.guessed.append("its unit, from its size")
    if meter.volts:
        size.keys["volts"] = meter.volts
        size.grounds.guessed += ["line or phase volts"] * (not proof)
    if meter.shift_deg and seconds:
        size.keys["shift_deg"] = meter.shift_deg
    if phases[0].is_rectangular:
        size.imaginary = seconds
        return {meter.channel: size}
    angle = ChannelDraft(seconds, meter.angle_unit, grounds=meter.angle_grounds)
    both = {meter.channel: size, PHASORS[meter.channel]: angle}
    return {name: draft for name, draft in both.items() if draft.columns}
