"""A segment's channels as the signals of the laws, mended, with the errors of their sensors."""

import math
from typing import NamedTuple

import numpy as np

from pcsindy_core.calculus import hold_last, ranked, unwrap
from pcsindy_core.estimators.field.trace import Sensor
from pcsindy_core.estimators.noise_aware.preparation import (
    LEAST_SETPOINT_SHARE,
    LONGEST_BRIDGED_FRAMES,
    unwrap_past_outliers,
)
from pcsindy_core.estimators.noise_aware.repair import MAD_TO_SIGMA, repair, runs
from pcsindy_core.signals import Der, FloatArray, Signals

FREQUENCY, VOLTAGE, POWER, REACTIVE = "frequency", "voltage", "active_power", "reactive_power"
SETPOINT, IN_SERVICE = "power_setpoint", "in_service"
# From this rate on, neighbouring frames tell a wild one, and an angle cannot turn unseen.
FAST_RATE_HZ = 8.0
# Finer digits are the noise of arithmetic.
_NOTHING = 1e-9
# A channel is refreshed on a clock of its own if this share of its updates are evenly spaced.
FEWEST_UPDATES, REGULAR_SHARE = 10, 0.75


class Frames(NamedTuple):
    """Frequency is in Hz from nominal, voltage in pu from 1, and power in pu of what is online.

    An angle is preferred to a frequency, since it holds the whole course between frames.
    """

    values: dict[str, FloatArray]
    # Of one frame.
    sensors: dict[str, Sensor]
    # In rad, if the frequency is its slope. The frequency's sensor is then the angle's.
    angle: FloatArray | None


def frames_of(der: Der, signals: Signals) -> Frames:
    held = {name: values for name, values in signals.channels.items() if np.isfinite(values).any()}
    values = {name: held[name] for name in (POWER, REACTIVE) if name in held}
    if "voltage_magnitude" in held:
        values[VOLTAGE] = held["voltage_magnitude"] - 1
    own = "voltage_angle" if der.measured_at == "terminal" and "voltage_angle" in held else "angle"
    is_fast = signals.rate_hz >= FAST_RATE_HZ
    is_from_angle = own in held and signals.frame_count > 2 and (is_fast or FREQUENCY not in held)
    if is_from_angle:
        values[FREQUENCY] = unwrap_past_outliers(unwrap(held[own][None]))[0]
    elif FREQUENCY in held:
        values[FREQUENCY] = held[FREQUENCY] - der.nominal_frequency_hz
    sensors = {name: _sensor(each, is_fast) for name, each in values.items()}
    for name in [name for name in values if sensors[name].coarseness]:
        values[name], sensors[name] = _unheld(values[name], sensors[name])
    if fine := [name for name in values if is_fast and not sensors[name].coarseness]:
        values |= dict(zip(fine, _mended(np.array([values[name] for name in fine])), strict=True))
    angle = values[FREQUENCY] if is_from_angle else None
    if angle is not None:
        values[FREQUENCY] = np.gradient(angle) * signals.rate_hz / (2 * np.pi)

    # A slow log does not say when the setpoint moved, so its steps count as unlogged.
    if SETPOINT in held and POWER in held:
        is_dense = (
            np.isfinite(held[SETPOINT]).sum()
            >= LEAST_SETPOINT_SHARE * np.isfinite(held[POWER]).sum()
        )
        if is_dense:
            values[SETPOINT] = hold_last(held[SETPOINT])
    if IN_SERVICE in held:
        values[IN_SERVICE] = share = hold_last(held[IN_SERVICE])
        for name in values.keys() & {POWER, REACTIVE, SETPOINT}:
            values[name] = values[name] / np.where(share > 0, share, 1)
    return Frames(values, {name: sensors.get(name, Sensor(0.0)) for name in values}, angle)


def _mended(values: FloatArray) -> FloatArray:
    """(signal, frame) without outliers, and with short gaps bridged."""
    is_missing = np.isnan(values)
    mended = repair(values).values.copy()
    for row in np.flatnonzero(is_missing.any(axis=1)):
        for first, end in runs(is_missing[row]):
            if end - first > LONGEST_BRIDGED_FRAMES or first == 0 or end == values.shape[1]:
                mended[row, first:end] = np.nan
    return mended


def _unheld(values: FloatArray, sensor: Sensor) -> tuple[FloatArray, Sensor]:
    """Straight lines between its updates, if they come regularly. A held value is late."""
    updates = np.flatnonzero(np.abs(np.diff(values)) > _NOTHING) + 1
    if len(updates) < FEWEST_UPDATES:
        return values, sensor
    gaps = np.diff(updates)
    usual = int(ranked(gaps.astype(float)))
    # Rounding also repeats a value, but for any number of frames.
    if usual < 2 or np.mean(np.abs(gaps - usual) <= usual // 4) < REGULAR_SHARE:
        return values, sensor
    # An update that repeats the value does not show, and the line must not begin before it.
    knots = np.union1d(updates, updates[1:][gaps > 1.5 * usual] - usual)
    knots = knots[np.isfinite(values[knots])]
    # The lines miss about as much as the updates differ from a smooth course. One update's error
    # lasts for all of its frames, so it averages out only as a louder noise would.
    sensor = sensor._replace(noise=_roughness(values[knots]) * math.sqrt(usual))
    return np.interp(np.arange(len(values)), knots, values[knots]) + 0 * values, sensor


def _roughness(values: FloatArray) -> float:
    """A third difference holds little of the signal, and has 20 times the variance of noise."""
    return MAD_TO_SIGMA * ranked(np.abs(np.diff(values[:2000], 3))) / math.sqrt(20)


def _sensor(values: FloatArray, is_fast: bool) -> Sensor:
    values = values[np.isfinite(values)]
    steps = np.abs(np.diff(values))
    moves = steps[steps > _NOTHING]
    if len(values) < 12 or not len(moves):
        return Sensor(0.0)
    noise, bends = _roughness(values), np.abs(np.diff(values, 2))
    corners, coarseness = np.flatnonzero(bends > _NOTHING), 0.0
    if len(moves) < 0.7 * len(steps):
        # It is rounded, or held between updates.
        coarseness = float(np.quantile(moves, 0.25)) / math.sqrt(12)
    elif 2 < len(corners) < len(bends) / 2 and is_fast:
        # A historian keeps a corner once the straight line would stray by its tolerance.
        lengths = np.diff(corners)
        strays = bends[corners[1:-1]] / (1 / lengths[1:] + 1 / lengths[:-1])
        coarseness = float(np.median(strays)) / 2
    if not is_fast:
        # In slow data the roughness is the signal's own, and only the rounding is known.
        noise = min(noise or np.inf, float(moves.min()) / math.sqrt(12))
    return Sensor(noise, coarseness)
