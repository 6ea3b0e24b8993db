"""What an island's frequency would do after a step of load or a trip, or why nobody can say."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from pcsindy_core.errors import UsageError
from pcsindy_core.island.frequency import GRID, Course, JoinedLaws
from pcsindy_core.island.units import Island, Unit
from pcsindy_core.prediction import DIVERGED_HZ
from pcsindy_core.signals import FloatArray

# Grid codes measure ROCOF over half a second, which is past the swings between the units.
ROCOF_WINDOW_S = 0.5
SIGMAS_95 = 1.96
# A unit with less than this share of the ratings moves the answer by less than its error.
NEGLIGIBLE_SHARE = 0.02
# A standard error, as a share of the change, for what one bus leaves out: the lines' losses grow
# with a step, and the load gives way a little.
NETWORK_ERROR = 0.015
# That of the level before the step, in Hz.
LEVEL_ERROR_HZ = 0.001
# A 95% interval of more than this share of the change says too little.
WIDEST_SHARE = 0.5


class Withheld(StrEnum):
    """The values of a prediction's `reason_code`."""

    NO_DATA = "no_data"
    NOT_MEASURED = "not_measured"
    NO_BASE = "no_base"
    NO_FORMING_UNIT = "no_forming_unit"
    NOT_PROVEN = "not_proven"
    TOO_UNCERTAIN = "too_uncertain"
    # With these the island would not hold, so there is no frequency to give.
    LAST_FORMING_UNIT = "last_forming_unit"
    NO_HEADROOM = "no_headroom"
    UNSTABLE = "unstable"
    TOO_FAR = "too_far"

    @property
    def is_collapse(self) -> bool:
        """Whether it is a finding that the island would be lost, and no lack of knowledge."""
        return self in _COLLAPSES


_COLLAPSES = {Withheld.LAST_FORMING_UNIT, Withheld.NO_HEADROOM, Withheld.UNSTABLE, Withheld.TOO_FAR}


class Interval(NamedTuple):
    """A value, and the ends of its 95% interval."""

    value: float
    low: float
    high: float


class Share(NamedTuple):
    """One unit's part. Changes are in MW, and `share` is the settled one over the step."""

    der: str
    share: float
    before_mw: float
    headroom_mw: float
    settled_mw: float
    peak_mw: float
    # The steepest change over a second that its governor or its controller is asked for.
    ramp_mw_per_s: float
    at_limit: bool


@dataclass(frozen=True)
class Forecast:
    """The frequency in Hz, and `rocof` in Hz/s; or else a `reason`.

    `step_mw` is the extra load on the units that remain. `extreme_s` is None if the frequency is
    furthest out once it has settled. `caveats` say what the data could not show.
    """

    before_hz: float
    step_mw: float
    trip: str | None
    extreme_hz: Interval | None = None
    extreme_s: float | None = None
    settled_hz: Interval | None = None
    rocof: Interval | None = None
    shares: tuple[Share, ...] = ()
    caveats: tuple[str, ...] = ()
    reason_code: Withheld | None = None
    reason: str = ""


class _WithheldError(Exception):
    """Its arguments are the code and the text."""


def predict(island: Island, step_mw: float | None = None, trip: str | None = None) -> Forecast:
    """The island's frequency after a step of load in MW, or else after the loss of a unit.

    The equations are in `frequency.py`. The load is taken to hold its power.

    Raises:
        UsageError: Unless just one of the two is given, or if that unit is off.
    """
    if (step_mw is None) == (trip is None):
        raise UsageError("give either a step of load or a unit to trip")
    if step_mw is not None and not (step_mw and math.isfinite(step_mw)):
        raise UsageError(f"the step of load is {step_mw} MW; it must be a number other than 0")
    if trip is not None:
        step_mw = island.unit(trip).power_mw
        if not island.unit(trip).is_online or step_mw == 0:
            raise UsageError(f"{trip} gives no power, so its trip would be no step")
    assert step_mw is not None
    forecast = Forecast(island.frequency_hz, step_mw, trip)
    try:
        units, caveats = _responding(island, forecast)
        joined = JoinedLaws(units, island.frequency_hz / island.nominal_hz - 1, step_mw)
        _check_that_it_holds(joined, island.nominal_hz)
        return _with_course(replace(forecast, caveats=caveats), joined, island.nominal_hz)
    except _WithheldError as withheld:
        return replace(forecast, reason_code=withheld.args[0], reason=withheld.args[1])


