"""What a unit delivered in an event, against what its settings call for.

    expected(t) = −(band(f(t)) − band(f_before)) / (f0·droop),  through the unit's own lag
    score = mean delivered / mean expected

The first response and the sustained one are taken apart, and the pass mark and the sustained span
are those of NERC's standard BAL-001-TRE-2.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
from scipy import ndimage

from pcsindy_core.calculus import accumulate, fill_gaps
from pcsindy_core.devices import device_for
from pcsindy_core.devices.gfm import DROOP
from pcsindy_core.devices.grid_support import FREQUENCY_WATT, RESPONSE_PER_LAG, USUAL_RESPONSE_S
from pcsindy_core.events.records import Event
from pcsindy_core.events.switching import find_trips
from pcsindy_core.events.traces import NO_POWER_PU, Traces, Unit, before, level, mean
from pcsindy_core.signals import FloatArray

FIRST_S, SUSTAINED_S = (2.0, 10.0), (20.0, 52.0)
PASS_SCORE, NO_SCORE = 0.75, 0.25
# Less than this is lost in a governor's backlash and a meter's error.
LEAST_EXPECTED_PU = 0.01
# Active power is commonly limited to 0.8 of a generator's kVA, and to 0.9 of a converter's.
ENGINE_LIMIT_PU, CONVERTER_LIMIT_PU = 0.78, 0.87
# A unit overshoots its limit for less than half of this time, and then holds it this closely.
HELD_S, LIMIT_RIPPLE_PU = 5.0, 0.05
# From a diesel's throttle to the reset of a hydro governor's temporary droop.
GOVERNOR_LAGS_S = (3.0, 6.0, 12.0, 20.0, 35.0, 60.0, 90.0)
SURE_SIGMAS = 3.0


class Outcome(StrEnum):
    RESPONDED = "responded"
    SHORT = "short"
    NONE = "none"
    TRIPPED = "tripped"
    AT_LIMIT = "at_limit"
    OFF = "off"
    NOT_SCORED = "not_scored"


@dataclass(frozen=True)
class Response:
    """Changes of power in pu of the unit's base, positive for more output; NaN if not known.

    `delivered` and `expected` are sustained, unless too little is expected by then.
    `expected_pu` is the whole expected power at each sample of the traces.
    """

    outcome: Outcome
    detail: str = ""
    before_pu: float = math.nan
    delivered: float = math.nan
    expected: float = math.nan
    first_delivered: float = math.nan
    first_expected: float = math.nan
    expected_pu: FloatArray | None = field(default=None, compare=False)

    @property
    def score(self) -> float:
        is_asked = abs(self.expected) >= LEAST_EXPECTED_PU
        return self.delivered / self.expected if is_asked else math.nan


def has_droop(settings: Mapping[str, float]) -> bool:
    """Whether these settings say how power follows frequency."""
    return bool(settings.keys() & {DROOP, *(side.slope for side in FREQUENCY_WATT.sides)})


def score_response(
    traces: Traces, unit: Unit, event: Event, settings: Mapping[str, float], is_shown: bool = False
) -> Response:
    """`settings` are in the device's parameters. `is_shown`: it has raised its power before."""
    onset, power = traces.sample_at(event.start_ns), unit.channels.get("active_power")
    # Power moves before the frequency does, so a slow meter's last value may already show it.
    last = onset - traces.samples(unit.step_s) * (unit.step_s > 0.1)
    lead = traces.samples(max(2.0, unit.step_s))
    if power is None or math.isnan(before_pu := mean(before(power, last, lead))):
        return Response(Outcome.NOT_SCORED, "its power was not measured at the start")
    spans = [
        slice(onset + traces.samples(from_s), onset + traces.samples(until_s) + 1)
        for from_s, until_s in (FIRST_S, SUSTAINED_S)
    ]

    def change(values: FloatArray, span: slice) -> float:
        is_covered = 2 * len(values[span]) >= span.stop - span.start
        return mean(values[span]) - mean(before(values, last, lead)) if is_covered else math.nan

    def result(outcome: Outcome, detail: str, expected_pu: FloatArray | None = None) -> Response:
        asked = np.full(len(traces), np.nan) if expected_pu is None else expected_pu
        pairs = [(change(power, span), change(asked, span)) for span in spans]
        (_, first), (delivered, sustained) = pairs
        is_early = math.isnan(delivered) or abs(sustained) < max(abs(first) / 4, LEAST_EXPECTED_PU)
        return Response(outcome, detail, before_pu, *pairs[not is_early], *pairs[0], expected_pu)

    until_ns = traces.time_ns(spans[1].stop)
    for trip, _ in find_trips(traces):
        is_during = traces.time_ns(last - lead) <= trip.start_ns < until_ns
        if trip.source_der == unit.der.name and is_during:
            return result(Outcome.TRIPPED, trip.detail)
    share = level(before(unit.channels.get("in_service", np.ones(len(traces))), last, lead))
    device, around = device_for(unit.der), power[max(last - lead, 0) : spans[1].stop]
    is_storage = device.follows_grid and is_shown
    if share == 0 or (np.nanmax(np.abs(around)) < NO_POWER_PU and not is_storage):
        return result(Outcome.OFF, "it gave no power before or after")
    if not has_droop(settings):
        return result(Outcome.NOT_SCORED, "it has no droop in a nameplate or a baseline")
    own_hz = unit.channels.get("frequency", traces.frequency_hz)
    own_hz = fill_gaps(np.where(np.isfinite(own_hz), own_hz, traces.frequency_hz)[None])[0]
    if math.isnan(event.change_hz) or np.isnan(own_hz).any():
        return result(Outcome.NOT_SCORED, "the frequency hardly moved")
    if settings.get(DROOP) == 0:
        is_back = abs(change(own_hz, spans[1])) < abs(event.change_hz) / 4
        if is_back and change(power, spans[1]) * event.change_hz < 0:
            return result(Outcome.RESPONDED, "it is isochronous, and brought the frequency back")
        return result(Outcome.NOT_SCORED, "it is isochronous, so no droop says what to expect")

    dispatch = np.nan_to_num(unit.channels.get("power_setpoint", np.zeros(len(traces))))
    steady = share * _steady_pu(unit, own_hz, settings, traces.step_s)
    asked = steady + dispatch
    if device.has_rotor:
        asked = _through_governor(traces, asked, power, own_hz)
    asked += before_pu - mean(before(asked, last, lead))
    rating_pu = share * unit.der.rating_pu
    is_one_way = device.has_rotor or (device.follows_grid and not np.nanmin(power) < -NO_POWER_PU)
    lowest_pu = 0.0 if is_one_way and not is_storage else -rating_pu
    expected_pu = asked.clip(min(lowest_pu, before_pu), max(rating_pu, before_pu))
    found = result(Outcome.RESPONDED, "", expected_pu)
    if found.score >= PASS_SCORE:
        return found

    # A second disturbance may ask for the opposite of what the first did.
    is_up = event.change_hz < 0 if math.isnan(found.score) else found.expected > 0
    sign, during = 1 if is_up else -1, slice(spans[0].start, spans[1].stop)
    # While most was asked of it, since the event may be over before a span is.
    wanted = sign * (expected_pu[during] - before_pu)
    reached_pu = level(power[during][wanted >= np.max(wanted, initial=0) / 2])
    limit_pu = rating_pu * (ENGINE_LIMIT_PU if device.has_rotor else CONVERTER_LIMIT_PU)
    floor_pu = lowest_pu + 0.05 * rating_pu
    is_at_limit = reached_pu >= limit_pu if is_up else reached_pu <= floor_pu
    ahead_pu, behind_pu = (_own_limit_pu(traces, s * asked, s * power) for s in (sign, -sign))
    if is_at_limit or sign * reached_pu >= ahead_pu - LIMIT_RIPPLE_PU:
        return result(Outcome.AT_LIMIT, f"at {reached_pu:.2f} pu it had no headroom", expected_pu)
    if math.isnan(found.score):
        return result(Outcome.NOT_SCORED, "its settings call for too little to tell", expected_pu)
    # As the frequency returns, a unit that sat at a limit first loses what it could not give.
    withheld = -mean(before(steady, last, lead)) / found.expected
    may_have_sat = found.score >= NO_SCORE or not floor_pu < before_pu < limit_pu
    if (may_have_sat or math.isfinite(behind_pu)) and found.score + withheld >= PASS_SCORE:
        why = "the frequency was returning, and it may have begun at a limit"
        return result(Outcome.NOT_SCORED, why, expected_pu)
    # A unit that fails to respond holds its power. One that is stopped or dispatched moves it.
    if found.score < -NO_SCORE:
        why = "its power drove the frequency, as when a unit is stopped or dispatched"
        return result(Outcome.NOT_SCORED, why, expected_pu)
    if is_up and device.follows_grid and is_one_way and not is_shown:
        why = "it may have had no headroom, as solar and wind have none unless curtailed"
        return result(Outcome.NOT_SCORED, why, expected_pu)
    # Clouds and dispatch move a unit too, by as much as they did just before.
    earlier = (
        before(x, last, traces.samples(SUSTAINED_S[1])) for x in (power, power - expected_pu)
    )
    doubt = SURE_SIGMAS * min(map(np.nanstd, earlier)) / abs(found.expected)
    if found.score + doubt >= PASS_SCORE:
        return result(Outcome.NOT_SCORED, "its power wanders too much to tell", expected_pu)
    outcome = Outcome.NONE if found.score < NO_SCORE else Outcome.SHORT
    return result(outcome, f"it gave {max(found.score, 0):.0%} of its due", expected_pu)


