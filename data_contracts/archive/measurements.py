"""Measurements between the readers, the warehouse and the contracts."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from data_contracts import limits
from data_contracts.channels import CHANNELS
from pcsindy_core.signals import FloatArray, IntArray, Signals


@dataclass(frozen=True)
class MeasurementBlock:
    """Consecutive rows of one file for one DER, in canonical units, at repaired times.

    It holds the DER's channels that this file has. Missing frames have no row; a missing value is
    NaN. A time repeats only where the file gave it twice with different values. A slow log keeps
    its own stamps, and its rate is only the usual one of this file: 0 if it has a single row.
    """

    der: str
    source_index: int
    rate_hz: float
    time_ns: IntArray
    channels: Mapping[str, FloatArray]

    @property
    def measured(self) -> set[str]:
        """The channels in which it has values, apart from setpoints and states."""
        return {
            n for n, v in self.channels.items() if CHANNELS[n].dynamic and not np.isnan(v).all()
        }


def is_slow_log(block: MeasurementBlock) -> bool:
    """Whether it holds measurements at under 10 frames/s."""
    return block.rate_hz < limits.FAST_RATE_HZ and bool(block.measured)


def within(
    blocks: Iterable[MeasurementBlock], first_ns: int, last_ns: int
) -> Iterator[MeasurementBlock]:
    """What the blocks hold of a span."""
    for block in blocks:
        inside = (block.time_ns >= first_ns) & (block.time_ns <= last_ns)
        if inside.all():
            yield block
        elif inside.any():
            channels = {name: values[inside] for name, values in block.channels.items()}
            yield replace(block, time_ns=block.time_ns[inside], channels=channels)


@dataclass(frozen=True)
class Recording:
    """A DER's sources joined on one grid, and the frames on which rows contradicted each other."""

    signals: Signals
    conflicting_frames: IntArray
    # The frames that were given more than once, with the same values.
    repeated_at: IntArray = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def repeated_frames(self) -> int:
        return len(self.repeated_at)
