"""A microgrid's units on one time grid, and the one frequency that they agree on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import ndimage

from pcsindy_core.calculus import fill_gaps, hold_last, ranked, unwrap
from pcsindy_core.signals import NS_PER_S, BoolArray, Der, FloatArray, Signals

# Enough for the swings between machines, which lie below 5 Hz.
FINEST_STEP_S = 0.05
# A wild value, or the spike that a jump of the angle leaves, lasts less than half of this.
SPIKE_S = 0.25
# Meters on one synchronous network agree more closely than this, swings apart.
AGREEMENT_HZ = 0.05
# A unit that gives less than this gives nothing.
NO_POWER_PU = 0.01
_CHANNELS = ("active_power", "reactive_power", "voltage_magnitude")
_HELD_CHANNELS = ("power_setpoint", "in_service")


@dataclass(frozen=True)
class Unit:
    """One unit on the grid of its `Traces`. `channels` has `frequency` in Hz, and the rest in pu.

    `step_s` is that of its own meter, and `base_mva` is NaN where the fleet file gives none.
    """

    der: Der
    base_mva: float
    step_s: float
    channels: Mapping[str, FloatArray]


@dataclass(frozen=True)
class Traces:
    """Sample k lies `first` + k steps from the Unix epoch, so it is the same in every run."""

    first: int
    step_s: float
    frequency_hz: FloatArray
    units: Sequence[Unit]

    def __len__(self) -> int:
        return len(self.frequency_hz)

    def samples(self, duration_s: float) -> int:
        """How many samples last this long; at least one."""
        return max(round(duration_s / self.step_s), 1)

    def time_ns(self, sample: int) -> int:
        return (self.first + int(sample)) * round(self.step_s * NS_PER_S)

    def sample_at(self, time_ns: int) -> int:
        """The first at or after this time. It may lie outside the traces."""
        return -(-time_ns // round(self.step_s * NS_PER_S)) - self.first


def traces_of(
    ders: Sequence[Der], bases_mva: Mapping[str, float | None], signals: Mapping[str, Signals]
) -> Traces | None:
    """None if no unit has any frames."""
    live = [der for der in ders if der.name in signals and _has_values(signals[der.name])]
    if not live:
        return None
    own = [signals[der.name] for der in live]
    step_s = max(FINEST_STEP_S, round(1 / max(each.rate_hz for each in own), 6))
    step_ns = round(step_s * NS_PER_S)
    # A slow log reaches further than the fast ones beside it.
    fast = [each for each in own if 1 / each.rate_hz < 2.5 * step_s]
    first = min(each.start_ns for each in fast) // step_ns
    end = max(e.start_ns + round(e.frame_count / e.rate_hz * NS_PER_S) for e in fast) // step_ns
    time_ns = np.arange(first, end + 1) * step_ns
    units = [
        Unit(
            der,
            bases_mva.get(der.name) or math.nan,
            1 / each.rate_hz,
            {name: _on_grid(x, each, time_ns, step_s) for name, x in _channels(der, each).items()},
        )
        for der, each in zip(live, own, strict=True)
    ]
    return Traces(first, step_s, _site_frequency_hz(units, step_s, len(time_ns)), units)


def _has_values(signals: Signals) -> bool:
    return signals.frame_count > 2 and any(np.isfinite(x).any() for x in signals.channels.values())


def _channels(der: Der, signals: Signals) -> dict[str, FloatArray]:
    held = {name: x for name, x in signals.channels.items() if np.isfinite(x).any()}
    channels = {name: held[name] for name in _CHANNELS if name in held}
    angles = ("voltage_angle", "angle")[:: 1 if der.measured_at == "terminal" else -1]
    angle = next((held[name] for name in angles if name in held), None)
    if "frequency" in held:
        channels["frequency"] = held["frequency"]
    # Between slower frames the angle may turn unseen.
    elif angle is not None and signals.rate_hz >= 8:
        slope_hz = np.gradient(unwrap(angle)) * signals.rate_hz / (2 * np.pi)
        channels["frequency"] = der.nominal_frequency_hz + slope_hz
    size = round(SPIKE_S * signals.rate_hz) // 2 * 2 + 1
    for name in channels.keys() & {"frequency", "active_power"} if size > 1 else ():
        channels[name] = _without_spikes(channels[name], size)
    return channels | {name: hold_last(held[name]) for name in _HELD_CHANNELS if name in held}


def _without_spikes(values: FloatArray, size: int) -> FloatArray:
    """Hampel's filter, with a fixed limit of 0.02 Hz or pu."""
    # The frames that were asked for mostly reach beyond the data.
    known = np.flatnonzero(np.isfinite(values))
    span, kept = slice(known[0], known[-1] + 1) if len(known) else slice(0), values.copy()
    level = ndimage.median_filter(fill_gaps(values[None, span])[0], size, mode="nearest")
    np.copyto(kept[span], level, where=np.abs(values[span] - level) > 0.02)
    return kept