def _own_limit_pu(traces: Traces, asked: FloatArray, power: FloatArray) -> float:
    """The most that it held, if below that the power followed its droop; or else NaN.

    A unit's limit is a setting, which may lie well under its rating.
    """
    size, filled = traces.samples(HELD_S), fill_gaps(power[None])[0]
    most_pu = np.max(ndimage.median_filter(filled, size, mode="constant", cval=np.min(filled)))
    has_room = (power < most_pu - LIMIT_RIPPLE_PU / 2) & np.isfinite(asked)
    # Theil's median of slopes, since the way out of a limit lies far from the droop's line.
    pairs = np.array([asked, power])[:, has_room][:, np.argsort(asked[has_room])]
    half = pairs.shape[1] // 2
    run, rise = pairs[:, half : 2 * half] - pairs[:, :half]
    is_asked = run >= LEAST_EXPECTED_PU / 4
    if is_asked.sum() < 5 or np.median(rise[is_asked] / run[is_asked]) < PASS_SCORE:
        return math.nan
    return float(most_pu)


def _steady_pu(
    unit: Unit, frequency_hz: FloatArray, settings: Mapping[str, float], step_s: float
) -> FloatArray:
    """The power that its droop calls for, beyond that at the nominal frequency."""
    nominal_hz = unit.der.nominal_frequency_hz
    off_hz = frequency_hz - nominal_hz
    if DROOP in settings:
        band_hz = settings.get("deadband_hz", 0.0)
        return -2 * np.pi * (off_hz - off_hz.clip(-band_hz, band_hz)) / settings[DROOP]
    steady = np.zeros(len(off_hz))
    for side in (side for side in FREQUENCY_WATT.sides if side.slope in settings):
        beyond_hz = side.sign * off_hz - settings.get(side.knee, FREQUENCY_WATT.usual_knee)
        slope = FREQUENCY_WATT.restate_slope(settings[side.slope], nominal_hz)
        steady -= side.sign * slope * beyond_hz.clip(0)
    response_s = settings.get(str(FREQUENCY_WATT.response), USUAL_RESPONSE_S)
    return _lagged(steady, response_s / RESPONSE_PER_LAG, step_s)


