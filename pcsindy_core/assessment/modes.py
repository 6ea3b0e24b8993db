"""What a unit was doing at each moment: off, following, forming, or at a limit."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import ndimage

from pcsindy_core.assessment.frames import FREQUENCY, IN_SERVICE, POWER, REACTIVE
from pcsindy_core.assessment.means import LEAST_NOISE, Means
from pcsindy_core.devices import device_for
from pcsindy_core.estimators.field.trace import Sensor
from pcsindy_core.estimators.noise_aware.repair import runs
from pcsindy_core.results import Mode
from pcsindy_core.signals import BoolArray, Der, FloatArray

MODE, MODES = "mode", tuple(Mode)
# The signal that is 1 where nothing in the data bears out `forming`.
PRESUMED = "presumed"
# Slow or coarse data show only whether the power rests or responds within this of nominal
# frequency. These signals are 1 where it does.
RESTS, RESPONDS, NEAR_NOMINAL_HZ = "rests_near_nominal", "responds_near_nominal", 0.015
# A compressed archive draws a still power as a line without noise, which may drift by this much.
STILL_PU = 5e-4
# A unit that gives less than this for so long is off.
NO_POWER_PU, SHORTEST_OFF_S = 0.004, 8.0
# A historian draws no power as a straight line, which may stray by this much.
COMPRESSED_PU = 0.015
# No unit forms a grid through more reactance, or with more droop.
MOST_REACTANCE_PU, MOST_DROOP_PU = 1.5, 0.3
# Beyond the dead bands in use.
WIDEST_BAND_HZ = 0.05
SURE_SIGMAS = 4.0
# Chance gives a tie of about 8, since neighbouring changes are related.
LIKELY_TIE, SURE_TIE = 20.0, 35.0
SHORTEST_PART_S, FEWEST_MEANS = 10.0, 12
# A limit lies above this, and holds the power for at least so long.
LEAST_LIMIT_PU, SHORTEST_LIMIT_S = 0.5, 2.5
# The correlation of power and frequency that gives a line at all, and one without lags.
LEAST_TIGHTNESS, STATIC_TIGHTNESS = 0.8, 0.95
# How near its rating a unit that follows the grid may be held by it.
AT_RATING_PU = 0.015


def with_modes(der: Der, means: Means) -> Means:
    """With the signal `MODE`, whose values are places in `MODES`."""
    usual = Mode.FOLLOWING if device_for(der).follows_grid else Mode.FORMING
    modes = np.full(len(means), float(MODES.index(usual)))
    values, is_off = means.values, _is_off(der, means)
    marks = {name: np.zeros(len(means)) for name in (PRESUMED, RESTS, RESPONDS)}
    if not device_for(der).has_rotor and {FREQUENCY, POWER} <= values.keys():
        for part in _parts(der, means, is_off):
            own = means.part(part)
            known = own.part(np.isfinite(own.values[FREQUENCY] + own.values[POWER]))
            tie = cache(partial(_tie, known))
            told = _answer_to_frequency(der, known, tie)
            modes[part] = MODES.index(told or usual)
            if not told and usual is Mode.FORMING and (mark := _mark(der, known, tie)):
                marks[mark][part] = 1
    if POWER in values:
        is_forming = modes == MODES.index(Mode.FORMING)
        apparent = np.hypot(values[POWER], np.nan_to_num(values.get(REACTIVE, 0.0))) / der.rating_pu
        is_limited = np.abs(apparent - 1) < AT_RATING_PU
        if is_forming.any() and FREQUENCY in values:
            is_limited = np.where(is_forming, _is_held(der, means), is_limited)
        modes[is_limited & (device_for(der).follows_grid or is_forming)] = MODES.index(
            Mode.AT_LIMIT
        )
    modes[is_off] = MODES.index(Mode.OFF)
    # Stored in steps of half the noise, so as whole numbers.
    whole_numbers = Sensor(2.0)
    means = means.with_signal(MODE, modes, whole_numbers)
    for name, flags in marks.items():
        if flags.any():
            means = means.with_signal(name, flags, whole_numbers)
    return means


def without_presumed(means: Means, signals: Collection[str]) -> Means:
    """Without the power where `forming` was only presumed, for a unit that also follows.

    `signals` are those of all its segments. A unit that has responded near nominal frequency has no
    dead band while it forms, so where it rests there, it may follow with frequency-watt.
    """
    names = means.values.keys() & ({PRESUMED, RESTS} if RESPONDS in signals else {PRESUMED})
    if not names:
        return means
    hidden = np.where(np.any([means.values[name] > 0 for name in names], axis=0), np.nan, 1)
    scaled = {n: means.values[n] * hidden for n in means.values.keys() & {POWER, REACTIVE}}
    return replace(means, values={**means.values, **scaled})


def _mark(der: Der, means: Means, tie: Callable[[], float]) -> str | None:
    """The signal that says how far these means, without gaps, bear out `forming`."""
    can_show_tie = _shows_quick_changes(means) and len(means) >= 40
    is_unproven = tie() < SURE_TIE if can_show_tie else len(means) and _is_still(der, means)
    if is_unproven:
        return PRESUMED
    near = means.part(np.abs(means.values[FREQUENCY]) < NEAR_NOMINAL_HZ)
    if (can_show_tie and not means.sensors[POWER].coarseness) or len(near) < 4:
        return None
    if _is_still(der, near):
        return RESTS
    frequency_hz, power = near.values[FREQUENCY], near.values[POWER]
    return RESPONDS if len(near) >= 6 and np.corrcoef(frequency_hz, power)[0, 1] < -0.8 else None


def _shows_quick_changes(means: Means) -> bool:
    return means.step_s < 1 and not means.sensors[FREQUENCY].coarseness


def _is_still(der: Der, means: Means) -> bool:
    least_move = max(1.5 * np.hypot(*means.sensors[POWER][:2]), STILL_PU * der.rating_pu)
    return bool(means.values[POWER].std() < least_move)


def is_in(means: Means, *modes: Mode) -> BoolArray:
    return np.logical_or.reduce([means.values[MODE] == MODES.index(mode) for mode in modes])


def _is_off(der: Der, means: Means) -> BoolArray:
    values = means.values
    if IN_SERVICE in values:
        return values[IN_SERVICE] < 0.01
    is_idle = np.isfinite(values.get(POWER, np.full(len(means), np.nan)))
    is_line = POWER in values and _is_straight(values[POWER]) and not device_for(der).follows_grid
    least = (COMPRESSED_PU if is_line else NO_POWER_PU) * der.rating_pu
    for name in values.keys() & {POWER, REACTIVE}:
        limit = max(least, 4 * means.sensors[name].noise)
        # An idle converter's filter may still draw reactive power, but not a varying one.
        level = (
            np.nanmedian(values[name])
            if name == REACTIVE and np.isfinite(values[name]).any()
            else 0.0
        )
        near = np.minimum(np.abs(values[name]), np.abs(values[name] - level * (abs(level) < 0.03)))
        is_idle &= ~(near > limit)
    if device_for(der).follows_grid:
        # Storage rests at zero within its dead band, and is not off then.
        return is_idle & (
            means.step_s > SHORTEST_OFF_S
            or bool(is_idle[np.isfinite(values.get(POWER, is_idle))].all())
        )
    is_off = _lasting(is_idle, SHORTEST_OFF_S / means.step_s)
    for first, end in runs(is_off & (not is_line)):
        # An island's unit may run at no load, but then its power still moves.
        if np.nanstd(np.append(values[POWER][first:end], 0)) > 3 * max(
            *means.sensors[POWER][:2], 1e-4
        ):
            is_off[first:end] = False
    return is_off


def _is_straight(values: FloatArray) -> bool:
    return len(values) > 12 and bool(np.mean(np.abs(np.diff(values, 2)) < 2 * LEAST_NOISE) > 0.9)


def _lasting(flags: BoolArray, samples: float) -> BoolArray:
    kept = np.zeros_like(flags)
    for first, end in runs(flags):
        kept[first:end] = end - first >= samples
    return kept


def _parts(der: Der, means: Means, is_off: BoolArray) -> list[slice]:
    """The segment, cut where the power comes to rest, or its roughness changes severalfold."""
    count, shortest = len(means), max(round(SHORTEST_PART_S / means.step_s), 8)
    if count < 2 * shortest + 2 or is_off.any():
        return [slice(first, end) for first, end in runs(~is_off)]
    power, still = means.values[POWER], STILL_PU * der.rating_pu
    is_blind = not _shows_quick_changes(means)
    if is_blind and not device_for(der).follows_grid and np.ptp(power) > 10 * still:
        first, last = (
            int(np.sum(np.maximum.accumulate(x) - np.minimum.accumulate(x) < 4 * still))
            for x in (power, power[::-1])
        )
        if max(first, last) >= max(shortest, FEWEST_MEANS):
            place = first if first > last else count - last
            return [slice(0, place), slice(place, count)]
    bends = np.nan_to_num(np.abs(np.diff(means.values[POWER], 2, prepend=np.nan, append=np.nan)))
    levels = np.log(bends + means.sensors[POWER].noise)
    sums, places = np.cumsum(levels - levels.mean()), np.arange(1, count)
    place = int(np.argmax(sums[:-1] ** 2 / (places * (count - places)))) + 1
    place = min(max(place, shortest), count - shortest)
    if abs(levels[:place].mean() - levels[place:].mean()) < np.log(2):
        return [slice(0, count)]
    return [slice(0, place), slice(place, count)]


def _answer_to_frequency(der: Der, means: Means, tie: Callable[[], float]) -> Mode | None:
    """From means without gaps. None if they do not tell.

    A voltage source's power follows a jump of the bus's angle at once, through its reactance, and
    its frequency follows its power. A current source's power does neither.
    """
    if len(means) < FEWEST_MEANS:
        return None
    frequency_hz, power = means.values[FREQUENCY], means.values[POWER] / der.rating_pu
    sensor, power_noise = means.sensors[FREQUENCY], means.sensors[POWER].noise / der.rating_pu
    weakest = 1 / (MOST_DROOP_PU * der.nominal_frequency_hz)
    if not device_for(der).follows_grid and _shows_quick_changes(means):
        # The quick changes, which no frequency-watt follows.
        quick_hz, quick = (
            np.abs(x - ndimage.median_filter(x, 7, mode="nearest")) for x in (frequency_hz, power)
        )
        steps = (
            ndimage.maximum_filter1d(
                np.abs(np.gradient(power) - ndimage.median_filter(np.gradient(power), 9)), 3
            )
            * 2
        )
        sigmas = quick_hz / sensor.noise
        jumps = sigmas > SURE_SIGMAS
        least = min(weakest, 2 * np.pi * means.step_s / MOST_REACTANCE_PU)
        if np.sum(sigmas[jumps] - SURE_SIGMAS) > 2:
            answer = np.sum((np.maximum(steps, quick)[jumps] - 2.5 * power_noise) * quick_hz[jumps])
            if answer < least * np.sum(quick_hz[jumps] ** 2) and tie() < LIKELY_TIE:
                return Mode.FOLLOWING
    # Without such jumps: the frequency moved, and the power stood still.
    spread_hz = max(frequency_hz.var() - sensor.noise**2 - sensor.coarseness**2, 0) ** 0.5
    if _is_still(der, means) and weakest * spread_hz > 2 * power.std():
        return Mode.FOLLOWING
    return None


def is_coupled(means: Means) -> bool:
    """Whether the quick changes of power and frequency go together, as they do at one terminal."""
    return _tie(means) >= LIKELY_TIE


def _tie(means: Means) -> float:
    """The χ² of the power's quick changes that those of the frequency explain."""
    frequency, power = (np.diff(means.values[name]) for name in (FREQUENCY, POWER))
    power = np.diff(power)[1:-1]
    near = np.array([frequency[n : n + len(power)] for n in range(4)]).T
    left = np.linalg.lstsq(near, power)[1].sum()
    return float(len(power) * (1 - left / (power @ power))) if power.any() else 0.0


