"""Whether the measured units are all that take up a step of load.

If they are, their powers add up to the load, which stays level after an appliance has switched. A
unit that is not measured, or a tie to a grid, takes a share that changes over the next seconds, and
so the sum changes too. An unmeasured unit that responds just as the others do leaves no trace.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from pcsindy_core.assessment.frames import IN_SERVICE, POWER
from pcsindy_core.assessment.means import STEP_S, Means
from pcsindy_core.assessment.modes import is_in
from pcsindy_core.estimators.noise_aware.repair import MAD_TO_SIGMA
from pcsindy_core.island.units import Unit
from pcsindy_core.results import Mode
from pcsindy_core.signals import FloatArray

# Beyond this many standard deviations, a change of the sum is a switching and no wander.
SWITCHING_SIGMAS = 5.0
# The means that are followed after each. Later, the load's own wander prevails.
FOLLOWED = round(3.0 / STEP_S)
# On, and as many off.
FEWEST_SWITCHINGS = 5
SURE_SIGMAS = 4.0
# A load's own response to frequency and voltage may move the sum by this share of a step.
LOAD_SHARE = 0.06


class Balance(NamedTuple):
    """`unmeasured` is the evidence in words, or empty. `is_checked` needs enough switchings."""

    unmeasured: str = ""
    is_checked: bool = False


def check_balance(recent: Mapping[str, Means], units: Collection[Unit], time_ns: int) -> Balance:
    """From each unit's means before that time. Slow logs cannot show it."""
    total_mw = _total_mw(recent, units, time_ns)
    if np.isfinite(changes := np.diff(total_mw)).sum() < 4 * FOLLOWED:
        return Balance()
    noise = MAD_TO_SIGMA * float(np.nanmedian(np.abs(changes))) + 1e-12
    # A switching falls within one mean, so it spans two changes.
    spans = np.nan_to_num(np.abs(changes[1:] + changes[:-1]))
    is_large = spans > SWITCHING_SIGMAS * MAD_TO_SIGMA * np.median(spans[spans > 0].tolist() or 0)
    places = np.flatnonzero(is_large & (spans == maximum_filter1d(spans, 2 * FOLLOWED + 1)))
    places = places[(places > 0) & (places < len(changes) - FOLLOWED - 3)]
    places += np.abs(changes[places + 1]) > np.abs(changes[places])
    sizes = total_mw[places + 2] - total_mw[places - 1]
    later = changes[places[:, None] + 2 + np.arange(FOLLOWED)]
    is_whole = np.isfinite(sizes + later.sum(axis=1))
    sides = [is_whole & (sign * sizes > 0) for sign in (1, -1)]
    if min(side.sum() for side in sides) < FEWEST_SWITCHINGS:
        return Balance()
    # A motor's inrush bends only a start, so the same course must follow both ways.
    (on, on_error), (off, off_error) = (_course(sizes[one], later[one], noise) for one in sides)
    sigmas = np.sum(on / on_error * off / off_error) / np.sqrt(FOLLOWED)
    moved = float(np.ptp(np.append(0, np.cumsum(on + off) / 2)))
    if sigmas < SURE_SIGMAS or moved < LOAD_SHARE:
        return Balance(is_checked=True)
    text = (
        f"after {is_whole.sum()} steps of load, the measured units' total went on to move by "
        f"{moved:.0%} of the step, as when another unit or a grid takes a share"
    )
    return Balance(text, True)


def _course(sizes: FloatArray, later: FloatArray, noise: float) -> tuple[FloatArray, FloatArray]:
    """The later changes as shares of the switching, and their errors, without other switchings."""
    shares = later / sizes[:, None]
    is_own = np.abs(later - np.median(shares, axis=0) * sizes[:, None]) < SWITCHING_SIGMAS * noise
    weights = is_own * sizes[:, None] ** 2 + 1e-30
    return (weights * shares).sum(axis=0) / weights.sum(axis=0), noise / weights.sum(axis=0) ** 0.5


def _total_mw(recent: Mapping[str, Means], units: Collection[Unit], time_ns: int) -> FloatArray:
    """NaN while a forming unit may have run unmeasured. Others count where they have fast data."""
    parts = []
    for unit in units:
        means = recent.get(unit.name)
        if means and means.step_s == STEP_S and unit.base_mva and POWER in means.values:
            parts.append((unit, unit.base_mva, means.part(slice(means.place_of(time_ns)))))
        elif unit.is_forming and unit.is_online:
            return np.empty(0)
    spans = [means.numbers[[0, -1]] for unit, _, means in parts if unit.is_online and len(means)]
    if not spans:
        return np.empty(0)
    numbers = np.arange(max(first for first, _ in spans), max(last for _, last in spans) + 1)
    total_mw = np.zeros(len(numbers))
    for _, base_mva, means in (part for part in parts if len(part[2])):
        own_mw = base_mva * means.values[POWER] * means.values.get(IN_SERVICE, 1.0)
        own_mw[is_in(means, Mode.OFF)] = 0.0
        place = (np.searchsorted(means.numbers, numbers, "right") - 1).clip(0)
        # A meter may go off with its unit.
        is_known = (means.numbers[place] == numbers) | is_in(means, Mode.OFF)[place]
        total_mw += np.where(is_known, own_mw[place], np.nan)
    return total_mw
