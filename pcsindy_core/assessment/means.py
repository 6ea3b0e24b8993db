"""A unit's signals as means of a quarter of a second, or as they are if they come more slowly."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcsindy_core.assessment.frames import FREQUENCY, Frames
from pcsindy_core.devices.law import Values
from pcsindy_core.estimators.field.trace import Sensor
from pcsindy_core.signals import NS_PER_S, FloatArray, IntArray, Signals

# An AGC may move the setpoint every second, and some means must fall between its moves.
STEP_S = 0.25
# No sensor is better, so noise-free data do not make every rounding a finding.
LEAST_NOISE = 2e-5
# A mean needs this share of its frames.
LEAST_PRESENT_SHARE = 0.6


@dataclass(frozen=True)
class Means:
    """The signals of `Frames` at `numbers` times `step_s` from the Unix epoch, or NaN."""

    step_s: float
    numbers: IntArray
    values: Values
    sensors: Mapping[str, Sensor]

    def __len__(self) -> int:
        return len(self.numbers)

    def time_ns(self, number: float) -> int:
        return round(number * self.step_s * 1000) * (NS_PER_S // 1000)

    def place_of(self, time_ns: int) -> int:
        """That of the first mean from this time on."""
        return int(self.numbers.searchsorted(math.ceil(time_ns / NS_PER_S / self.step_s - 1e-3)))

    def part(self, kept: Any) -> "Means":
        values = {name: each[kept] for name, each in self.values.items()}
        return Means(self.step_s, self.numbers[kept], values, self.sensors)

    def with_signal(self, name: str, values: FloatArray, sensor: Sensor) -> "Means":
        return Means(
            self.step_s, self.numbers, {**self.values, name: values}, {**self.sensors, name: sensor}
        )

    @classmethod
    def joined(cls, parts: Sequence["Means"]) -> "Means":
        """Of parts with one step, in order of time."""
        if len(parts) == 1:
            return parts[0]
        values, sensors = {}, {}
        for name in sorted({name for part in parts for name in part.values}):
            each = [
                part.values[name] if name in part.values else np.full(len(part), np.nan)
                for part in parts
            ]
            values[name] = np.concatenate(each)
            own = np.array([part.sensors[name] for part in parts if name in part.sensors], float)
            # A signal that stood still in a part shows no error there.
            told = own[(own[:, 0] > LEAST_NOISE) | (own[:, 1] > 0)]
            noise, coarseness, is_difference = np.median(
                told if len(told) else own, axis=0
            ).tolist()
            sensors[name] = Sensor(noise, coarseness, is_difference > 0.5)
        return cls(parts[0].step_s, np.concatenate([p.numbers for p in parts]), values, sensors)


def means_of(signals: Signals, frames: Frames) -> Means:
    step_s = max(STEP_S, round(1 / float(signals.rate_hz), 6))
    per_step, start = step_s * signals.rate_hz, round(signals.start_ns / NS_PER_S / step_s, 4)
    if per_step < 1.001:
        first, count, values = round(start), signals.frame_count, frames.values
    else:
        # Each frame holds until the next, and a step's edges may cut one.
        first = math.floor(start)
        count = math.ceil(start - first + signals.frame_count / per_step - 0.01)
        edges = (np.arange(count + 1) + first - start) * per_step
        values = {name: _means(each, edges) for name, each in frames.values.items()}
    sensors = {}
    for name, (noise, coarseness, _) in frames.sensors.items():
        is_difference = name == FREQUENCY and frames.angle is not None
        noise *= 1 / (2 * np.pi * step_s) if is_difference else 1 / math.sqrt(per_step)
        short = (float(f"{value:.2g}") for value in (max(noise, LEAST_NOISE), coarseness))
        sensors[name] = Sensor(next(short), next(short), is_difference)
    return Means(step_s, first + np.arange(count), values, sensors)


def _means(values: FloatArray, edges: FloatArray) -> FloatArray:
    """Between `edges`, which count frames. A lost frame is bridged, lest it move the mean."""
    is_present, frames = np.isfinite(values), np.arange(len(values) + 1.0)

    def sums(each: np.ndarray) -> FloatArray:
        totals = np.interp(edges, frames, np.concatenate([[0], each.cumsum()]))
        return totals[1:] - totals[:-1]

    width = edges[1] - edges[0]
    is_whole = (edges[:-1] > -1e-3) & (edges[1:] < len(values) + 1e-3)
    if is_present.any() and not is_present.all():
        values = np.interp(frames[:-1], frames[:-1][is_present], values[is_present])
        is_whole &= sums(is_present) >= LEAST_PRESENT_SHARE * width
    return np.where(is_whole, sums(values) / width, np.nan)
