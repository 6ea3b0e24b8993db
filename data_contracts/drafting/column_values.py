"""What a column's values suggest: its quantity, its unit, and the per-unit bases."""

import math

import numpy as np

from data_contracts.drafting.sample import Series
from data_contracts.physics.synchrophasors import NOMINALS_HZ

_USUAL_LEVELS_KV = (
    *(0.208, 0.4, 0.48, 0.6, 0.69, 3.3, 4.16, 6.6, 10, 11, 12.47, 13.2, 13.8, 15, 20, 22, 24.9),
    *(33, 34.5, 45, 66, 69, 110, 115, 132, 138, 161, 220, 230, 275, 345, 400, 500),
)
_RATED_SPEEDS = (100, 500, 600, 750, 900, 1000, 1200, 1500, 1800, 3000, 3600, 5000, 6000)
TRANSMISSION_KV = 60
_LOW_VOLTS = (120, 208, 230, 277, 400, 480, 690)


def nominal_frequency(series: Series) -> tuple[int, str] | None:
    """The nominal frequency and the unit in which the values lie near it, if they do."""
    for nominal_hz in NOMINALS_HZ:
        for unit, factor in (("Hz", 1), ("rad/s", 2 * math.pi), ("mHz", 1000)):
            off = np.abs(series.values / (nominal_hz * factor) - 1)
            # In the second case the rest is a blackout, or a dead sensor.
            if np.mean(off < 0.08) > 0.6 or np.mean(off < 0.01) > 0.25:
                return nominal_hz, unit
    return None


def rated_speed(series: Series) -> float | None:
    """What a frequency in percent, rpm or hundredths of a Hz reads at nominal, if it is one."""
    if nominal_frequency(series) or not is_level(series):
        return None
    rated = min(_RATED_SPEEDS, key=lambda rated: abs(series.typical / rated - 1))
    return rated if abs(series.typical / rated - 1) < 0.03 else None


def is_level(series: Series) -> bool:
    """Whether it stays near a large value, as a frequency does and a deviation does not."""
    low, high = np.quantile(series.values, [0.05, 0.95])
    return bool(low > 10 and high - low < 0.04 * low)


def looks_like_frequency(series: Series) -> bool:
    nominal = nominal_frequency(series)
    spread = series.values.std() / abs(series.typical or 1)
    return nominal is not None and nominal[1] != "mHz" and 0 < spread < 0.01


def power_unit(largest: float, level_kv: float) -> str:
    if largest < 3:
        return "pu"
    return "W" if largest >= 1e4 else "MW" if level_kv >= TRANSMISSION_KV else "kW"


def voltage_unit(usual: float) -> str:
    is_low_voltage = any(abs(usual / volts - 1) < 0.06 for volts in _LOW_VOLTS)
    return "pu" if 0.75 < usual < 1.5 else "V" if is_low_voltage or usual > 800 else "kV"


def voltage_level(usual_kv: float, volts: str | None = None) -> tuple[float, str]:
    """The standard line-to-line level nearest a voltage, and whether that is line or phase."""
    factors = {"phase": math.sqrt(3), "line": 1.0}
    # Phase volts are the commoner, so they win where both fit about as well.
    distance, level_kv, found = min(
        (abs(math.log(usual_kv * factor / level_kv)) + 0.005 * (name == "line"), level_kv, name)
        for name, factor in factors.items()
        if volts in (None, name)
        for level_kv in _USUAL_LEVELS_KV
    )
    if distance < 0.12:
        return level_kv, found
    return float(f"{usual_kv * factors[volts or 'phase']:.3g}"), volts or "phase"


def power_base_mva(largest_mva: float) -> float:
    """The next round number above the largest power."""
    decade = 10.0 ** math.floor(math.log10(largest_mva))
    return float(f"{next(m for m in (1, 2, 5, 10) if m * decade >= largest_mva) * decade:.3g}")
