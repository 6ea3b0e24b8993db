"""Each channel's noise in a window, read near the Nyquist frequency, where no law is needed."""

from math import comb

import numpy as np

from pcsindy_core.devices.base import RADIANS_PER_UNIT
from pcsindy_core.devices.law import Values
from pcsindy_core.estimators.noise_aware.verdict import NoiseLevel

CHANNELS = ("angle", "frequency", "active_power", "voltage_magnitude")
# Differences of these orders pass the top half and the top third of the band.
ORDERS = (3, 8)
# Where the two disagree by more than this, the signal still stands above the noise.
MOST_SLOPE = 1.25
FEWEST_FRAMES = 50
# The upper quartile of |x| for a unit normal x. Jumps and outliers leave it alone.
QUARTILE = 1.1503
# A rounded signal is silent between two steps, and has this noise, in steps, on the edge of one.
ROUNDING_NOISE = 0.6
# Of fewer moves, the least may be a jump of many steps.
FEWEST_MOVES = 8


def sensor_noise(deviations: Values) -> list[dict[str, NoiseLevel]]:
    """For each row of the (window, frame) signals, the levels that can be told."""
    count, frames = next(iter(deviations.values())).shape
    levels: list[dict[str, NoiseLevel]] = [{} for _ in range(count)]
    for name in (name for name in CHANNELS if name in deviations and frames >= FEWEST_FRAMES):
        values = deviations[name] / RADIANS_PER_UNIT.get(name, 1.0)
        wide, narrow = (
            _upper_quartile(np.diff(values, order)) / QUARTILE / comb(2 * order, order) ** 0.5
            for order in ORDERS
        )
        # An angle's course is mostly the ramp of an off-nominal frequency.
        ramp = np.linspace(values[:, 0], values[:, -1], frames, axis=1)
        spread = (values - ramp * (name == "angle")).std(axis=1)
        sizes, least = np.abs(np.diff(values)), np.zeros(count)
        moves = np.count_nonzero(sizes, axis=1)
        if not sizes.all():
            least = ROUNDING_NOISE * np.minimum(*(_least_move(np.diff(values, n)) for n in (1, 2)))
        # A held channel repeats its value too, but then moves by what the signal did meanwhile.
        is_held = (moves < 0.6 * frames) & (sizes.sum(axis=1) > 3 * least * moves)
        is_told = (wide <= MOST_SLOPE * narrow) & (moves >= FEWEST_MOVES) & ~is_held
        for row in np.flatnonzero(is_told).tolist():
            std = float(max(wide[row], least[row]))
            levels[row][name] = NoiseLevel(std, 1.5 * std / frames**0.5, std, float(spread[row]))
    return levels


def _least_move(differences: np.ndarray) -> np.ndarray:
    """In each row, or 0. Finer digits are the noise of arithmetic."""
    sizes = np.abs(differences)
    return np.nan_to_num(sizes.min(axis=1, where=sizes > 1e-9, initial=np.inf), posinf=0)


def _upper_quartile(values: np.ndarray) -> np.ndarray:
    place = 3 * values.shape[1] // 4
    return np.partition(np.abs(values), place, axis=1)[:, place]
