"""Under- and over-frequency: changes that are large for this microgrid."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import ndimage

from pcsindy_core.devices.gfm import WEAKEST_DROOP_PU
from pcsindy_core.estimators.noise_aware.repair import runs
from pcsindy_core.events.records import Event, EventKind
from pcsindy_core.events.traces import Traces, Unit, before, level, mean
from pcsindy_core.signals import NS_PER_S, FloatArray

CHANGE_WITHIN_S = 10.0
# Primary control has acted by then. Of two changes that are closer, the larger is the event.
SEPARATION_S = 20.0
# The window in which ENTSO-E states its limits.
ROCOF_OVER_S = 0.5
# With no threshold from the user, an event is this many times the upper quartile of the changes
# around it, within these bounds. In half an hour, switched loads reach two to three times.
TIMES_USUAL, LEAST_CHANGE_HZ, ALWAYS_CHANGE_HZ = 3.3, 0.15, 1.0
USUAL_BEFORE_S, USUAL_AFTER_S = 480.0, 120.0
# A step's overshoot makes its range about this many times that of its means over `LEVEL_S`.
LEVEL_S, RANGE_PER_LEVEL = 3.0, 1.5
# A unit that moves less has not felt a change of frequency.
FELT_PU = 0.01
LEAP_S, LONGEST_GLITCH_S = 0.15, 60.0


def find_excursions(
    traces: Traces, frequency_hz: FloatArray, min_change_hz: float | None
) -> list[Event]:
    """In order of time. `frequency_hz` is that of `traces`, less any oscillation."""
    span = traces.samples(CHANGE_WITHIN_S)
    recent = pd.Series(frequency_hz).rolling(span + 1, min_periods=1)
    highest, lowest = recent.max().to_numpy(), recent.min().to_numpy()
    least_hz = min_change_hz or LEAST_CHANGE_HZ
    if not (highest - lowest >= least_hz).any():
        return []
    # Measured from where the frequency had been, the return from a short dip is no change.
    earlier = recent.median().shift(traces.samples(CHANGE_WITHIN_S / 5)).to_numpy()
    away_hz = np.nan_to_num(frequency_hz - earlier)
    change_hz = np.nan_to_num(frequency_hz - np.where(away_hz < 0, highest, lowest))
    is_large = (np.abs(change_hz) >= least_hz) & (np.abs(away_hz) >= least_hz / 2)
    size_hz = np.where(is_large, np.abs(away_hz), 0)
    largest_hz = ndimage.maximum_filter1d(size_hz, 2 * traces.samples(SEPARATION_S) + 1)

    # Probing and flicker make every range wide, though they move the level little.
    means = pd.Series(frequency_hz).rolling(traces.samples(LEVEL_S), min_periods=1).mean()
    levels = means.rolling(span + 1, min_periods=1)
    lasting_hz = RANGE_PER_LEVEL * (levels.max() - levels.min()).to_numpy()

    events: list[Event] = []
    for first, end in runs(is_large):
        peak = first + int(np.argmax(size_hz[first:end]))
        if size_hz[peak] < largest_hz[peak]:
            continue
        ranges_hz = highest - lowest, lasting_hz
        needed_hz = min_change_hz or min(_threshold_hz(traces, each, peak) for each in ranges_hz)
        if np.abs(change_hz[first:end]).max() < needed_hz:
            continue
        event = _describe(traces, frequency_hz, first, end, earlier[peak], away_hz[peak])
        if not (events and _belongs_to(events[-1], event)):
            events.append(event)
    return events


def _threshold_hz(traces: Traces, range_hz: FloatArray, sample: int) -> float:
    """The livelier side counts, so that a new island's ordinary swings are no events."""
    own = traces.samples(CHANGE_WITHIN_S)
    past = before(range_hz, sample - own, traces.samples(USUAL_BEFORE_S))
    later = range_hz[sample + own : sample + traces.samples(USUAL_AFTER_S)]
    sides = [side for side in (past, later) if np.isfinite(side).sum() >= 4 * own]
    usual_hz = max((np.nanquantile(side, 0.75) for side in sides), default=0.0)
    # A trip may have left it livelier just now. In so short a span only the median is robust.
    if len(last := past[-traces.samples(USUAL_AFTER_S / 2) :]) >= 4 * own:
        usual_hz = np.fmax(usual_hz, level(last))
    return float(np.clip(TIMES_USUAL * usual_hz, LEAST_CHANGE_HZ, ALWAYS_CHANGE_HZ))


