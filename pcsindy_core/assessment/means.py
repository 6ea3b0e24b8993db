"""A unit's signals as means of a quarter of a second, packed small enough to keep for good."""

import base64
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcsindy_core.assessment.records import Plain
from pcsindy_core.assessment.stretches import Stretch
from pcsindy_core.calculus import hold_last, unwrap
from pcsindy_core.devices.law import Values
from pcsindy_core.estimators.field.trace import Sensor
from pcsindy_core.estimators.noise_aware.preparation import unwrap_past_outliers
from pcsindy_core.signals import NS_PER_S, Der, FloatArray, IntArray

FREQUENCY, VOLTAGE, POWER, REACTIVE = "frequency", "voltage", "active_power", "reactive_power"
SETPOINT, IN_SERVICE, MODE = "power_setpoint", "in_service", "mode"
# An AGC may move the setpoint every second, and some means must fall between its moves.
STEP_S = 0.25
# No sensor is better, so noise-free data do not make every rounding a finding.
LEAST_NOISE = 2e-5
# A mean needs this share of its frames.
LEAST_PRESENT_SHARE = 0.6
_ABSENT = np.iinfo(np.int32).min
_SIGMA_PER_MEDIAN = 1.4826


@dataclass(frozen=True)
class Means:
    """By name, at `numbers` times `step_s` from the Unix epoch, and NaN where unknown.

    Frequency is in Hz from nominal, voltage in pu from 1, and the powers are in pu.
    """

    step_s: float
    numbers: IntArray
    values: Values
    sensors: Mapping[str, Sensor]

    def __len__(self) -> int:
        return len(self.numbers)

    def time_ns(self, number: float) -> int:
        return round(number * self.step_s * 1000) * (NS_PER_S // 1000)

    def part(self, kept: Any) -> "Means":
        values = {name: each[kept] for name, each in self.values.items()}
        return Means(self.step_s, self.numbers[kept], values, self.sensors)

    @classmethod
    def joined(cls, parts: Sequence["Means"]) -> "Means":
        """Of parts with one step, in order of time."""
        values, sensors = {}, {}
        for name in sorted({name for part in parts for name in part.values}):
            each = [part.values.get(name, np.full(len(part), np.nan)) for part in parts]
            values[name] = np.concatenate(each)
            own = [part.sensors[name] for part in parts if name in part.sensors]
            noise, coarseness, is_difference = np.median(own, axis=0).tolist()
            sensors[name] = Sensor(noise, coarseness, is_difference > 0.5)
        return cls(parts[0].step_s, np.concatenate([p.numbers for p in parts]), values, sensors)

    def pack(self) -> Plain:
        packed = {name: _pack(self.values[name], self.sensors[name]) for name in self.values}
        return {"step_s": self.step_s, "first": int(self.numbers[0]), "signals": packed}

    @classmethod
    def unpack(cls, packed: Plain) -> "Means":
        values = {name: _unpack(*one) for name, one in packed["signals"].items()}
        sensors = {name: Sensor(*one[1:]) for name, one in packed["signals"].items()}
        numbers = packed["first"] + np.arange(len(next(iter(values.values()))))
        return cls(packed["step_s"], numbers, values, sensors)


def frame_signals(der: Der, channels: Values, rate_hz: float) -> tuple[dict[str, FloatArray], bool]:
    """Each frame's signals, and whether the frequency is the slope of an angle.

    An angle is preferred, since it holds the whole course of the frequency between frames.
    """
    held = {name: values for name, values in channels.items() if np.isfinite(values).any()}
    signals = {name: held[name] for name in (POWER, REACTIVE) if name in held}
    signals |= {name: hold_last(held[name]) for name in (SETPOINT, IN_SERVICE) if name in held}
    if "voltage_magnitude" in held:
        signals[VOLTAGE] = held["voltage_magnitude"] - 1
    own = "voltage_angle" if der.measured_at == "terminal" and "voltage_angle" in held else "angle"
    # Between slower frames an angle may turn unseen.
    if own in held and len(held[own]) > 2 and (rate_hz >= 1 / STEP_S or FREQUENCY not in held):
        angle = unwrap_past_outliers(unwrap(held[own][None]))[0]
        signals[FREQUENCY] = np.gradient(angle) * rate_hz / (2 * np.pi)
        return signals, True
    if FREQUENCY in held:
        signals[FREQUENCY] = held[FREQUENCY] - der.nominal_frequency_hz
    return signals, False


def means_of(der: Der, segment: Stretch) -> Means | None:
    """Of all the segment's frames, the borrowed ones too. None if it has no signal."""
    rate_hz = segment.signals.rate_hz
    signals, is_from_angle = frame_signals(der, segment.signals.channels, rate_hz)
    step_s = max(STEP_S, round(1 / rate_hz, 6))
    frames = step_s * rate_hz
    # In steps, from the start of the first frame. Each frame holds until the next.
    start = round(segment.signals.start_ns / NS_PER_S / step_s, 4)
    first = round(start) if frames < 1.001 else math.floor(start)
    count = math.ceil(start - first + segment.signals.frame_count / frames - 0.01)
    edges = (np.arange(count + 1) + (frames > 1.001) * (first - start)) * frames
    values, sensors = {}, {}
    for name, each in signals.items():
        values[name] = _means(each, edges) if frames > 1.001 else each
        sensors[name] = _sensor(each, frames, name == FREQUENCY and is_from_angle)
    if not values:
        return None
    return Means(step_s, first + np.arange(len(next(iter(values.values())))), values, sensors)


def _means(values: FloatArray, edges: FloatArray) -> FloatArray:
    """Between `edges`, which count frames. A lost frame is bridged, lest it move the mean."""
    is_present, frames = np.isfinite(values), np.arange(len(values) + 1)
    if not is_present.any():
        return np.full(len(edges) - 1, np.nan)
    if not is_present.all():
        values = np.interp(frames[:-1], frames[:-1][is_present], values[is_present])
    sums, counts, spans = (
        np.diff(np.interp(edges, frames, np.append(0, np.cumsum(each))))
        for each in (values, is_present, np.ones(len(values)))
    )
    is_whole = spans > 0.999 * (edges[1] - edges[0])
    return np.where(is_whole & (counts >= LEAST_PRESENT_SHARE * spans), sums / np.maximum(spans, 1e-9), np.nan)


def _sensor(values: FloatArray, frames: float, is_from_angle: bool) -> Sensor:
    """The errors of a mean of so many frames."""
    values = values[np.isfinite(values)]
    if len(values) < 12:
        return Sensor(LEAST_NOISE)
    bends = np.abs(np.diff(values, 2))
    # A third difference holds less of the signal, and has 20 times the variance of white noise.
    noise = _SIGMA_PER_MEDIAN * float(np.median(np.abs(np.diff(values, 3)))) / math.sqrt(20)
    if is_from_angle:
        return Sensor(_short(max(noise * math.sqrt(2) / frames, LEAST_NOISE)), 0.0, True)
    coarseness, is_straight = 0.0, bends < 1e-9
    steps = np.abs(np.diff(values))
    if np.mean(steps < 1e-9) > 0.3 and steps.max() > 1e-9:
        # It is rounded, or held between updates.
        coarseness = float(np.quantile(steps[steps > 1e-9], 0.25)) / math.sqrt(12)
    elif is_straight.mean() > 0.5 and (~is_straight).sum() > 2:
        # A historian keeps a corner once the straight line would stray by its tolerance.
        corners = np.flatnonzero(~is_straight)
        lengths = np.diff(corners)
        strays = bends[corners[1:-1]] / (1 / lengths[1:] + 1 / lengths[:-1])
        coarseness = float(np.median(strays)) / 2
    if frames < 2:
        # In slow data the roughness is the signal's own, and only the rounding is known.
        least = steps[steps > 1e-9].min(initial=np.inf)
        noise = min(noise, least / math.sqrt(12)) or min(least, 1e-3) / math.sqrt(12)
    return Sensor(_short(max(noise / math.sqrt(frames), LEAST_NOISE)), _short(coarseness))


def _short(value: float) -> float:
    return float(f"{value:.2g}")


def _pack(values: FloatArray, sensor: Sensor) -> list[Any]:
    """Whole steps of half the noise, as differences whose high bytes are nearly all zero."""
    scaled = np.nan_to_num(values * 2 / sensor.noise).clip(-(2**30), 2**30)
    # Rounding the running sum keeps the angle that a frequency came from.
    counts = np.diff(np.round(np.cumsum(scaled)), prepend=0) if sensor.is_difference else scaled
    counts = np.where(np.isnan(values), _ABSENT, np.round(counts)).astype(np.int32)
    steps = np.diff(counts, prepend=np.int32(0))
    folded = ((steps << 1) ^ (steps >> 31)).astype("<u4")
    planes = folded.view(np.uint8).reshape(-1, 4).T
    return [base64.b64encode(zlib.compress(planes.tobytes())).decode(), *sensor]


def _unpack(text: str, noise: float, *_: Any) -> FloatArray:
    return unpack_counts(base64.b64decode(text)) * noise / 2


def unpack_counts(packed: bytes) -> FloatArray:
    planes = np.frombuffer(zlib.decompress(packed), np.uint8).reshape(4, -1)
    folded = np.ascontiguousarray(planes.T).view("<u4")[:, 0]
    counts = np.cumsum(((folded >> 1) ^ -(folded & 1)).view(np.int32), dtype=np.int32)
    return np.where(counts == _ABSENT, np.nan, counts)
