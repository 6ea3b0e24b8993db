"""Breakers that open and close: a unit's trip, islanding and reconnection."""

import numpy as np
import pandas as pd
from scipy import ndimage

from pcsindy_core.devices import device_for
from pcsindy_core.estimators.noise_aware.repair import runs
from pcsindy_core.events.records import Event, EventKind
from pcsindy_core.events.traces import NO_POWER_PU, Traces, Unit, before, level
from pcsindy_core.signals import FloatArray

# An ordinary stop unloads a unit to about this before its breaker opens.
LOADED_PU = 0.1
STAYS_OFF_S = 10.0
# The median second difference of the frequency's half-second means. A large grid's inertia keeps
# it below this, and an island's switched loads make it several times the grid's.
GRID_BEND_HZ, TIMES_ROUGHER = 0.002, 3.0
GRID_BAND_HZ = 0.15
SIDE_S = 100.0


def find_trips(traces: Traces) -> list[tuple[Event, bool]]:
    """Each sudden and lasting loss of a unit's power, and whether that alone shows a trip.

    A converter may be told to stop at once, and a slow log cannot see a ramp.
    """
    trips = []
    for unit in (unit for unit in traces.units if "active_power" in unit.channels):
        power, fall = unit.channels["active_power"], traces.samples(max(0.5, 2 * unit.step_s))
        stay = traces.samples(max(STAYS_OFF_S, 2 * unit.step_s))
        for first, end in runs(np.abs(power) < NO_POWER_PU):
            if end - first < stay or first < fall:
                continue
            loaded = level(before(power, first - fall, fall))
            if not abs(loaded) > LOADED_PU * unit.der.rating_pu:
                continue
            is_on = np.abs(power[first - fall : first]) > abs(loaded) / 2
            onset = first - fall + int(np.flatnonzero(is_on).max(initial=0))
            event = Event(
                EventKind.TRIP,
                traces.time_ns(onset),
                traces.time_ns(first + stay),
                level(before(traces.frequency_hz, onset, traces.samples(1.0))),
                source_der=unit.der.name,
                detail=f"{unit.der.name} lost {loaded:.2f} pu",
            )
            if not _was_told(unit, slice(first, first + stay)):
                trips.append((event, _is_sure(unit, first - fall, slice(first, first + stay))))
    return trips


def _was_told(unit: Unit, after: slice) -> bool:
    setpoint = unit.channels.get("power_setpoint")
    is_open = level(unit.channels.get("in_service", np.empty(0))[after]) == 0
    is_zero = setpoint is not None and abs(level(setpoint[after])) < NO_POWER_PU
    return is_zero and not is_open and not device_for(unit.der).has_rotor


def _is_sure(unit: Unit, last_on: int, after: slice) -> bool:
    if unit.step_s > 2:
        return False
    if "in_service" in unit.channels:
        return level(unit.channels["in_service"][after]) == 0
    reactive = np.abs(unit.channels.get("reactive_power", np.zeros(after.stop)))
    lost_vars = reactive[last_on] > 2 * NO_POWER_PU and level(reactive[after]) < NO_POWER_PU / 2
    return device_for(unit.der).has_rotor or bool(lost_vars)


def find_transfers(traces: Traces, frequency_hz: FloatArray) -> list[Event]:
    """Where the frequency changes from a large grid's to an island's, or back.

    `frequency_hz` is that of `traces`, and NaN in any oscillation. It takes a value a second.
    """
    if traces.step_s > 1 or not traces.units:
        return []
    per = traces.samples(0.5)
    skipped, side = -traces.first % per, round(SIDE_S / (per * traces.step_s))
    whole = max(len(traces) - skipped, 0) // per
    means_hz = frequency_hz[skipped : skipped + whole * per].reshape(whole, per).mean(axis=1)
    bend_hz = np.abs(np.diff(means_hz, 2, prepend=[np.nan] * 2))
    # Below a meter's usual noise, every grid is alike.
    roughness = pd.Series(np.log(bend_hz + GRID_BEND_HZ / 10))
    past = roughness.rolling(side, min_periods=side * 3 // 4).mean()
    jump = np.nan_to_num((past.shift(-side) - past).to_numpy())
    is_peak = np.abs(jump) == ndimage.maximum_filter1d(np.abs(jump), 2 * side + 1)
    events = []
    for at in np.flatnonzero(is_peak & (np.abs(jump) > np.log(TIMES_ROUGHER))).tolist():
        sides = slice(max(at - side, 0), at + 1), slice(at + 1, at + 1 + side)
        tied, alone = sides if jump[at] > 0 else sides[::-1]
        offset_hz = np.abs(means_hz[tied] - traces.units[0].der.nominal_frequency_hz)
        is_grid = level(bend_hz[tied]) < GRID_BEND_HZ and level(offset_hz) < GRID_BAND_HZ
        later = slice(alone.start * per, alone.stop * per)
        # A meter that grows noisy makes the frequency restless too, but from sample to sample.
        noise_hz = level(np.abs(np.diff(frequency_hz[later], 2))) / np.sqrt(per) * (per > 1)
        is_island = level(bend_hz[alone]) > max(GRID_BEND_HZ / 2, TIMES_ROUGHER * noise_hz)
        if is_grid and is_island and not _is_probed(traces, later):
            sample = skipped + at * per
            events.append(
                Event(
                    EventKind.ISLANDING if jump[at] > 0 else EventKind.RECONNECTION,
                    traces.time_ns(sample),
                    traces.time_ns(sample + traces.samples(STAYS_OFF_S)),
                    float(means_hz[at]),
                    detail="told from how restless the frequency is; no breaker is read",
                )
            )
    return events


def _is_probed(traces: Traces, span: slice) -> bool:
    setpoints = (
        u.channels["power_setpoint"] for u in traces.units if "power_setpoint" in u.channels
    )
    lag = traces.samples(1.0)
    return any(level(np.abs(x[span][lag:] - x[span][:-lag])) > NO_POWER_PU / 10 for x in setpoints)