def _responding(island: Island, forecast: Forecast) -> tuple[list[Unit], tuple[str, ...]]:
    """The units whose laws are joined, and what is assumed of the others."""
    if island.time_ns is None:
        raise _WithheldError(
            Withheld.NO_DATA, "no run of this version has found a usable active power"
        )
    online = [unit for unit in island.units if unit.is_online]
    sign = -1 if forecast.step_mw > 0 else 1
    acting = [
        unit
        for unit in online
        if unit.is_forming
        or unit.name == forecast.trip
        or sign in unit.unproven_sides
        or (unit.law and (unit.law.curve.slope(sign) or unit.law.inertia_s))
    ]
    if lacking := [unit.name for unit in acting if not unit.base_mva]:
        text = f"the fleet file gives no base_power_mva for {', '.join(lacking)}"
        raise _WithheldError(Withheld.NO_BASE, f"{text}, so the laws cannot be joined")
    remaining = [unit for unit in acting if unit.name != forecast.trip]
    doubts = {unit.name: why for unit in remaining if (why := _doubt(unit, sign))}
    known = [unit for unit in remaining if unit.name not in doubts]
    is_small = sum(unit.online_mva for unit in remaining if unit.name in doubts) <= (
        NEGLIGIBLE_SHARE * sum(unit.online_mva for unit in known if unit.is_forming)
    )
    unseen = [unit.name for unit in acting if unit.mode is None]
    if unseen and (forecast.trip in unseen or not is_small):
        text = f"part of the generation is not measured: {', '.join(unseen)} has no recent data"
        raise _WithheldError(Withheld.NOT_MEASURED, f"{text}; if it is off, take it offline")
    if not any(unit.is_forming for unit in online):
        text = "no measured unit forms the grid: the site is tied to one, or that unit is unlisted"
        raise _WithheldError(Withheld.NO_FORMING_UNIT, text)
    if island.unmeasured:
        text = f"part of the generation is not measured: {island.unmeasured}"
        raise _WithheldError(Withheld.NOT_MEASURED, text)
    if not any(unit.is_forming for unit in remaining):
        text = f"the island would be lost: only {forecast.trip} forms its grid"
        raise _WithheldError(Withheld.LAST_FORMING_UNIT, text)
    if not is_small:
        text = "; ".join(f"{name} has no proven dynamics: {why}" for name, why in doubts.items())
        raise _WithheldError(Withheld.NOT_PROVEN, text)
    if math.isnan(island.frequency_hz):
        raise _WithheldError(Withheld.NO_DATA, "no unit has a recent frequency")
    used = {forecast.trip, *(unit.name for unit in known)}
    caveats = []
    if idle := [unit.name for unit in online if unit.name not in used]:
        caveats.append(f"No response is proven for {', '.join(idle)}, so none is counted.")
    if failed := [unit.name for unit in known if unit.failed_playback]:
        caveats.append(f"The law of {', '.join(failed)} failed to play back its latest event.")
    if not island.is_latest:
        caveats.append("There are later data, but not of every unit that was running.")
    if not island.is_checked:
        caveats.append(
            "The data have not shown that these units are all: an unlisted one, or a tie to a "
            "grid, would make the change smaller."
        )
    return known, tuple(caveats)


def _doubt(unit: Unit, sign: int) -> str:
    if unit.mode is None:
        return "it has no recent data"
    if sign in unit.unproven_sides:
        return "its declared frequency-watt has not been seen to act"
    return "" if unit.is_proven else unit.doubt or "it is not assessed"


def _check_that_it_holds(joined: JoinedLaws, nominal_hz: float) -> None:
    if abs(joined.reserve_mw) <= abs(joined.step_mw):
        text = (
            f"the island would be lost unless {'load' if joined.step_mw > 0 else 'generation'} is "
            f"shed: its units can take up {abs(joined.reserve_mw):.3g} MW of the "
            f"{abs(joined.step_mw):.3g} MW"
        )
        raise _WithheldError(Withheld.NO_HEADROOM, text)
    if not joined.is_stable:
        text = "by these laws the island would be unstable: its frequency would swing ever wider"
        raise _WithheldError(Withheld.UNSTABLE, text)
    sizes_pu = np.abs(joined.course.speed_pu)
    if not nominal_hz * max(sizes_pu.max(), abs(joined.settled_pu)) < DIVERGED_HZ:
        text = f"the island would be lost: its frequency would move by over {DIVERGED_HZ:g} Hz"
        raise _WithheldError(Withheld.TOO_FAR, text)
    if sizes_pu.argmax() == GRID.count - 1 and sizes_pu[-1] > (1 + NETWORK_ERROR) * abs(
        joined.settled_pu
    ):
        text = f"the frequency would still be moving away after {GRID.count * GRID.step_s:g} s"
        raise _WithheldError(Withheld.TOO_UNCERTAIN, text)


