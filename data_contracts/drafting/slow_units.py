"""Units that only slow logs have: energy in each row, and a household's unlabelled watts."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from data_contracts.drafting.column_names import Label, owner_of
from data_contracts.drafting.draft import Candidate
from data_contracts.drafting.sample import Series
from data_contracts.physics.power import ratio_between

_ENERGY = re.compile(r"(?i)(?<![a-z])(?:([km]?)(w|var)h|energy)(?![a-z])")
# One phase of a low-voltage grid. No inverter there gives more kW than this.
_HOUSEHOLD_V, _MOST_HOUSEHOLD_KW = (90, 270), 500
# Reactive power beyond this many times the active power's peak is in another unit.
_MOST_VARS_PER_WATT = 5


def with_slow_units(candidates: Sequence[Candidate]) -> list[Candidate]:
    """One source's columns, with what their sizes together say of the powers."""
    slow = [each for each in candidates if each.series.is_slow]
    energies = [each for each in slow if _is_energy_of_row(each.series)]
    changed: dict[Candidate, Candidate] = {}
    for each in energies:
        power = _as_power(each)
        if not any(o.label.quantity == power.label.quantity for o in slow if o not in energies):
            changed[each] = power
    powers = [each for each in slow if each.label.quantity == "active_power"]
    if any(map(_is_household_voltage, slow)):
        for each in powers:
            if each.label.unit is None and each.series.largest > _MOST_HOUSEHOLD_KW:
                why = "watts, since so many kW do not fit its voltage"
                changed[each] = Candidate(each.series, replace(each.label, unit="W"), why)
    found = [changed.get(each, each) for each in slow]
    peer = next((each for each in found if each.label.quantity == "active_power"), None)
    for each in (each for each in found if each.label.quantity == "reactive_power"):
        if each.label.unit is None and peer and _counts_energy(each, peer, energies):
            why = "var-seconds in each row, by its size"
            changed[each] = Candidate(each.series.times(1 / _step_s(each.series)), each.label, why)
    return [changed.get(each, each) for each in candidates]


def _step_s(series: Series) -> float:
    return float(f"{1 / series.rate_hz:.2g}")


def _is_energy_of_row(series: Series) -> bool:
    """A meter's running total never falls."""
    return bool(_ENERGY.search(series.name) and np.mean(np.diff(series.values) < 0) > 0.05)


def _as_power(energy: Candidate) -> Candidate:
    series, step_s = energy.series, _step_s(energy.series)
    stated = next((m for m in _ENERGY.finditer(series.name) if m[2]), None)
    is_reactive = re.search(r"(?i)varh|reactive", series.name)
    quantity, unit = ("reactive_power", "var") if is_reactive else ("active_power", "W")
    # Unlabelled, it is in watt-seconds if that leaves a household's power, and else in Wh.
    is_in_seconds = not stated and series.largest / step_s > _MOST_HOUSEHOLD_KW
    prefix = {"k": "k", "m": "M"}.get(stated[1].lower(), "") if stated else ""
    why = f"the energy of each {step_s:g} s, in {prefix}{unit}{'s' if is_in_seconds else 'h'}"
    factor = (1 if is_in_seconds else 3600) / step_s
    device = tuple(word for word in energy.label.device if owner_of((word,)) or word.isdigit())
    return Candidate(series.times(factor), Label(quantity, device=device, unit=prefix + unit), why)


def _is_household_voltage(column: Candidate) -> bool:
    low, high = _HOUSEHOLD_V
    is_volts = column.label.quantity == "voltage" and column.label.unit in (None, "V")
    return is_volts and column.label.phase is None and low < column.series.typical < high


def _counts_energy(reactive: Candidate, power: Candidate, energies: Sequence[Candidate]) -> bool:
    """By its size; or by less, if the logger counts the active energy in watt-seconds too."""
    series, step_s = power.series, _step_s(reactive.series)
    ratios = (ratio_between(each.series.at(series.time_ns), series.values) for each in energies)
    has_seconds = any(ratio and abs(ratio / step_s - 1) < 0.05 for ratio in ratios)
    times = reactive.series.largest / (series.largest or np.inf)
    return (1 if has_seconds else _MOST_VARS_PER_WATT) < times < 2 * step_s
