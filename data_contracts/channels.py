"""Each channel, declared once. Table schemas, contracts and the data dictionary derive from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Unit:
    """One of this unit is `factor` canonical units, times or over the DER's `base` if named."""

    factor: float
    base: str | None = None


@dataclass(frozen=True)
class Channel:
    """A measured quantity. `low` and `high` bound its plausible values, in the canonical unit."""

    name: str
    unit: str
    accepted_units: Mapping[str, Unit]
    description: str
    low: float = -math.inf
    high: float = math.inf
    around_nominal: bool = False
    # A dynamic channel must be sampled fast; the others may be logged slowly or on change.
    dynamic: bool = True

    @property
    def is_angle(self) -> bool:
        return self.unit == "rad"

    def plausible_range(self, nominal_frequency_hz: float) -> tuple[float, float]:
        centre = nominal_frequency_hz if self.around_nominal else 0.0
        return centre + self.low, centre + self.high


_PER_RADIAN = 1 / (2 * math.pi)
_FREQUENCY = {
    "Hz": Unit(1),
    "mHz": Unit(1e-3),
    "rad/s": Unit(_PER_RADIAN),
    "pu": Unit(1, "frequency"),
}
_ROCOF = {
    "Hz/s": Unit(1),
    "mHz/s": Unit(1e-3),
    "rad/s^2": Unit(_PER_RADIAN),
    "pu/s": Unit(1, "frequency"),
}
_ANGLE = {"rad": Unit(1), "deg": Unit(math.pi / 180)}
_POWER = {"pu": Unit(1), "W": Unit(1, "power"), "kW": Unit(1e3, "power"), "MW": Unit(1e6, "power")}
_REACTIVE = {
    "pu": Unit(1),
    "var": Unit(1, "power"),
    "kvar": Unit(1e3, "power"),
    "Mvar": Unit(1e6, "power"),
}
_VOLTAGE = {"pu": Unit(1), "V": Unit(1, "voltage"), "kV": Unit(1e3, "voltage")}
_CURRENT = {"pu": Unit(1), "A": Unit(1, "current"), "kA": Unit(1e3, "current")}
_SHARE = {"pu": Unit(1)}
_STATUS = {"bits": Unit(1), "hex": Unit(1)}

CHANNELS: Mapping[str, Channel] = {
    channel.name: channel
    for channel in (
        Channel("frequency", "Hz", _FREQUENCY, "Frequency", -5, 5, around_nominal=True),
        Channel("rocof", "Hz/s", _ROCOF, "Rate of change of frequency", -1000, 1000),
        Channel("angle", "rad", _ANGLE, "Angle against the nominal rotation"),
        Channel("active_power", "pu", _POWER, "Active power, positive out of the converter", -5, 5),
        Channel("reactive_power", "pu", _REACTIVE, "Reactive power, positive when injected", -5, 5),
        Channel("power_setpoint", "pu", _POWER, "Active-power setpoint", -5, 5, dynamic=False),
        Channel("v_q", "pu", _VOLTAGE, "q-axis voltage in the PLL's frame", -1.5, 1.5),
        Channel("voltage_magnitude", "pu", _VOLTAGE, "Terminal voltage magnitude", 0.1, 2),
        Channel("voltage_angle", "rad", _ANGLE, "Terminal voltage angle"),
        Channel("current_magnitude", "pu", _CURRENT, "Output current magnitude", 0, 10),
        Channel("current_angle", "rad", _ANGLE, "Output current angle"),
        Channel("status", "bits", _STATUS, "C37.118 STAT word", 0, 0xFFFF, dynamic=False),
        Channel("in_service", "pu", _SHARE, "Share of the rating online", 0, 1, dynamic=False),
    )
}

# Channels that jump between values, and are never interpolated.
STATES = ("status", "in_service")

# Channels that three phases give by their mean.
PHASE_MEANS = ("frequency", "rocof")

# Magnitude channel -> the angle channel of the same phasor.
PHASORS = {"voltage_magnitude": "voltage_angle", "current_magnitude": "current_angle"}

_UNIT_SPELLINGS = {
    "pu": ("p.u.", "p.u", "perunit", "per-unit"),
    "Hz": ("hertz",),
    "Hz/s": ("hz/sec", "hzps", "hertzpersecond", "hzpersecond"),
    "rad/s": (
        "rad/sec",
        "rads/s",
        "radians/s",
        "radians/second",
        "radianspersecond",
        "radpersecond",
    ),
    "rad/s^2": ("rad/s2", "rad/s²", "rad/s/s"),
    "rad": ("rads", "radian", "radians"),
    "deg": ("degs", "degree", "degrees", "grad", "°"),
    "W": ("watt", "watts"),
    "kW": ("kilowatt", "kilowatts"),
    "MW": ("megawatt", "megawatts"),
    "var": ("vars",),
    "kvar": ("kvars", "kilovar", "kilovars"),
    "Mvar": ("mvars", "megavar", "megavars"),
    "mHz": ("millihertz",),
    "kV": ("kilovolt", "kilovolts"),
    "kA": ("kiloamp", "kiloamps", "kiloampere", "kiloamperes"),
    "V": ("volt", "volts", "vrms"),
    "A": ("amp", "amps", "ampere", "amperes", "arms"),
}
_UNITS_BY_SPELLING = {
    spelling: unit
    for channel in CHANNELS.values()
    for unit in channel.accepted_units
    for spelling in (unit.lower(), *_UNIT_SPELLINGS.get(unit, ()))
}


def standard_unit(text: str) -> str | None:
    """Our spelling of a unit as people and files write it, or None if it is not one we know."""
    text = text.replace(" ", "")
    if text in ("mW", "MHz"):  # Ignoring case would be wrong by nine orders of magnitude.
        return None
    return _UNITS_BY_SPELLING.get(text.lower())
