"""Find the single frames and values that must not reach an estimator."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from data_contracts import limits
from data_contracts.archive.measurements import Recording
from data_contracts.channels import CHANNELS
from data_contracts.timing.cadence import held_at
from pcsindy_core.devices import KINDS
from pcsindy_core.signals import NS_PER_S, BoolArray, Der, FloatArray, Signals

# C37.118 STAT: data error (bits 15-14), synchronisation lost (13), stamped on arrival (12).
UNUSABLE_STAT_BITS = 0xF000
DEAD_VOLTAGE_PU = 1e-3
_IDLE_POWER_PU = 5e-3
# A breaker's last state counts this long: within what every chunk reads around its windows.
_BREAKER_S = 30

# By channel: its lowest and highest plausible value.
Ranges = Mapping[str, tuple[float, float]]


def is_flagged(status: FloatArray) -> BoolArray:
    words = np.nan_to_num(status, posinf=0, neginf=0).clip(0, 0xFFFF).astype(np.int64)
    return (words & UNUSABLE_STAT_BITS) != 0


def is_dead(voltage_magnitude_pu: FloatArray) -> BoolArray:
    return np.abs(voltage_magnitude_pu) < DEAD_VOLTAGE_PU


def without_standstill(der: Der, recording: Recording) -> tuple[Recording, BoolArray]:
    """The frames in which the unit stands, and the recording less what its meter reads in them.

    Behind an open breaker, frequency and voltage fall to zero, which is no fault of the sensor.
    """
    signals = recording.signals
    channels, stands = dict(signals.channels), np.zeros(signals.frame_count, bool)
    # A fast recording of zeros is a dead PMU, and a grid-forming converter keeps its bus alive.
    may_stand = signals.rate_hz < limits.FAST_RATE_HZ and not KINDS[der.kind].keeps_bus_alive
    if may_stand and "active_power" in channels:
        stands = np.abs(channels["active_power"]) < _IDLE_POWER_PU
    if "in_service" in channels:
        share = channels["in_service"]
        logged = np.flatnonzero(~np.isnan(share))
        if len(logged):
            time_ns = np.arange(len(share)) * round(NS_PER_S / signals.rate_hz)
            share = held_at(time_ns, time_ns[logged], share[logged], _BREAKER_S)
        stands = np.where(np.isnan(share), stands, share == 0)
    if not stands.any():
        return recording, stands
    for name in channels.keys() & {"frequency", "voltage_magnitude"}:
        low, _ = CHANNELS[name].plausible_range(der.nominal_frequency_hz)
        channels[name] = np.where(stands & (channels[name] < low), np.nan, channels[name])
    return replace(recording, signals=replace(signals, channels=channels)), stands


def plausible_ranges(nominal_frequency_hz: float, changed: Ranges) -> Ranges:
    usual = {name: each.plausible_range(nominal_frequency_hz) for name, each in CHANNELS.items()}
    return {**usual, **changed}


def is_implausible(values: FloatArray, low: float, high: float) -> BoolArray:
    return (values < low) | (values > high) | np.isinf(values)


def usable_signals(
    recording: Recording, nominal_frequency_hz: float, ranges: Ranges | None = None
) -> Signals:
    """The recording with flagged, dead, conflicting and implausible values set to NaN."""
    signals, ranges = recording.signals, ranges or plausible_ranges(nominal_frequency_hz, {})
    unusable = np.zeros(signals.frame_count, dtype=bool)
    unusable[recording.conflicting_frames] = True
    if "status" in signals.channels:
        unusable |= is_flagged(signals.channels["status"])
    if "voltage_magnitude" in signals.channels:
        unusable |= is_dead(signals.channels["voltage_magnitude"])

    channels = {}
    for name, values in signals.channels.items():
        blank = is_implausible(values, *ranges[name])
        if CHANNELS[name].dynamic:
            blank |= unusable
        channels[name] = np.where(blank, np.nan, values) if blank.any() else values
    return replace(signals, channels=channels)
