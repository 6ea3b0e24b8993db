"""Joins a DER's sources on one grid.

The grid has the rate of the slowest fast source, whose samples are taken as they are. Other
sources are evaluated at that source's instants, so no channel is delayed against another. A DER
that is logged slowly comes from `slow_logs` as a single source.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from data_contracts import limits
from data_contracts.archive.conversion import wrap
from data_contracts.archive.measurements import MeasurementBlock, Recording, is_slow_log, within
from data_contracts.archive.slow_logs import on_grids
from data_contracts.channels import CHANNELS, STATES
from data_contracts.fleet import DerSpec, Microgrid
from data_contracts.physics.power import with_power
from data_contracts.timing.cadence import ROUNDING
from data_contracts.timing.interpolation import interpolate
from data_contracts.timing.resampling import low_pass
from pcsindy_core.signals import NS_PER_S, BoolArray, FloatArray, IntArray, Signals

# How far beyond a span interpolation may look.
JOIN_MARGIN_NS = NS_PER_S
# How far from a frame of a slow log rows can decide it: a hold, what came before, and a phase.
SLOW_MARGIN_NS = 2 * (limits.LONGEST_HOLD_S + 2 * limits.LONGEST_STEP_S) * NS_PER_S
# A slower setpoint is a log of values that held, not samples of a smooth signal.
_SMOOTH_SETPOINT_HZ = 25
# Samples that lie within this share of a frame of one grid are in phase.
_PHASE_FRAMES = 0.02


@dataclass(frozen=True)
class _Stream:
    """What one source gave at one rate. Times may repeat, and be in any order."""

    source_index: int
    rate_hz: float
    time_ns: IntArray
    channels: dict[str, FloatArray]

    @property
    def has_dynamics(self) -> bool:
        return any(CHANNELS[name].dynamic for name in self.channels)


@dataclass(frozen=True)
class _Grid:
    start_ns: int
    rate_hz: float
    count: int

    @classmethod
    def covering(cls, start_ns: int, end_ns: int, rate_hz: float) -> "_Grid":
        """Frames lie on multiples of the period from 1970, whatever the span."""
        period_ns = NS_PER_S / Fraction(rate_hz).limit_denominator(10**6)
        first, last = math.ceil(start_ns / period_ns), math.floor(end_ns / period_ns)
        return cls(round(first * period_ns), rate_hz, max(last - first + 1, 0))

    def position(self, time_ns: IntArray) -> FloatArray:
        return np.multiply(time_ns - self.start_ns, self.rate_hz / NS_PER_S)

    def frames(self, time_ns: IntArray) -> IntArray:
        return np.floor(self.position(time_ns) + ROUNDING).astype(np.int64)


def join_blocks(
    blocks: Iterable[MeasurementBlock],
    microgrid: Microgrid,
    start_ns: int,
    end_ns: int,
    slow_margin_ns: int = 0,
) -> dict[str, Recording]:
    """Each DER's channels over a span, from blocks that reach JOIN_MARGIN_NS beyond it.

    A slowly logged DER gets `slow_margin_ns` more at each end.
    """
    by_der: dict[str, list[MeasurementBlock]] = defaultdict(list)
    for block in on_grids([block for block in blocks if len(block.time_ns)], microgrid):
        by_der[block.der].append(block)
    # A silent DER has only a grid, which must stay small over the long spans of slow logs.
    is_fast = any(b.rate_hz >= limits.FAST_RATE_HZ for own in by_der.values() for b in own)
    recordings = {}
    for der in microgrid.ders:
        own = by_der[der.name]
        margin_ns = slow_margin_ns * (is_slow := any(map(is_slow_log, own)))
        span_ns = int(start_ns) - margin_ns, int(end_ns) + margin_ns
        if not is_slow:
            own = list(within(own, start_ns - JOIN_MARGIN_NS, end_ns + JOIN_MARGIN_NS))
        join = _Join(der, _streams(own, der), microgrid, span_ns, 30.0 if is_fast else 1.0)
        recordings[der.name] = join.recording()
    return recordings


def _streams(blocks: Sequence[MeasurementBlock], der: DerSpec) -> list[_Stream]:
    groups = defaultdict(list)
    for block in blocks:
        groups[block.source_index, block.rate_hz].append(block)
    streams = []
    for (source_index, rate_hz), parts in sorted(groups.items()):
        channels = {}
        for name in der.recorded_channels:
            if any(name in part.channels for part in parts):
                values = np.concatenate(
                    [np.broadcast_to(p.channels.get(name, np.nan), len(p.time_ns)) for p in parts]
                )
                if not np.isnan(values).all():
                    channels[name] = values
        time_ns = np.concatenate([part.time_ns for part in parts])
        streams += _by_phase(_Stream(source_index, rate_hz, time_ns, channels))
    return streams


def _by_phase(stream: _Stream) -> list[_Stream]:
    """Apart, the channels that one source samples between each other's frames."""
    filled = {name: ~np.isnan(values) for name, values in stream.channels.items()}
    if stream.rate_hz < limits.FAST_RATE_HZ or all(mask.all() for mask in filled.values()):
        return [stream]
    groups: dict[str, list[str]] = {}
    for name in filled:
        first = next(
            (each for each in groups if _in_phase(stream, filled[each], filled[name])), name
        )
        groups.setdefault(first, []).append(name)
    if len(groups) < 2:
        return [stream]
    parts = []
    for names in groups.values():
        rows = np.any([filled[name] for name in names], axis=0)
        channels = {name: stream.channels[name][rows] for name in names}
        parts.append(_Stream(stream.source_index, stream.rate_hz, stream.time_ns[rows], channels))
    return parts