def _describe(
    traces: Traces, smooth_hz: FloatArray, first: int, end: int, earlier_hz: float, away_hz: float
) -> Event:
    sign, span = math.copysign(1, away_hz), traces.samples(CHANGE_WITHIN_S)
    lead = max(first - span, 0)
    outward = np.nan_to_num(sign * (smooth_hz[lead:end] - earlier_hz))
    far = int(np.argmax(outward >= 0.7 * outward.max()))
    near = int(np.flatnonzero(np.append(True, outward[1:far] <= 0.3 * outward.max()))[-1])
    # The onset is the corner: the last point before the change is a quarter as steep as at its
    # middle.
    slope = (outward[far] - outward[near]) / max(far - near, 1) / 4
    onset = lead + int(np.argmin(outward[: near + 1] - slope * np.arange(near + 1)))
    before_hz = mean(before(smooth_hz, onset, traces.samples(1.0)))

    last = min(max(end, onset + span + 1), len(traces))
    during = traces.frequency_hz[onset:last]
    extreme = int(np.argmax(np.nan_to_num(sign * during, nan=-np.inf)))
    over = traces.samples(ROCOF_OVER_S)
    falling = traces.frequency_hz[max(onset - over, 0) : onset + extreme + over + 1]
    slopes = sign * (falling[over:] - falling[:-over]) / (over * traces.step_s)
    has_rocof = traces.step_s <= ROCOF_OVER_S and np.isfinite(slopes).any()
    return Event(
        EventKind.OVER_FREQUENCY if sign > 0 else EventKind.UNDER_FREQUENCY,
        traces.time_ns(onset),
        traces.time_ns(last),
        earlier_hz if math.isnan(before_hz) else before_hz,
        float(during[extreme]),
        traces.time_ns(onset + extreme),
        sign * float(np.nanmax(slopes)) if has_rocof else math.nan,
    )


def without_glitches(traces: Traces, min_change_hz: float | None) -> Traces:
    """NaN where the frequency leapt away and back, as no rotor can, while no unit's power moved.

    In a slow log every change is a leap, so there only single values count.
    """
    frequency_hz, leap = traces.frequency_hz.copy(), traces.samples(LEAP_S)
    longest = 1 if traces.step_s > ROCOF_OVER_S else traces.samples(LONGEST_GLITCH_S)
    jumps_hz = frequency_hz[leap:] - frequency_hz[:-leap]
    least_hz = 0.7 * (min_change_hz or LEAST_CHANGE_HZ)
    leaps = sorted(
        (first, end - 1 + leap, frequency_hz[end - 1 + leap] - frequency_hz[first])
        for sign in (1, -1)
        for first, end in runs(sign * jumps_hz > least_hz).tolist()
    )
    for (first, out, away_hz), (last, end, back_hz) in pairwise(leaps):
        is_undone = abs(away_hz + back_hz) < abs(away_hz) / 2 and last - out < longest
        during = slice(min(out, last + 1), max(out, last + 1) + (out > last))
        if is_undone and not any(
            _has_felt(traces, u, first, during, away_hz) for u in traces.units
        ):
            frequency_hz[first + 1 : end] = np.nan
    return replace(traces, frequency_hz=frequency_hz)


def _has_felt(traces: Traces, unit: Unit, last: int, during: slice, change_hz: float) -> bool:
    if (power := unit.channels.get("active_power")) is None:
        return False
    earlier = before(power, last, max(traces.samples(2.0), 4))
    moved = (mean(earlier) - mean(power[during])) * math.copysign(1, change_hz)
    least = max(FELT_PU, abs(change_hz) / unit.der.nominal_frequency_hz / WEAKEST_DROOP_PU)
    return moved > max(least, 4 * level(np.abs(np.diff(earlier))))


def _belongs_to(earlier: Event, event: Event) -> bool:
    """Whether it is more of the same change, or secondary control's slow return from it."""
    after_s = (event.start_ns - earlier.start_ns) / NS_PER_S
    if event.kind is earlier.kind:
        return after_s < SEPARATION_S
    is_return = abs(event.extreme_hz - earlier.before_hz) < abs(earlier.change_hz) / 2
    return is_return and after_s < 60 and abs(event.rocof) < abs(earlier.rocof) / 3