def _on_grid(
    values: FloatArray, signals: Signals, time_ns: np.ndarray, step_s: float
) -> FloatArray:
    """Means over a step where frames are finer, and straight lines between coarser ones."""
    if (size := int(step_s * signals.rate_hz + 0.01) // 2 * 2 + 1) > 1:
        values = np.convolve(values, np.full(size, 1 / size), "same")
        values[: size // 2] = values[-(size // 2) :] = np.nan
    # Rounded, since frame times carry the rounding of wherever their signals began.
    frames = np.round((time_ns - signals.start_ns) * (signals.rate_hz / NS_PER_S), 4)
    return np.interp(frames, np.arange(len(values)), values, left=np.nan, right=np.nan)


def _site_frequency_hz(units: Sequence[Unit], step_s: float, count: int) -> FloatArray:
    """From the fast meters of units that give power; where there are none, from any."""
    seen = [unit for unit in units if "frequency" in unit.channels]
    if not seen:
        return np.full(count, np.nan)
    every = np.array([unit.channels["frequency"] for unit in seen])
    is_preferred = np.array([~is_idle(u, step_s) & (u.step_s < 2.5 * step_s) for u in seen])
    is_preferred &= np.isfinite(every)
    every = np.where(is_preferred | ~is_preferred.any(axis=0), every, np.nan)
    known = np.isfinite(every).sum(axis=0)
    site = np.nansum(every, axis=0) / np.where(known, known, np.nan)
    is_disputed = np.fmax.reduce(every) - np.fmin.reduce(every) > AGREEMENT_HZ
    if is_disputed.any():
        site[is_disputed] = _settled_hz(every, site, is_disputed, step_s)
    return site


def _settled_hz(
    every: FloatArray, site: FloatArray, is_disputed: BoolArray, step_s: float
) -> FloatArray:
    """The median of the meters that are not stuck. The last agreed value breaks a tie."""
    size = max(round(1 / step_s), 3)
    moves = np.abs(np.diff(every, prepend=np.nan)) > 1e-9
    is_alive = ndimage.maximum_filter1d(moves, size, axis=1)[:, is_disputed]
    rivals = np.where(is_alive | ~is_alive.any(axis=0), every[:, is_disputed], np.nan)
    agreed = pd.Series(np.where(is_disputed, np.nan, site)).ffill(limit=round(60 / step_s) + 1)
    last_hz = agreed.fillna(pd.Series(site)).to_numpy()[is_disputed]
    is_even = np.isfinite(rivals).sum(axis=0) % 2 == 0
    return np.nanmedian([*rivals, np.where(is_even, last_hz, np.nan)], axis=0)


def is_idle(unit: Unit, step_s: float) -> BoolArray:
    """Where it has given nothing for a second, and so may be cut off from the others."""
    power = unit.channels.get("active_power")
    if power is None:
        return np.zeros(len(next(iter(unit.channels.values()))), bool)
    return ndimage.minimum_filter1d(np.abs(power) < NO_POWER_PU, max(round(1 / step_s), 1))


def level(values: FloatArray) -> float:
    """The median of those that are known, or NaN."""
    known = values[np.isfinite(values)]
    return ranked(known) if len(known) else math.nan


def mean(values: FloatArray) -> float:
    """The mean, or NaN unless half of the values are known."""
    known = values[np.isfinite(values)]
    return float(known.mean()) if 2 * len(known) >= max(len(values), 1) else math.nan


def before(values: FloatArray, sample: int, count: int) -> FloatArray:
    """Up to `count` values that end with this sample."""
    return values[max(sample + 1 - count, 0) : max(sample + 1, 0)]