def _with_course(forecast: Forecast, joined: JoinedLaws, nominal_hz: float) -> Forecast:
    course, linear_pu = joined.course, joined.linear_course.speed_pu
    errors_pu = np.linalg.norm(joined.speed_errors_pu(), axis=0)
    outward, at_limit = -np.sign(joined.step_mw), joined.reaches_limit(course)

    def interval(change_pu: float, *shares: float, level: float = 0.0) -> Interval:
        change = nominal_hz * float(change_pu)
        error = math.hypot(change * math.hypot(NETWORK_ERROR, *shares), LEVEL_ERROR_HZ)
        return Interval(*(level + change + sigmas * error for sigmas in (0, -SIGMAS_95, SIGMAS_95)))

    def transient(place: int, linear_place: int) -> tuple[float, ...]:
        change_pu, plain_pu = course.speed_pu[place], linear_pu[linear_place]
        # Nothing has shown how a unit meets its limit, so half of the limits' effect is in doubt.
        limits = at_limit.any() * (1 - plain_pu / change_pu) / 2
        # The laws are linear in the speed, so they are off by a share of the order of its change.
        return change_pu, errors_pu[linear_place] / plain_pu, change_pu, limits

    place, window = int(np.argmax(outward * course.speed_pu)), round(ROCOF_WINDOW_S / GRID.step_s)
    change_pu, *shares = transient(place, int(np.argmax(outward * linear_pu)))
    settled = interval(joined.settled_pu, joined.settled_share_error, level=forecast.before_hz)
    has_dip = outward * change_pu > 1.001 * outward * joined.settled_pu
    extreme = interval(change_pu, *shares, level=forecast.before_hz)
    if not has_dip:
        # The dip may still pass the settled frequency, within its own interval.
        further = np.minimum if outward < 0 else np.maximum
        extreme = Interval(*further(extreme, settled).tolist())
    if SIGMAS_95 * abs(shares[0]) > WIDEST_SHARE:
        text = (
            f"the laws' errors leave the extreme between {extreme.low:.2f} and {extreme.high:.2f}"
        )
        raise _WithheldError(Withheld.TOO_UNCERTAIN, f"{text} Hz; more data will narrow that")
    change_pu, *shares = transient(window, window)
    parts = _shares(joined, course)
    return replace(
        forecast,
        extreme_hz=extreme,
        extreme_s=place * GRID.step_s if has_dip else None,
        settled_hz=settled,
        rocof=interval(change_pu / ROCOF_WINDOW_S, *shares),
        shares=parts,
        caveats=(*_unseen_limits(parts), *forecast.caveats),
    )


def _shares(joined: JoinedLaws, course: Course) -> tuple[Share, ...]:
    def furthest(values: FloatArray) -> FloatArray:
        sign = np.sign(joined.step_mw)
        return np.asarray(sign * (sign * values).max(axis=1))

    second = round(1 / GRID.step_s)
    held_mw = np.pad(course.limited_mw, ((0, 0), (second, 0)))
    settled_mw = joined.settled_powers_mw(joined.settled_pu)
    # In the first moments the reactances share the step, and one bus does not show that.
    peaks_mw = furthest(np.column_stack([course.powers_mw[:, second // 4 :], settled_mw]))
    ramps = furthest(held_mw[:, second:] - held_mw[:, :-second])
    is_limited = joined.reaches_limit(course) | ~joined.is_free
    return tuple(
        Share(
            unit.name,
            float(settled_mw[k] / joined.step_mw) + 0.0,
            unit.power_mw,
            unit.headroom_mw(joined.step_mw),
            float(settled_mw[k]),
            float(peaks_mw[k]),
            float(ramps[k]),
            bool(is_limited[k]),
        )
        for k, unit in enumerate(joined.units)
    )


def _unseen_limits(shares: tuple[Share, ...]) -> list[str]:
    texts = [
        "Ordinary operation shows neither limits nor slew rates, and both make a large event "
        "worse. Check each unit's headroom and ramp against its data sheet. No load shedding or "
        "protection is taken to act."
    ]
    if limited := [one.der for one in shares if one.at_limit]:
        texts.append(
            f"The headroom of {', '.join(limited)} is used up. The power is taken to stop there; "
            "a unit may instead slow down sooner, or trip."
        )
    return texts