def _through_governor(
    traces: Traces, steady: FloatArray, power: FloatArray, frequency_hz: FloatArray
) -> FloatArray:
    """`steady` with the lag that the machine shows, since a nameplate gives none.

    The power is fitted as a·steady + b·steady/(1 + s·T), beside terms for the rotor and the quick
    lags. Only the shape is kept, so a + b says nothing of the result, and a wrong droop shows.
    """
    step_s, known = traces.step_s, np.isfinite(power)
    quick = [_lagged(steady, lag_s, step_s) for lag_s in (0.3, 1.0)]
    others = [np.ones(len(steady)), np.gradient(frequency_hz), steady - quick[0], steady - quick[1]]
    fits = []
    for lag_s in GOVERNOR_LAGS_S:
        slow = _lagged(steady, lag_s, step_s)
        start = np.exp(-np.arange(len(steady)) * step_s / lag_s)
        terms = np.array([quick[0], slow, start, *others]).T
        gains = np.linalg.lstsq(terms[known], power[known])[0]
        fits.append((np.sum((terms @ gains - power)[known] ** 2), gains, slow, start))
    _, (prompt, late, left, *_), slow, start = min(fits, key=lambda fit: fit[0])
    # A governor that hardly acts has no shape to speak of.
    if known.sum() < 30 or prompt + late < NO_SCORE or late < 0:
        return quick[0]
    return (prompt * quick[0] + late * slow + left * start) / (prompt + late)


def _lagged(values: FloatArray, lag_s: float, step_s: float) -> FloatArray:
    decay = math.exp(-step_s / lag_s) if lag_s else 0.0
    return values[0] + accumulate((1 - decay) * (values - values[0]), decay).real