def _in_phase(stream: _Stream, first: BoolArray, second: BoolArray) -> bool:
    """Whether two sets of rows share one, or start a whole number of frames apart."""
    apart_ns = stream.time_ns[first].min() - stream.time_ns[second].min()
    frames = apart_ns * stream.rate_hz / NS_PER_S
    return bool((first & second).any() or abs(frames - round(frames)) <= _PHASE_FRAMES)


def _leading_stream(streams: Sequence[_Stream]) -> _Stream | None:
    """The slowest that measures, passing over scraps; among equals, the one with the frequency."""
    return min(
        (stream for stream in streams if stream.has_dynamics),
        key=lambda stream: (
            len(stream.time_ns) < 3 * stream.rate_hz,
            round(stream.rate_hz),
            "frequency" not in stream.channels,
            "angle" not in stream.channels,
        ),
        default=None,
    )


class _Join:
    def __init__(
        self,
        der: DerSpec,
        streams: list[_Stream],
        microgrid: Microgrid,
        span_ns: tuple[int, int],
        rate_without_data_hz: float,
    ) -> None:
        self._der, self._streams, self._microgrid = der, streams, microgrid
        self._leader = _leading_stream(streams)
        rate_hz = self._leader.rate_hz if self._leader else rate_without_data_hz
        # A drifting logger.
        if rate_hz >= limits.FAST_RATE_HZ and abs(rate_hz / round(rate_hz) - 1) < 0.003:
            rate_hz = float(round(rate_hz))
        self._grid = _Grid.covering(*span_ns, rate_hz)
        self._conflicting = np.zeros(self._grid.count, bool)
        self._repeated = np.zeros(self._grid.count, bool)

    def recording(self) -> Recording:
        channels: dict[str, FloatArray] = {}
        clocks: dict[str, str] = {}
        for stream in self._streams:
            # A source that has left the fleet file has a negative index.
            index = stream.source_index
            clock = self._microgrid.sources[index].name if index >= 0 else None
            for name, values in self._on_grid(stream).items():
                channels[name] = self._overlay(name, channels.get(name), values)
                clocks.setdefault(name, clock or f"source {index + 1}")
        channels = {
            name: channels[name] if name in channels else np.full(self._grid.count, np.nan)
            for name in self._der.recorded_channels
        }
        channels = with_power(channels)
        for name in ("active_power", "reactive_power"):
            if name in channels and "current_angle" in clocks:
                clocks.setdefault(name, clocks["current_angle"])
        signals = Signals(self._grid.start_ns, self._grid.rate_hz, channels, clocks)
        repeated = np.flatnonzero(self._repeated & ~self._conflicting)
        return Recording(signals, np.flatnonzero(self._conflicting), repeated)

    def _on_grid(self, stream: _Stream) -> dict[str, FloatArray]:
        grid = self._grid
        is_leader = stream is self._leader and stream.rate_hz == grid.rate_hz
        is_smooth = stream.has_dynamics or stream.rate_hz >= _SMOOTH_SETPOINT_HZ
        if is_leader or not is_smooth:
            channels, repeated, conflicting = _scatter(
                stream, grid.frames(stream.time_ns), grid.count
            )
            if is_leader:
                self._repeated |= repeated
                self._conflicting |= conflicting
            return channels
        channels = {name: np.full(grid.count, np.nan) for name in stream.channels}
        instants_ns = self._instants_ns()
        for run in _runs(stream):
            origin_ns = int(run.time_ns.min())
            own = _Grid(origin_ns, run.rate_hz, 0)
            frames = own.frames(run.time_ns)
            count = int(frames.max()) + 1
            samples, repeated, conflicting = _scatter(run, frames, count)
            position = own.position(instants_ns)
            samples |= self._without_aliases(run, samples)
            inside = np.flatnonzero((position > -0.5) & (position < count - 0.5))
            nearest = np.rint(position[inside]).astype(np.int64)
            self._repeated[inside] |= repeated[nearest]
            self._conflicting[inside] |= conflicting[nearest]
            for name, values in samples.items():
                channels[name][inside] = self._evaluate(name, values, position[inside], nearest)
        return channels

    def _without_aliases(
        self, run: _Stream, samples: dict[str, FloatArray]
    ) -> dict[str, FloatArray]:
        """Filtered, the channels that the leading source itself gave faster for a while."""
        leader, ratio = self._leader, run.rate_hz / self._grid.rate_hz
        if leader is None or leader.source_index != run.source_index or ratio < 1.5:
            return {}
        # Where both rates give the same moments, their values are compared as they are.
        if ((leader.time_ns > run.time_ns[0]) & (leader.time_ns < run.time_ns[-1])).any():
            return {}
        return {
            name: low_pass(values, ratio, "rad" if CHANNELS[name].is_angle else None)
            for name, values in samples.items()
            if name in leader.channels and CHANNELS[name].dynamic
        }

    def _instants_ns(self) -> IntArray:
        """When the leading source took each frame's sample, which may be off the whole frame."""
        grid, leader = self._grid, self._leader
        frames = np.arange(grid.count, dtype=float)
        if leader is not None and leader.rate_hz == grid.rate_hz:
            time_ns = np.sort(leader.time_ns)
            own = grid.frames(time_ns)
            latest = np.clip(np.searchsorted(own, frames, side="right") - 1, 0, None)
            frames += (grid.position(time_ns) - own)[latest]
        return grid.start_ns + np.rint(frames * (NS_PER_S / grid.rate_hz)).astype(np.int64)

    def _evaluate(
        self, name: str, samples: FloatArray, position: FloatArray, nearest: IntArray
    ) -> FloatArray:
        channel = CHANNELS[name]
        if name in STATES or np.abs(position - nearest).max(initial=0) < 1e-3:
            return samples[nearest]
        if channel.is_angle:
            present = ~np.isnan(samples)
            samples[present] = np.unwrap(samples[present])
            return wrap(interpolate(samples, position))
        # A wild value stays where it is, for the contracts to see, and spoils no neighbour.
        low, high = channel.plausible_range(self._microgrid.nominal_frequency_hz)
        wild = (samples < low) | (samples > high)
        smooth = interpolate(np.where(wild, np.nan, samples), position)
        return np.where(wild[nearest], samples[nearest], smooth)

    def _overlay(self, name: str, earlier: FloatArray | None, values: FloatArray) -> FloatArray:
        """One channel from two sources, or from two rates of one."""
        if earlier is None:
            return values
        both = ~np.isnan(earlier) & ~np.isnan(values)
        if CHANNELS[name].dynamic:
            self._repeated |= both
            self._conflicting |= both & _differ(name, earlier, values)
        return np.where(np.isnan(earlier), values, earlier)


