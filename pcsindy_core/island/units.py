"""An island's units at one moment: their laws, what they were doing, and their headroom."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pcsindy_core.assessment.frames import FREQUENCY, IN_SERVICE, POWER
from pcsindy_core.assessment.means import Means
from pcsindy_core.assessment.modes import MODE, MODES, NO_POWER_PU, is_in
from pcsindy_core.devices import device_for
from pcsindy_core.island.laws import UnitLaw
from pcsindy_core.results import Mode
from pcsindy_core.signals import NS_PER_S, BoolArray, Der

# Powers and the frequency are means over this time.
LEVEL_S = 5.0


@dataclass(frozen=True)
class Unit:
    """One DER. Powers are in pu of `online_mva`.

    Attributes:
        mode: What it was doing, or None if it was not measured then.
        is_forming: Whether `law` is that of a machine or a grid-forming converter.
        limits_pu: How far its power can fall (negative) and rise.
        doubt: Why `law` is absent, or too coarse for the first seconds of an event.
        unproven_sides: The signs of Δω for which a following unit is declared to respond, though
            the data have shown neither that it does nor that it does not.
        failed_playback: Whether its law missed its power in the latest event since it changed.
    """

    name: str
    base_mva: float | None
    mode: Mode | None
    is_forming: bool
    power_pu: float = math.nan
    limits_pu: tuple[float, float] = (-math.inf, math.inf)
    in_service: float = 1.0
    law: UnitLaw | None = None
    doubt: str = ""
    unproven_sides: Collection[int] = ()
    failed_playback: bool = False

    @property
    def is_proven(self) -> bool:
        """Whether its law can give the first seconds of an event."""
        return self.law is not None and not self.doubt

    @property
    def is_online(self) -> bool:
        """One that was not measured may be."""
        return self.mode is not Mode.OFF

    @property
    def online_mva(self) -> float:
        """The base of the sets that run, or would on a start. NaN without a base."""
        return (self.base_mva or math.nan) * self.in_service

    @property
    def power_mw(self) -> float:
        return self.power_pu * self.online_mva

    def headroom_mw(self, step_mw: float = 1.0) -> float:
        """How much of a step with this sign it can take."""
        return abs(self.limits_pu[step_mw > 0]) * self.online_mva


@dataclass(frozen=True)
class Island:
    """A microgrid at `time_ns`, which is None without data.

    `unmeasured` says how the data show that something besides `units` takes up steps of load.
    `is_checked` is whether they could have shown it. Unless `is_latest`, some units' data go on.
    """

    name: str
    nominal_hz: float
    time_ns: int | None
    frequency_hz: float
    units: tuple[Unit, ...]
    unmeasured: str = ""
    is_checked: bool = False
    is_latest: bool = True

    def unit(self, name: str) -> Unit:
        """Raises `KeyError` for an unknown name."""
        return {unit.name: unit for unit in self.units}[name]


def common_end_ns(recent: Collection[Means], from_ns: int) -> int | None:
    """The end of the data of the unit whose data end first, but after `from_ns`.

    A unit that was last seen off does not count, since its meter may have gone off with it.
    """
    ends = [
        (not is_in(means, Mode.OFF)[last], means.time_ns(means.numbers[last] + 1))
        for means in recent
        for last in np.flatnonzero(_is_measured(means))[-1:]
    ]
    running = [end_ns for is_running, end_ns in ends if is_running and end_ns > from_ns]
    return min(running) if running else max((end_ns for _, end_ns in ends), default=None)


def unit_at(
    der: Der, base_mva: float | None, means: Means | None, time_ns: int, is_out: bool = False
) -> Unit:
    """The unit without its law, from its last means before that time. One that `is_out` is off."""
    device = device_for(der)
    lowest_pu = -der.rating_pu if device.keeps_bus_alive else 0.0
    unit = Unit(
        der.name, base_mva, None, not device.follows_grid, limits_pu=(lowest_pu, der.rating_pu)
    )
    seen = means and _before(means, time_ns)
    mode = MODES[round(seen.values[MODE][-1])] if seen else None
    if seen and (is_active := is_in(seen, Mode.FORMING, Mode.FOLLOWING)).any():
        unit = replace(unit, is_forming=bool(is_in(seen, Mode.FORMING)[is_active][-1]))
    if is_out or mode is Mode.OFF:
        return replace(unit, mode=Mode.OFF, power_pu=0.0)
    if not seen or not (last := _latest(seen, time_ns)):
        return unit
    shares = seen.values.get(IN_SERVICE, np.ones(1))
    power_pu, powers_pu = float(last.values[POWER].mean()), seen.values[POWER]
    if device.follows_grid and powers_pu.min() < -5 * NO_POWER_PU * der.rating_pu:
        lowest_pu = -der.rating_pu
    # A base need not be the rating, so a power that it has given is within its limits.
    room_pu = [
        min(lowest_pu, powers_pu.min()) - power_pu,
        max(der.rating_pu, powers_pu.max()) - power_pu,
    ]
    if mode is Mode.AT_LIMIT:
        room_pu[int(power_pu > 0)] = 0.0
    return replace(
        unit,
        mode=mode,
        power_pu=power_pu,
        limits_pu=(float(room_pu[0]), float(room_pu[1])),
        in_service=round(float(shares[-1]), 3) if shares[-1] > 0 else 1.0,
    )


def frequency_at(recent: Mapping[str, Means], units: Collection[Unit], time_ns: int) -> float:
    """In Hz from nominal: the median over the units that run, or NaN."""
    levels_hz = []
    for unit in units:
        if unit.mode not in (None, Mode.OFF):
            last = _latest(_before(recent[unit.name], time_ns), time_ns)
            values = last.values.get(FREQUENCY, np.empty(0))
            levels_hz += [np.nanmean(values)] if np.isfinite(values).any() else []
    return float(np.median(levels_hz)) if levels_hz else math.nan


def _is_measured(means: Means) -> BoolArray:
    return np.asarray(np.isfinite(means.values.get(POWER, np.full(len(means), np.nan))))


def _before(means: Means, time_ns: int) -> Means:
    means = means.part(slice(means.place_of(time_ns)))
    return means.part(_is_measured(means))


def _latest(seen: Means, time_ns: int) -> Means:
    """Those within `LEVEL_S` of the last, if that is no more than a minute or two rows old."""
    if seen.time_ns(seen.numbers[-1]) < time_ns - max(60, 3 * seen.step_s) * NS_PER_S:
        return seen.part(slice(0))
    return seen.part(seen.numbers > seen.numbers[-1] - LEVEL_S / seen.step_s)
