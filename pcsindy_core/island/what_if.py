"""An island with other units online, other headroom, or other settings."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

from pcsindy_core.errors import UsageError
from pcsindy_core.island.laws import RETUNE, TWO_H, UnitLaw
from pcsindy_core.island.units import Island, Unit
from pcsindy_core.results import Mode

# The least and the most of each.
SETTINGS = {"droop_percent": (0.1, 100.0), "inertia_s": (0.0, 100.0), "deadband_hz": (0.0, 5.0)}


def with_units(island: Island, online: Collection[str], offline: Collection[str]) -> Island:
    """A unit that is started gives no power. The forming units take over that of one that stops.

    They share it by their bases, and the frequency is taken to stay.
    """
    if both := sorted(set(online) & set(offline)):
        raise UsageError(f"{both[0]} cannot be both online and offline")
    units, left_mw = [], 0.0
    for unit in island.units:
        if unit.name in offline:
            left_mw += 0.0 if math.isnan(unit.power_mw) else unit.power_mw
            unit = replace(unit, mode=Mode.OFF, power_pu=0.0)
        elif unit.name in online and unit.mode in (None, Mode.OFF):
            unit = replace(unit, mode=Mode.FORMING if unit.is_forming else Mode.FOLLOWING)
            unit = replace(unit, power_pu=0.0)
        units.append(unit)
    takers = [one.is_forming and one.is_online and one.online_mva > 0 for one in units]
    total_mva = sum(one.online_mva for one, takes in zip(units, takers, strict=True) if takes)
    loaded = (
        _loaded(one, left_mw / total_mva) if takes else one
        for one, takes in zip(units, takers, strict=True)
    )
    return replace(island, units=tuple(loaded))


def with_headroom(island: Island, headroom_mw: Mapping[str, float]) -> Island:
    """By unit, how far its power can move, whichever way the step goes."""

    def changed(unit: Unit) -> Unit:
        if not 0 <= (room_mw := headroom_mw[unit.name]) < math.inf:
            raise UsageError(f"the headroom of {unit.name} is {room_mw} MW; it must be 0 or more")
        return replace(unit, limits_pu=(-room_mw / unit.online_mva, room_mw / unit.online_mva))

    units = (changed(unit) if unit.name in headroom_mw else unit for unit in island.units)
    return replace(island, units=tuple(units))


def with_settings(island: Island, settings: Mapping[str, Mapping[str, float]]) -> Island:
    """By unit, other values of `SETTINGS`. All else of its law stays as it was identified."""
    units = []
    for unit in island.units:
        for name, value in settings.get(unit.name, {}).items():
            low, high = SETTINGS[name]
            if not low <= value <= high:
                raise UsageError(f"{unit.name}: {name} is {value}; it must be {low:g} to {high:g}")
            unit = replace(unit, law=unit.law and _retuned(unit, unit.law, name, value))
        if "droop_percent" in settings.get(unit.name, {}):
            unit = replace(unit, unproven_sides=())
        units.append(unit)
    return replace(island, units=tuple(units))


def _loaded(unit: Unit, more_pu: float) -> Unit:
    low, high = unit.limits_pu
    limits_pu = min(low - more_pu, 0.0), max(high - more_pu, 0.0)
    return replace(unit, power_pu=unit.power_pu + more_pu, limits_pu=limits_pu)


def _retuned(unit: Unit, law: UnitLaw, name: str, value: float) -> UnitLaw:
    if name == "inertia_s":
        if law.has_rotor and not value:
            raise UsageError(f"{unit.name} is a machine, so its inertia_s cannot be 0")
        return replace(law, coefficients={**law.coefficients, TWO_H: 2 * value})
    if name == "deadband_hz":
        band_pu = value / law.nominal_hz
        return replace(law, curve=law.curve._replace(over_band_pu=band_pu, under_band_pu=band_pu))
    if not unit.is_forming:
        return replace(
            law, curve=law.curve._replace(over_slope=100 / value, under_slope=100 / value)
        )
    if law.stiffness_pu == math.inf:
        raise UsageError(
            f"{unit.name} restores the frequency, so its data do not show what another "
            "droop_percent would do"
        )
    gain = 100 / value / law.stiffness_pu
    return replace(
        law,
        coefficients={**law.coefficients, RETUNE: gain * law.coefficients.get(RETUNE, 1.0)},
        stiffness_pu=100 / value,
        stiffness_error_pu=gain * law.stiffness_error_pu,
    )
