"""Puts what SCADA, a meter or a historian logged of a DER on one grid.

Slow rows are stored at their own stamps. The grid comes from the stamps of all files together, so
it does not depend on where a file ends. It has the period of the slowest channel, whose samples
are taken as they are. The others are read at its instants, so none is delayed against another.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from data_contracts import limits
from data_contracts.archive.measurements import MeasurementBlock, is_slow_log
from data_contracts.channels import CHANNELS
from data_contracts.fleet import DerSpec, Microgrid
from data_contracts.physics.rotation import wrap
from data_contracts.timing.cadence import (
    Cadence,
    cadence_of,
    frame_times_ns,
    frames_of,
    held_at,
    values_at,
)
from pcsindy_core.signals import BoolArray, FloatArray, IntArray

# A sample this share of a frame from an instant counts as taken at it.
_NEAR = 0.1
# In a channel's own steps: a longer one has lost a row, or in a compressed log is an outage.
_BRIDGED_STEPS = {True: 1.5, False: 10.0}


def on_grids(blocks: Sequence[MeasurementBlock], microgrid: Microgrid) -> list[MeasurementBlock]:
    """The blocks, with all those of each slowly logged DER made into one that lies on its grid."""
    if not any(map(is_slow_log, blocks)):
        return list(blocks)
    return [
        block
        for der in microgrid.ders
        for block in _of_der([each for each in blocks if each.der == der.name], der, microgrid)
    ]


def _of_der(
    blocks: list[MeasurementBlock], der: DerSpec, microgrid: Microgrid
) -> Iterator[MeasurementBlock]:
    slow = [block for block in blocks if is_slow_log(block)]
    fast = {n for block in blocks if block.rate_hz >= limits.FAST_RATE_HZ for n in block.measured}
    only_slow = {name for block in slow for name in block.measured} - fast
    # The contracts leave out a reactive power that has no values, so it need not slow the rest.
    is_slow = not fast or bool(only_slow - {"reactive_power"})
    # A row with no other near it has no rate, and is as likely a stray of a faster recording.
    stamps = {int(block.time_ns[0]) for block in slow}
    if is_slow and (len(stamps) > 1 or any(block.rate_hz for block in slow)):
        yield _gridded(blocks, slow, der, microgrid)
        return
    for block in blocks:
        if not is_slow_log(block):
            yield block
        elif states := without_dynamics(block):
            yield states


def without_dynamics(block: MeasurementBlock) -> MeasurementBlock | None:
    """Its setpoints and breaker states, which are of use at any rate."""
    kept = {
        name: values
        for name, values in block.channels.items()
        if name in ("power_setpoint", "in_service") and not np.isnan(values).all()
    }
    own = block.der, block.source_index, block.rate_hz, block.time_ns
    return MeasurementBlock(*own, kept) if kept else None


@dataclass(frozen=True)
class _Series:
    """One channel at its distinct stamps. Where a stamp repeats, its least and greatest value."""

    name: str
    time_ns: IntArray
    values: FloatArray
    greatest: FloatArray
    is_repeated: BoolArray

    @cached_property
    def cadence(self) -> Cadence | None:
        return cadence_of(self.time_ns) if len(self.time_ns) > 1 else None


def _series(name: str, blocks: Sequence[MeasurementBlock]) -> _Series | None:
    own = [block for block in blocks if name in block.channels]
    time_ns = np.concatenate([np.empty(0, np.int64), *(block.time_ns for block in own)])
    values = np.concatenate([np.empty(0), *(block.channels[name] for block in own)])
    order = np.lexsort((values, time_ns))
    order = order[~np.isnan(values[order])]
    time_ns, first, counts = np.unique(time_ns[order], return_index=True, return_counts=True)
    least, greatest = values[order[first]], values[order[first + counts - 1]]
    return _Series(name, time_ns, least, greatest, counts > 1) if len(order) else None


def _gridded(
    blocks: list[MeasurementBlock], slow: list[MeasurementBlock], der: DerSpec, microgrid: Microgrid
) -> MeasurementBlock:
    series = [each for name in der.recorded_channels if (each := _series(name, blocks))]
    dynamic = sorted((each for each in series if CHANNELS[each.name].dynamic), key=_claim_to_lead)
    leader, source_index = dynamic[0], min(block.source_index for block in slow)
    stated_hz = microgrid.sources[source_index].time.rate_hz
    if leader.cadence is None or (stated_hz and stated_hz < limits.FAST_RATE_HZ):
        rate_hz = stated_hz or max(block.rate_hz for block in slow) or 1.0
        period_s = Cadence(1 / rate_hz, True).period_s
    else:
        period_s = leader.cadence.period_s
    # Where the leader is silent the others go on, so that its silence shows.
    found = [frames_of(each.time_ns, period_s) for each in dynamic]
    frames, stamps_ns = (np.concatenate(parts) for parts in zip(*found, strict=True))
    frames, first = np.unique(frames, return_index=True)
    instants_ns = stamps_ns[first]
    nominal_hz = microgrid.nominal_frequency_hz
    channels = {
        each.name: _read(each, instants_ns, leader, period_s, nominal_hz) for each in series
    }
    # A stamp that was given twice gets a second row, for the join to count or to reject.
    again = {
        each.name: held_at(instants_ns, each.time_ns, twice, 0)
        for each in dynamic
        for twice in [np.where(each.is_repeated, each.greatest, np.nan)]
    }
    rows = np.flatnonzero(~np.isnan(list(again.values())).all(axis=0))
    channels = {n: np.append(v, again.get(n, v)[rows]) for n, v in channels.items()}
    time_ns = frame_times_ns(np.append(frames, frames[rows]), period_s)
    return MeasurementBlock(der.name, source_index, 1 / period_s, time_ns, channels)


def _claim_to_lead(series: _Series) -> tuple[int, float]:
    """First the slowest channel that is polled; of those that are logged on change, the busiest."""
    cadence = series.cadence
    if cadence is None or cadence.is_too_slow:
        return 3, cadence.step_s if cadence else np.inf
    if cadence.is_fast:
        return 2, 0.0
    return (0, -cadence.period_s) if cadence.is_regular else (1, cadence.period_s)


def _read(
    series: _Series, instants_ns: IntArray, leader: _Series, period_s: float, nominal_hz: float
) -> FloatArray:
    channel, time_ns, values = CHANNELS[series.name], series.time_ns, series.values
    if not channel.dynamic:
        held_s = period_s if series.name == "status" else limits.LONGEST_HOLD_S
        return held_at(instants_ns, time_ns, values, held_s)
    near_s, bridged_s = _NEAR * period_s, _bridged_s(series, leader, instants_ns)
    as_logged = values_at(instants_ns, time_ns, values, near_s, 0)
    if channel.is_angle:
        between = wrap(values_at(instants_ns, time_ns, np.unwrap(values), 0, bridged_s))
    else:
        # A line to a wild value would pass through plausible ones.
        low, high = channel.plausible_range(nominal_hz)
        is_wild = (values < low) | (values > high)
        between = values_at(instants_ns, time_ns, np.where(is_wild, np.nan, values), 0, bridged_s)
        wild = held_at(instants_ns, time_ns, np.where(is_wild, values, np.nan), bridged_s)
        between = np.where(np.isnan(between), wild, between)
    return np.where(np.isnan(as_logged), between, as_logged)


def _bridged_s(series: _Series, leader: _Series, instants_ns: IntArray) -> float:
    """The longest step of a channel within which its value is read from a line."""
    if series.cadence is None or leader.cadence is None:
        return 0.0
    step_s, is_regular = series.cadence
    # In a table whose rows hold every channel, an empty cell is a lost value.
    is_like_leader = abs(step_s / leader.cadence.step_s - 1) < 0.1
    if is_like_leader and np.isin(instants_ns, series.time_ns).mean() > 0.9:
        return 0.0
    return min(_BRIDGED_STEPS[is_regular] * step_s, limits.LONGEST_HOLD_S)
