"""Whether the measured units are all that take up a step of load.

If they are, their powers add up to the load, which stays level after an appliance has switched. A
unit that is not measured, or a tie to a grid, takes a share that changes over the next seconds, and
so the sum changes too. An unmeasured unit that responds just as the others do leaves no trace.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from pcsindy_core.assessment.frames import FREQUENCY, IN_SERVICE, POWER
from pcsindy_core.assessment.means import STEP_S, Means
from pcsindy_core.assessment.modes import is_in
from pcsindy_core.assessment.relations.outer_loop import LEAST_DROOP_PU
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.estimators.noise_aware.repair import MAD_TO_SIGMA
from pcsindy_core.island.units import Unit
from pcsindy_core.results import Mode
from pcsindy_core.signals import NS_PER_S, FloatArray, IntArray

# Beyond this many standard deviations, a change of the sum is a switching and no wander.
SWITCHING_SIGMAS = 5.0
# The means that are followed after each. Later, the load's own wander prevails.
FOLLOWED = round(3.0 / STEP_S)
# On, and as many off.
FEWEST_SWITCHINGS = 5
SURE_SIGMAS = 4.0
# A load's own response to frequency and voltage may move the sum by this share of a step.
LOAD_SHARE = 0.06
# From one second to the next, the simulated grids' frequency moves by 1 to 4 mHz, and that of the
# islands by 10 to 25 mHz. An island as steady as a grid must show its switchings.
GRID_MOVEMENT_HZ = 0.005
# With that movement so many times larger or smaller, the site was tied otherwise than now.
OTHER_NETWORK = 3.0


class Balance(NamedTuple):
    """`unmeasured` is the evidence in words, or empty. `is_checked` needs enough switchings."""

    unmeasured: str = ""
    is_checked: bool = False


def check_balance(
    recent: Mapping[str, Means], units: Collection[Unit], time_ns: int, nominal_hz: float
) -> Balance:
    """From each unit's means before that time. Slow logs show no switchings."""
    forming = [one for one in units if one.is_forming and one.mode not in (None, Mode.OFF)]
    meters = [recent[one.name] for one in forming]
    meters = [one for one in meters if FREQUENCY in one.values and one.step_s <= 1]
    if not meters:
        return Balance()
    meter = max(meters, key=lambda one: (-one.step_s, np.isfinite(one.values[FREQUENCY]).sum()))
    meter, movement_hz = _since_last_tie(meter.part(slice(meter.place_of(time_ns))))
    balance = Balance()
    if meter.step_s == STEP_S:
        least_hz_per_mw = LEAST_DROOP_PU * nominal_hz / sum(one.online_mva for one in forming)
        total_mw = _total_mw(recent, units, meter.numbers)
        balance = _after_switchings(total_mw, meter.values[FREQUENCY], least_hz_per_mw)
    if balance.is_checked or not movement_hz < GRID_MOVEMENT_HZ:
        return balance
    return Balance(
        f"the frequency moves by only {1000 * movement_hz:.1f} mHz in a second and no steps of "
        "load show in it, as when the site is tied to a grid"
    )


def _since_last_tie(meter: Means) -> tuple[Means, float]:
    """The means since the site last joined or left a grid, and how far a second moves them."""
    apart = round(1 / meter.step_s)
    frequency_hz = meter.values[FREQUENCY]
    moves_hz = np.abs(frequency_hz[apart:] - frequency_hz[:-apart])
    count = round(SEGMENT_NS / NS_PER_S / meter.step_s)
    # A meter's rounding hides most moves, so that a median would be zero.
    levels_hz = {
        end: float(np.sqrt(np.pi / 2) * np.nanmean(part))
        for end in range(len(moves_hz), 0, -count)
        if np.isfinite(part := moves_hz[max(end - count, 0) : end]).any()
    }
    now_hz = next(iter(levels_hz.values()), np.nan)
    others = (
        end
        for end, level_hz in levels_hz.items()
        if min(level_hz, now_hz) < min(GRID_MOVEMENT_HZ, max(level_hz, now_hz) / OTHER_NETWORK)
    )
    return meter.part(slice(next(others, 0), None)), now_hz


