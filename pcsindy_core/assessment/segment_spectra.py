"""A segment's spectra, from the frames in which a linear law can hold."""

import numpy as np
from scipy import ndimage

from pcsindy_core.assessment.frames import (
    FAST_RATE_HZ,
    FREQUENCY,
    POWER,
    REACTIVE,
    SETPOINT,
    VOLTAGE,
    Frames,
)
from pcsindy_core.assessment.means import Means
from pcsindy_core.assessment.relations.base import Reading, Relation
from pcsindy_core.assessment.relations.voltage_droop import VoltageDroop
from pcsindy_core.assessment.segments import Segment
from pcsindy_core.calculus import ranked
from pcsindy_core.estimators.dynamics import spectra as bands
from pcsindy_core.estimators.noise_aware.repair import runs
from pcsindy_core.signals import NS_PER_S, BoolArray, Der, IntArray, Signals

# Above this, a controller's log shows its sampling, and a terminal the network.
CONTROLLER_TOP_HZ, TERMINAL_TOP_HZ = 12.0, 8.0
# A unit swings for about this long after its setpoint has moved.
SETTLING_S = 3.0
SHORTEST_PROBING_S, NEARLY_WHOLE_S = 4.0, 100.0
# A jump is this many times the usual change from frame to frame: 8 standard deviations.
JUMP_MEDIANS = 12.0


def calm_runs(segment: Segment, means: Means, droop: Relation, reading: Reading) -> IntArray:
    """The (first, end) frames in which it forms the grid, and no unlogged setpoint jumps."""
    is_calm = droop.usable(means) & ~droop.is_transition(means)
    if reading.proof and not (disturbance := reading.proof.fit.disturbance).period_s:
        trace, times_s = disturbance.trace, means.numbers * means.step_s
        is_jump = disturbance.is_free.copy()
        is_jump[trace.run_starts] = False
        for time_s in trace.times[trace.rows[is_jump]] * trace.step_s:
            is_calm &= np.abs(times_s - time_s - SETTLING_S / 2) > SETTLING_S / 2 + trace.step_s
        # No row has looked for a jump in the first and last seconds. A short record needs them.
        if trace.duration_s > NEARLY_WHOLE_S:
            first_s, last_s = trace.times[trace.rows[[0, -1]]] * trace.step_s
            is_calm &= (times_s >= first_s) & (times_s <= last_s + trace.step_s)
    return runs(_by_frame(segment.signals, means, is_calm))


def _by_frame(signals: Signals, means: Means, flags: BoolArray) -> BoolArray:
    times_s = (
        signals.start_ns / NS_PER_S
        - means.numbers[0] * means.step_s
        + np.arange(signals.frame_count) / signals.rate_hz
    )
    return flags[(times_s / means.step_s + 1e-3).astype(int).clip(0, len(means) - 1)]


def voltage_spectra(
    der: Der, segment: Segment, frames: Frames, means: Means
) -> list[bands.Spectra]:
    """For the Q–V droop, where the frequency is absent or too coarse to have a spectrum."""
    droop, rate_hz = VoltageDroop(der), segment.signals.rate_hz
    names = {POWER: POWER, bands.REACTIVE: REACTIVE, bands.VOLTAGE: VOLTAGE}
    if not droop.applies or rate_hz < FAST_RATE_HZ:
        return []
    if any(own not in frames.values or frames.sensors[own].coarseness for own in names.values()):
        return []
    signals = {name: frames.values[own] for name, own in names.items()}
    stds = {name: frames.sensors[own].noise for name, own in names.items()}
    is_used = _by_frame(segment.signals, means, droop.usable(means) & ~droop.is_transition(means))
    is_used &= np.isfinite(sum(signals.values()))
    # Spectra begin with the frequency, so a blank one stands in and is then taken out.
    signals[FREQUENCY] = np.zeros(len(is_used))
    found = bands.spectra_of(signals, stds, runs(is_used), rate_hz, TERMINAL_TOP_HZ, False)
    if found is None:
        return []
    return [
        bands.Spectra(found.names[1:], found.bins, found.products[:, 1:, 1:], found.noise[:, 1:])
    ]


def frequency_spectra(
    der: Der, segment: Segment, frames: Frames, calm: IntArray
) -> bands.Spectra | None:
    rate_hz, values, sensors = segment.signals.rate_hz, frames.values, frames.sensors
    if rate_hz < FAST_RATE_HZ or sensors[FREQUENCY].coarseness or sensors[POWER].coarseness:
        return None
    is_used = np.zeros(segment.signals.frame_count, bool)
    for first, end in calm:
        is_used[first:end] = True
    is_used &= np.isfinite(values[FREQUENCY] + values[POWER])
    reading, unit = (
        (values[FREQUENCY], der.nominal_frequency_hz)
        if frames.angle is None
        else (frames.angle, der.nominal_rad_s)
    )
    signals, stds = (
        {FREQUENCY: reading / unit, POWER: values[POWER]},
        {FREQUENCY: sensors[FREQUENCY].noise / unit, POWER: sensors[POWER].noise},
    )
    for name, own in ((bands.REACTIVE, REACTIVE), (bands.VOLTAGE, VOLTAGE), (SETPOINT, SETPOINT)):
        # A further signal is used only if it costs few frames.
        if (
            own in values
            and np.isfinite(values[own][is_used]).sum() > 0.9 * is_used.sum()
            and np.nanstd(values[own][is_used]) > 1e-9
        ):
            signals[name], stds[name] = values[own], sensors[own].noise
            is_used &= np.isfinite(values[own])
    top_hz = CONTROLLER_TOP_HZ if der.measured_at != "terminal" else TERMINAL_TOP_HZ
    if der.measured_at != "terminal":
        is_used &= ~_is_near_jump(frames, is_used, rate_hz)
    elif SETPOINT in signals:
        is_moving = np.abs(np.diff(signals[SETPOINT], append=np.nan)) > 0
        is_moving = ndimage.uniform_filter1d(1.0 * is_moving, round(rate_hz / 2) | 1) > 0.5
        if (is_used & is_moving).sum() > SHORTEST_PROBING_S * rate_hz:
            is_used, top_hz = is_used & is_moving, CONTROLLER_TOP_HZ
    return bands.spectra_of(signals, stds, runs(is_used), rate_hz, top_hz, frames.angle is not None)


def _is_near_jump(frames: Frames, is_used: BoolArray, rate_hz: float) -> BoolArray:
    """Around the jumps of the power, if it also moves enough between them.

    A log does not say when within a frame the power jumped, and half a frame reads as a lag.
    """
    power, span = np.where(is_used, frames.values[POWER], np.nan), max(round(rate_hz / 4), 1)
    steps, moves = (np.abs(power[count:] - power[:-count]) for count in (1, span))
    moves = moves[np.isfinite(moves)]
    if not len(moves) or ranked(moves) < 2 * frames.sensors[POWER].noise:
        return np.zeros(len(power), bool)
    is_jump = np.append(steps > JUMP_MEDIANS * ranked(steps[np.isfinite(steps)]), False)
    return ndimage.maximum_filter1d(is_jump, 2 * span + 1)