def _is_held(der: Der, means: Means) -> BoolArray:
    """Where a forming unit's power rests at its highest, while the frequency falls beyond it."""
    power, frequency_hz = means.values[POWER], means.values[FREQUENCY]
    is_held, size = np.zeros(len(power), bool), max(round(SHORTEST_LIMIT_S / means.step_s), 2)
    for sign in (1, -1):
        outward = np.nan_to_num(sign * power, nan=-np.inf)
        if outward.max() < LEAST_LIMIT_PU * der.rating_pu:
            continue
        # An overshoot at the segment's edge must not pass for the limit.
        lows = ndimage.minimum_filter1d(outward, size, mode="constant", cval=-np.inf)
        is_near = ndimage.maximum_filter1d(
            outward > lows.max() - 0.04 * der.rating_pu, size // 2 | 1
        )
        below = ~is_near & np.isfinite(power + frequency_hz)
        if below.sum() < max(2 * size, 8):
            continue
        slope = _spread(power[below]) / (_spread(frequency_hz[below]) + 1e-9)
        asked = np.median(outward[below]) - sign * slope * (
            frequency_hz - np.median(frequency_hz[below])
        )
        # By the line of the other moments, frequency asks for much more than it gets.
        excess = np.nan_to_num(asked - outward) > 0.03 * der.rating_pu + _spread(power[below]) / 2
        is_level = ndimage.maximum_filter1d(outward, size) < lows + 0.02 * der.rating_pu
        tightness = -np.corrcoef(power[below], frequency_hz[below])[0, 1] if slope else 0.0
        # A limit's loop may ring. But only a limit takes a converter off a line that it keeps to.
        is_level |= tightness > STATIC_TIGHTNESS and not device_for(der).has_rotor
        if tightness > LEAST_TIGHTNESS and (is_near & excess & is_level).sum() >= size / 2:
            is_held |= is_near
    return is_held


def _spread(values: FloatArray) -> float:
    return float(np.subtract(*np.quantile(values, [0.8, 0.2])))