def _after_switchings(
    total_mw: FloatArray, frequency_hz: FloatArray, least_hz_per_mw: float
) -> Balance:
    changes = np.diff(total_mw)
    # A switching falls within one mean, so it spans two changes.
    spans = np.abs(changes[1:] + changes[:-1])
    if np.isfinite(spans).sum() < 4 * FOLLOWED:
        return Balance()
    noise = MAD_TO_SIGMA * float(np.nanmedian(np.abs(changes))) + 1e-12
    is_large = spans > SWITCHING_SIGMAS * MAD_TO_SIGMA * np.nanmedian(spans)
    is_largest = spans == maximum_filter1d(np.nan_to_num(spans), 2 * FOLLOWED + 1)
    places = np.flatnonzero(is_large & is_largest)
    places = places[(places > 0) & (places < len(changes) - FOLLOWED - 3)]
    places += np.abs(changes[places + 1]) > np.abs(changes[places])
    sizes, falls_hz = (x[places + 2] - x[places - 1] for x in (total_mw, -frequency_hz))
    later = changes[places[:, None] + 2 + np.arange(FOLLOWED)]
    # A move of the setpoint is level too, but on a grid it leaves the frequency alone.
    is_of_load = np.isfinite(later.sum(axis=1)) & (falls_hz * sizes > least_hz_per_mw * sizes**2)
    sides = [is_of_load & (sign * sizes > 0) for sign in (1, -1)]
    if min(side.sum() for side in sides) < FEWEST_SWITCHINGS or is_of_load.mean() < 0.5:
        return Balance()
    # A motor's inrush bends only a start, so the same course must follow both ways.
    (on, on_error), (off, off_error) = (_course(sizes[one], later[one], noise) for one in sides)
    sigmas = np.sum(on / on_error * off / off_error) / np.sqrt(FOLLOWED)
    moved = float(np.ptp(np.append(0, np.cumsum(on + off) / 2)))
    if sigmas < SURE_SIGMAS or moved < LOAD_SHARE:
        return Balance(is_checked=True)
    text = (
        f"after {is_of_load.sum()} steps of load, the measured units' total went on to move by "
        f"{moved:.0%} of the step, as when another unit or a grid takes a share"
    )
    return Balance(text, True)


def _course(sizes: FloatArray, later: FloatArray, noise: float) -> tuple[FloatArray, FloatArray]:
    """The later changes as shares of the switching, and their errors, without other switchings."""
    shares = later / sizes[:, None]
    is_own = np.abs(later - np.median(shares, axis=0) * sizes[:, None]) < SWITCHING_SIGMAS * noise
    weights = is_own * sizes[:, None] ** 2 + 1e-30
    return (weights * shares).sum(axis=0) / weights.sum(axis=0), noise / weights.sum(axis=0) ** 0.5


def _total_mw(
    recent: Mapping[str, Means], units: Collection[Unit], numbers: IntArray
) -> FloatArray:
    """NaN while a forming unit may have run unmeasured. Others count where they have fast data."""
    total_mw = np.zeros(len(numbers))
    for unit in units:
        means = recent.get(unit.name)
        if means and means.step_s == STEP_S and unit.base_mva and POWER in means.values:
            is_off = is_in(means, Mode.OFF)
            own_mw = unit.base_mva * means.values[POWER] * means.values.get(IN_SERVICE, 1.0)
            # A meter may go off with its unit.
            place = (np.searchsorted(means.numbers, numbers, "right") - 1).clip(0)
            own_mw = np.where(means.numbers[place] == numbers, own_mw[place], np.nan)
            own_mw[is_off[place]] = 0.0
        else:
            own_mw = np.full(len(numbers), np.nan)
        if np.isfinite(own_mw).any() or (unit.is_forming and unit.is_online):
            total_mw += own_mw
    return total_mw
