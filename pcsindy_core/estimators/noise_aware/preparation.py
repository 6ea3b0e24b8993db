"""From a converter's channels to clean signals, and the treatment that each window starts with."""

from dataclasses import dataclass

import numpy as np

from pcsindy_core.calculus import hold_last, unwrap
from pcsindy_core.devices.base import Device
from pcsindy_core.devices.law import Law, Values
from pcsindy_core.estimators.noise_aware.fitting import Treatment
from pcsindy_core.estimators.noise_aware.grid import Grid
from pcsindy_core.estimators.noise_aware.repair import clipped_spells, repair, runs, widen
from pcsindy_core.estimators.noise_aware.taper import LEAST_KEPT_SHARE, kept_share
from pcsindy_core.signals import BoolArray, FloatArray, IntArray

ANGLES = ("angle", "voltage_angle")
LONGEST_BRIDGED_FRAMES = 3
MOST_BREAKS = 8
# Pulses cover a few frames to either side of a break.
BREAK_REACH_FRAMES = 4
# A setpoint logged in fewer frames than this share cannot be followed between its samples.
LEAST_SETPOINT_SHARE = 0.7


@dataclass(frozen=True)
class Prepared:
    """(window, frame) signals without NaN or offset, and each one's (window,) mean."""

    signals: Values
    means: Values
    treatments: list[Treatment]
    outlier_counts: IntArray
    # Windows in which a channel is cut off at a limit too often to leave that out: its name,
    # and the share of the window that would remain.
    clipped: dict[int, tuple[str, float]]


def prepare(device: Device, law: Law, deviations: Values, grid: Grid) -> Prepared:
    """`law` is that of all channels; each window's treatment may use fewer."""
    needed = [name for name in deviations if name in (*law.signals, *law.context)]
    first = deviations[needed[0]]
    missing, jump = np.zeros(first.shape, bool), np.zeros(first.shape)
    repairs = {}
    for name in (name for name in needed if name != law.setpoint):
        values = unwrap_past_outliers(deviations[name]) if name in ANGLES else deviations[name]
        repairs[name] = values, repair(values)
        missing |= np.isnan(values)
        jump = np.maximum(jump, repairs[name][1].jump)

    # Just after a jump in one channel, a spike in another is the converter's response to it.
    responding = widen(jump > 0, 2 * BREAK_REACH_FRAMES) if jump.any() else None
    signals, outlier_counts = {}, np.zeros(len(first), np.int64)
    for name, (values, mended) in repairs.items():
        signals[name], outlier = mended.values, mended.outlier
        if responding is not None:
            signals[name] = np.where(outlier & responding, values, mended.values)
            outlier = outlier & ~responding
        outlier_counts += outlier.sum(axis=1)

    channels = [frozenset(needed)] * len(first)
    if law.setpoint in needed:
        signals[law.setpoint], useful, setpoint_jump = _setpoint(deviations[law.setpoint])
        jump = np.maximum(jump, setpoint_jump)
        channels = [
            own if use else own - {law.setpoint} for own, use in zip(channels, useful, strict=True)
        ]

    signals = dict(device.law_signals(signals))
    means = {name: values.mean(axis=1) for name, values in signals.items()}
    signals = {name: values - means[name][:, None] for name, values in signals.items()}
    _remove_common_ramp(signals, grid)
    treatments, clipped = [], {}
    spells = {name: clipped_spells(values, grid) for name, (values, _) in repairs.items()}
    for row, own in enumerate(channels):
        masks = _gaps(missing[row], grid)
        for name in (name for name in spells if row in spells[name]):
            if (share := kept_share(grid, (*masks, *spells[name][row]))) >= LEAST_KEPT_SHARE:
                masks += spells[name][row]
            elif len(spells[name][row]) > 2:  # one or two are a noise-free signal at rest
                clipped[row] = name, share
        treatments.append(Treatment(own, breaks_s=_breaks_s(jump[row], grid), masks=masks))
    return Prepared(signals, means, treatments, outlier_counts, clipped)


def unwrap_past_outliers(angle_rad: FloatArray) -> FloatArray:
    """Undo the whole turn that unwrapping adds when it passes a wild frame."""
    steps = np.abs(np.diff(hold_last(angle_rad), axis=1))
    wild = np.zeros(angle_rad.shape, bool)
    wild[:, 1:-1] = (steps[:, 1:] > 1) & (steps[:, :-1] > 1)
    rows = wild.any(axis=1) & (wild.mean(axis=1) < 0.1)
    if not rows.any():
        return angle_rad
    angle_rad = angle_rad.copy()
    tame = np.where(wild[rows], np.nan, angle_rad[rows])
    angle_rad[rows] = unwrap(tame)
    return angle_rad


def _setpoint(logged: FloatArray) -> tuple[FloatArray, BoolArray, FloatArray]:
    """Its values, whether they say more than that it is constant, and where they jump.

    A slow log does not say when the setpoint moved, so the fit looks for the steps itself.
    """
    held = np.nan_to_num(hold_last(logged))
    changes = (np.diff(held, axis=1) != 0).sum(axis=1)
    dense = (~np.isnan(logged)).mean(axis=1) >= LEAST_SETPOINT_SHARE
    values, jump = held, np.zeros(logged.shape)
    rows = np.flatnonzero(dense & (changes > 0))
    if rows.size:
        mended = repair(logged[rows])
        values[rows], jump[rows] = mended.values, mended.jump
    return values, dense & (np.ptp(values, axis=1) > 1e-9), jump


def _remove_common_ramp(signals: dict[str, FloatArray], grid: Grid) -> None:
    """Off nominal frequency the angles run away together, which only adds constants to the law."""
    angles = [name for name in ANGLES if name in signals]
    if angles:
        time_s = grid.time_s - grid.time_s.mean()
        slope = (signals[angles[0]] * time_s).sum(axis=1, keepdims=True) / (time_s @ time_s)
        for name in angles:
            signals[name] = signals[name] - slope * time_s


def _breaks_s(sizes: FloatArray, grid: Grid) -> tuple[float, ...]:
    frames = np.flatnonzero(sizes)
    chosen: list[int] = []
    for frame in frames[np.argsort(-sizes[frames], kind="stable")]:
        if all(abs(frame - other) > BREAK_REACH_FRAMES for other in chosen):
            chosen.append(frame)
    return tuple(sorted(grid.time_s[chosen[:MOST_BREAKS]].tolist()))


def _gaps(missing: BoolArray, grid: Grid) -> tuple[tuple[float, float], ...]:
    if not missing.any():
        return ()
    long = [run for run in runs(missing) if run[1] - run[0] > LONGEST_BRIDGED_FRAMES]
    return tuple((first / grid.rate_hz, (after - 1) / grid.rate_hz) for first, after in long)