def _runs(stream: _Stream) -> Iterable[_Stream]:
    """The stream in order, split where its samples move to another phase."""
    order = np.argsort(stream.time_ns, kind="stable")
    steps = np.diff(stream.time_ns[order]) * (stream.rate_hz / NS_PER_S)
    for rows in np.split(order, np.flatnonzero(np.abs(steps - np.rint(steps)) > _PHASE_FRAMES) + 1):
        channels = {name: values[rows] for name, values in stream.channels.items()}
        yield _Stream(stream.source_index, stream.rate_hz, stream.time_ns[rows], channels)


def _scatter(
    stream: _Stream, frames: IntArray, count: int
) -> tuple[dict[str, FloatArray], np.ndarray, np.ndarray]:
    """Each channel by frame; the frames given twice; and those given with different values."""
    inside = (frames >= 0) & (frames < count)
    at = frames[inside]
    is_shared = bool((np.bincount(at, minlength=count) > 1).any())
    repeated, conflicting = np.zeros(count, bool), np.zeros(count, bool)
    channels = {}
    for name, values in stream.channels.items():
        if is_shared:
            at = frames[given := inside & ~np.isnan(values)]
        values = values[given if is_shared else inside]
        channels[name] = placed = np.full(count, np.nan)
        placed[at] = values
        if is_shared:
            # The least, so that the order in which files arrived makes no difference.
            np.fmin.at(placed, at, values)
            if CHANNELS[name].dynamic:
                repeated |= np.bincount(at, minlength=count) > 1
                conflicting[at[_differ(name, placed[at], values)]] = True
    return channels, repeated, conflicting


def _differ(name: str, first: FloatArray, second: FloatArray) -> np.ndarray:
    """Beyond what saving the same value with fewer digits would explain."""
    difference = wrap(first - second) if CHANNELS[name].is_angle else first - second
    return np.abs(difference) > 1e-5 + 1e-6 * np.abs(first)
