"""The table that the rules judge: a row for each of a DER's windows and channels."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from data_contracts import limits
from data_contracts.archive.measurements import Recording
from data_contracts.channels import CHANNELS
from data_contracts.contracts import agreement, screening
from data_contracts.contracts.frozen import (
    SATURATING_CHANNELS,
    frozen_fractions,
    is_coarse,
    moves_in_steps,
    runs,
)
from data_contracts.contracts.optional import may_be_constant
from data_contracts.contracts.rest import find_rest
from data_contracts.contracts.stuck import stuck_frames
from data_contracts.physics.power import power_mismatch
from data_contracts.rules import RULES
from pcsindy_core.devices import KINDS
from pcsindy_core.signals import NS_PER_S, BoolArray, Der, FloatArray, IntArray, Signals, WindowPlan

Columns = dict[str, np.ndarray]
Windows = Mapping[str, FloatArray]

# Keeps the arrays of one batch of windows in the processor's cache.
FRAMES_PER_BATCH = 60_000
# As far as every chunk reads around the windows that it judges.
_WINDOWS_AROUND = 3
# A unit that stands may read nothing, or the same all the time.
_OF_A_RUNNING_UNIT = (
    *("value_count", "missing_fraction", "uncovered_fraction", "longest_gap_fraction"),
    *("frozen_fraction", "motionless_fraction"),
)
# Medians need no more than these.
_POWER_FRAMES = 50

_NUMBER_COLUMNS = (
    *(rule.statistic for rule in RULES),
    *("implausible_value", "plausible_low", "plausible_high", "nominal_frequency_hz"),
    *("slope_gain", "power_ratio", "short_recording_s"),
)


def window_statistics(
    der: Der,
    recording: Recording,
    usable: Signals,
    plan: WindowPlan,
    ranges: screening.Ranges,
    stands: BoolArray,
) -> Columns:
    """Statistics of the channels that are `usable`, given the frames in which the unit `stands`."""
    signals = replace(usable, channels={n: recording.signals.channels[n] for n in usable.channels})
    was_screened = any(usable.channels[name] is not v for name, v in signals.channels.items())
    short_s, rate_hz = _short_recording_s(signals, plan.window_s), signals.rate_hz
    stuck = stuck_frames(der, usable) if rate_hz < limits.FAST_RATE_HZ else None
    parts = []
    for starts_ns in batches(signals, plan):
        raw = cut_windows(signals, starts_ns, plan.window_s)
        clean = cut_windows(usable, starts_ns, plan.window_s) if was_screened else raw
        between = _slope_statistics(der, clean, rate_hz) | _power_statistics(der, clean)
        frames = next(iter(raw.values())).shape[1]
        conflicts = _shares(np.sort(recording.conflicting_frames), signals, starts_ns, frames)
        is_stopped = _shares(np.flatnonzero(stands), signals, starts_ns, frames) > 0
        blank = _blank_rows(der, starts_ns, short_s)
        if stuck is None:
            of_frames = _fast_statistics(der, raw, clean, usable, starts_ns, plan.window_s)
        else:
            of_frames = _slow_statistics(clean, cut_windows(stuck, starts_ns, plan.window_s))
        for channel, values in raw.items():
            columns = blank | _value_statistics(channel, values, *ranges[channel])
            if CHANNELS[channel].dynamic:
                columns |= of_frames[channel] | {"conflicting_fraction": conflicts}
                columns["rate_hz"] = np.where(columns["value_count"] > 0, float(rate_hz), np.nan)
                for name in _OF_A_RUNNING_UNIT if is_stopped.any() else ():
                    columns[name] = np.where(is_stopped, np.nan, columns[name])
            parts.append(columns | between.get(channel, {}))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def batches(signals: Signals, plan: WindowPlan) -> Iterator[IntArray]:
    """Window starts to cut together."""
    size = max(1, FRAMES_PER_BATCH // signals.frames_in(plan.window_s))
    for first in range(0, len(plan.starts_ns), size):
        yield plan.starts_ns[first : first + size]


def cut_windows(signals: Signals, starts_ns: IntArray, window_s: float) -> dict[str, FloatArray]:
    """As `Signals.cut`. In a slow log, windows differ in their frames, and have at least one."""
    if signals.rate_hz >= limits.FAST_RATE_HZ:
        return signals.cut(starts_ns, window_s)
    ends = signals.first_frames(starts_ns + round(window_s * NS_PER_S))
    counts = np.maximum(ends - signals.first_frames(starts_ns), 1)
    most = math.ceil(window_s * signals.rate_hz - 1e-6)
    is_own = np.arange(most) < counts[:, None]
    windows = signals.cut(starts_ns, most / signals.rate_hz)
    return {name: np.where(is_own, values, np.nan) for name, values in windows.items()}


def _slow_statistics(clean: Windows, stuck: Windows) -> dict[str, Columns]:
    """Gaps are no fault here: to reject a window for one would cost its few good frames."""
    return {
        name: {"frozen_fraction": _count(flags == 1) / np.maximum(_count(clean[name] > -np.inf), 1)}
        for name, flags in stuck.items()
    }


def _fast_statistics(
    der: Der, raw: Windows, clean: Windows, signals: Signals, starts_ns: IntArray, window_s: float
) -> dict[str, Columns]:
    rest = find_rest(clean, der.nominal_frequency_hz, signals.rate_hz)
    statistics = {}
    for name in (name for name in raw if CHANNELS[name].dynamic):
        statistics[name] = _frame_statistics(raw[name], clean[name])
        if name in may_be_constant(der):
            continue
        frozen = frozen_fractions(clean[name], signals.rate_hz, name in SATURATING_CHANNELS)
        if len(rows := np.flatnonzero(frozen == 1)):
            own = replace(signals, channels={name: signals.channels[name]})
            before_ns = starts_ns[rows] - round(_WINDOWS_AROUND * window_s * NS_PER_S)
            around = own.cut(before_ns, (2 * _WINDOWS_AROUND + 1) * window_s)[name]
            windows = {each: values[rows] for each, values in clean.items()}
            is_live = _is_truly_constant(der, name, windows) | list(map(is_coarse, around))
            frozen[rows[is_live]] = 0
        statistics[name] |= {
            "frozen_fraction": np.where(rest.steady, 0.0, frozen),
            "motionless_fraction": np.where(rest.steady & ~rest.turning, frozen, 0.0),
        }
    return statistics


def _is_truly_constant(der: Der, name: str, windows: Windows) -> BoolArray:
    """A stopped unit's power, or an isochronous unit's frequency as a coarse meter reads it."""
    never = np.zeros(len(windows[name]), bool)
    others = [v for each, v in windows.items() if each != name and CHANNELS[each].dynamic]
    if name == "active_power" and "reactive_power" in windows:
        is_idle = ~np.nan_to_num([windows[name], windows["reactive_power"]]).any(axis=(0, 2))
        is_alive = [np.fmax.reduce(v, axis=1) > np.fmin.reduce(v, axis=1) for v in others]
        return is_idle & np.any([never, *is_alive], axis=0)
    if name == "frequency" and not any(CHANNELS[each].is_angle for each in windows):
        is_nominal = np.fmax.reduce(windows[name], axis=1) == der.nominal_frequency_hz
        return is_nominal & np.any([never, *map(moves_in_steps, others)], axis=0)
    return never


def _blank_rows(der: Der, starts_ns: IntArray, short_recording_s: float) -> Columns:
    count = len(starts_ns)
    return dict.fromkeys(_NUMBER_COLUMNS, np.full(count, np.nan)) | {
        "window_start_ns": starts_ns,
        "slope_channel": np.full(count, "", dtype=object),
        "nominal_frequency_hz": np.full(count, float(der.nominal_frequency_hz)),
        "short_recording_s": np.full(count, short_recording_s),
    }


def _short_recording_s(signals: Signals, window_s: float) -> float:
    """How long the recording is, if it is shorter than a window and begins and ends in sight."""
    dynamic = [values for name, values in signals.channels.items() if CHANNELS[name].dynamic]
    present = np.flatnonzero(~np.isnan(dynamic[0]) if dynamic else [])
    if not len(present) or present[0] == 0 or present[-1] == signals.frame_count - 1:
        return np.nan
    length_s = (present[-1] - present[0] + 1) / signals.rate_hz
    return length_s if length_s < window_s else np.nan


def _value_statistics(channel: str, values: FloatArray, low: float, high: float) -> Columns:
    present = values.shape[1] - _count(np.isnan(values))

    def share(mask: np.ndarray) -> FloatArray:
        return _count(mask) / np.maximum(present, 1)

    implausible = screening.is_implausible(values, low, high)
    columns: Columns = {
        "channel": np.full(len(values), channel, dtype=object),
        "implausible_fraction": share(implausible),
        "plausible_low": np.full(len(values), low),
        "plausible_high": np.full(len(values), high),
    }
    typical = np.full(len(values), np.nan)
    for index in np.flatnonzero(columns["implausible_fraction"]):
        offenders = np.sort(values[index, implausible[index]])
        typical[index] = offenders[len(offenders) // 2]
    columns["implausible_value"] = typical
    if CHANNELS[channel].dynamic:
        columns["value_count"] = present
    if channel == "status":
        columns["flagged_fraction"] = share(screening.is_flagged(values))
    if channel == "voltage_magnitude":
        columns["dead_fraction"] = share(screening.is_dead(values))
    return columns


def _frame_statistics(raw: FloatArray, clean: FloatArray) -> Columns:
    window_count, frame_count = raw.shape
    missing = _count(np.isnan(clean))
    uncovered, longest_gap = np.zeros(window_count), np.zeros(window_count)
    for index in np.flatnonzero(missing):
        starts, ends = runs(np.isnan(raw[index]))
        lengths = ends - starts
        uncovered[index] = lengths[(starts == 0) | (ends == frame_count)].sum()
        longest_gap[index] = lengths.max(initial=0)
    return {
        "missing_fraction": missing / frame_count,
        "uncovered_fraction": uncovered / frame_count,
        "longest_gap_fraction": longest_gap / frame_count,
    }


def _count(mask: np.ndarray) -> FloatArray:
    # Healthy data has nothing to count, and finding that out is many times quicker.
    return mask.sum(axis=1, dtype=float) if mask.any() else np.zeros(len(mask))


def _shares(
    frames: IntArray, signals: Signals, starts_ns: IntArray, frame_count: int
) -> FloatArray:
    """The share of each window that these sorted frames take."""
    first = signals.first_frames(starts_ns)
    return (frames.searchsorted(first + frame_count) - frames.searchsorted(first)) / frame_count


def _slope_statistics(
    der: Der, windows: Mapping[str, FloatArray], rate_hz: float
) -> dict[str, Columns]:
    """Agreement statistics, keyed by the channel whose slope is taken."""
    if "frequency" not in windows:
        return {}
    deviation_hz = windows["frequency"] - der.nominal_frequency_hz
    statistics = {}
    # A PLL follows the terminal voltage, but a source's own angle moves against it with the load.
    follows_terminal = der.measured_at == "terminal" or KINDS[der.kind].follows_grid
    for angle in ("angle", "voltage_angle"):
        if angle in windows:
            found = agreement.angle_against_frequency(windows[angle], deviation_hz, rate_hz)
            statistics[angle] = {"slope_difference_hz": found.difference}
            gain = found.gain
            if angle != "angle" and not follows_terminal:
                # Any gain may be true there, but hardly just that of rad/s taken for Hz.
                gain = np.where(np.abs(2 * np.pi * gain - 1) < 0.1, gain, np.nan)
            statistics[angle] |= _gain_columns(gain, "frequency")
    if "rocof" in windows:
        found = agreement.frequency_against_rocof(deviation_hz, windows["rocof"], rate_hz)
        statistics["frequency"] = _gain_columns(found.gain, "rocof")
    return statistics


def _power_statistics(der: Der, windows: Mapping[str, FloatArray]) -> dict[str, Columns]:
    few = {name: v[:, :: v.shape[1] // _POWER_FRAMES + 1] for name, v in windows.items()}
    return {
        name: {"power_mismatch": mismatch, "power_ratio": ratio}
        for name, (mismatch, ratio) in power_mismatch(few).items()
        # A controller's reactive power includes that of its output filter.
        if name == "active_power" or der.measured_at == "terminal"
    }


def _gain_columns(gain: FloatArray, slope_channel: str) -> Columns:
    """The gain, and its error: the factor by which it is off either way, with its sign."""
    return {
        "slope_channel": np.full(len(gain), slope_channel, dtype=object),
        "slope_gain": gain,
        "slope_gain_error": np.where(np.abs(gain) < 1, 1 / gain, gain),
    }
