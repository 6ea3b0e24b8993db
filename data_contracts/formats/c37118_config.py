"""The C37.118.2 configuration frame, and how it turns data frames into columns."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from data_contracts import limits
from data_contracts.errors import ArchiveError
from data_contracts.formats.base import NO_TIME, Column, distinct_columns
from pcsindy_core.signals import NS_PER_S, FloatArray, IntArray

# One frame a row.
FrameBytes = NDArray[np.uint8]
Decoder = Callable[[FrameBytes], FloatArray]

HEADER_BYTES = 14
_POLAR, _FLOAT_PHASORS, _FLOAT_ANALOGS, _FLOAT_FREQUENCY = 1, 2, 4, 8
_ABSENT = -0x8000


@dataclass(frozen=True, eq=False)
class Configuration:
    frame_bytes: int
    time_base: int
    rate_hz: float | None
    nominal_frequency_hz: float
    decoders: dict[Column, Decoder]

    def stamps_ns(self, frames: FrameBytes) -> IntArray:
        seconds = _field(frames, 6, ">u4").astype(np.int64)
        fraction = _field(frames, 10, ">u4").astype(np.int64) & 0xFFFFFF
        within_ns = (fraction * NS_PER_S + self.time_base // 2) // self.time_base
        return np.where(fraction <= self.time_base, seconds * NS_PER_S + within_ns, NO_TIME)


@lru_cache(maxsize=16)
def parse_configuration(body: bytes) -> Configuration | None:
    """From a CFG-2 frame less its header and CRC. None if its counts do not fit its size."""
    columns: list[tuple[Column, Decoder]] = []
    position, offset, nominal_hz = 6, HEADER_BYTES, 0.0
    try:
        time_base, pmu_count = struct.unpack_from(">IH", body)
        for _ in range(pmu_count):
            position, offset, nominal_hz = _parse_pmu(body, position, offset, columns)
        [rate] = struct.unpack_from(">h", body, position)
    except struct.error:
        return None
    if position + 2 != len(body) or not time_base & 0xFFFFFF or not pmu_count:
        return None
    if len(columns) > limits.COLUMNS:
        raise ArchiveError(f"it has over the limit of {limits.COLUMNS:,} columns")
    names = distinct_columns([column for column, _ in columns])
    decoders = {name: decode for name, (_, decode) in zip(names, columns, strict=True)}
    rate_hz = float(rate) if rate > 0 else -1 / rate if rate else None
    return Configuration(offset + 2, time_base & 0xFFFFFF, rate_hz, nominal_hz, decoders)


def _parse_pmu(
    body: bytes, position: int, offset: int, columns: list[tuple[Column, Decoder]]
) -> tuple[int, int, float]:
    """Add one PMU's columns. Gives where the next starts, here and in a data frame."""
    station, code, flags, phasors, analogs, digitals = struct.unpack_from(">16s5H", body, position)
    names_at = position + 26
    units_at = names_at + 16 * (phasors + analogs + 16 * digitals)
    end = units_at + 4 * (phasors + analogs + digitals)
    nominal_hz = 50.0 if struct.unpack_from(">H", body, end)[0] & 1 else 60.0
    names = [_text(body[at : at + 16]) for at in range(names_at, units_at, 16)]
    pmu = _text(station) or f"PMU {code}"

    def add(name: str, unit: str | None, channel: str | None, decode: Decoder, *also: str) -> None:
        aliases = (name, *also, *(f"{pmu}.{each}" for each in also))
        columns.append((Column(f"{pmu}.{name}", unit, aliases, channel), decode))

    add("status", "bits", "status", partial(_number, offset, ">u2"), "STAT")
    offset += 2
    for index in range(phasors):
        [word] = struct.unpack_from(">I", body, units_at + 4 * index)
        kind, unit = ("current", "A") if word >> 24 & 1 else ("voltage", "V")
        part = partial(_phasor_part, offset, flags, (word & 0xFFFFFF) * 1e-5)
        name = names[index] or f"phasor {index + 1}"
        add(f"{name}.magnitude", unit, f"{kind}_magnitude", partial(part, False))
        add(f"{name}.angle", "deg", f"{kind}_angle", partial(part, True))
        offset += 8 if flags & _FLOAT_PHASORS else 4
    if flags & _FLOAT_FREQUENCY:
        frequency, rocof = partial(_number, offset, ">f4"), partial(_number, offset + 4, ">f4")
    else:
        frequency = partial(_number, offset, ">i2", divisor=1000, adder=nominal_hz)
        rocof = partial(_number, offset + 2, ">i2", divisor=100)
    add("frequency", "Hz", "frequency", frequency, "FREQ")
    add("rocof", "Hz/s", "rocof", rocof, "DFREQ")
    offset += 8 if flags & _FLOAT_FREQUENCY else 4
    for index in range(analogs):
        layout, size = (">f4", 4) if flags & _FLOAT_ANALOGS else (">i2", 2)
        name = names[phasors + index] or f"analog {index + 1}"
        add(name, None, None, partial(_number, offset, layout))
        offset += size
    for index in range(digitals):
        add(f"digital {index + 1}", None, None, partial(_number, offset, ">u2"))
        offset += 2
    return end + 4, offset, nominal_hz


def _text(name: bytes) -> str:
    return name.partition(b"\0")[0].decode("cp1252", errors="replace").strip()


def _field(frames: FrameBytes, offset: int, layout: str) -> np.ndarray:
    return frames[:, offset : offset + int(layout[-1])].view(layout)[:, 0]


def _number(
    offset: int, layout: str, frames: FrameBytes, divisor: float = 1, adder: float = 0
) -> FloatArray:
    with np.errstate(invalid="ignore"):  # signalling NaNs
        values = _field(frames, offset, layout).astype(np.float64)
    values[values == _ABSENT if layout == ">i2" else np.isinf(values)] = np.nan
    return values / divisor + adder


def _phasor_part(
    offset: int, flags: int, scale: float, is_angle: bool, frames: FrameBytes
) -> FloatArray:
    if flags & _FLOAT_PHASORS:
        first, second = _number(offset, ">f4", frames), _number(offset + 4, ">f4", frames)
    elif flags & _POLAR:
        second = _number(offset + 2, ">i2", frames, divisor=1e4)
        first = np.where(np.isnan(second), np.nan, scale * _number(offset, ">u2", frames))
    else:
        first, second = (scale * _number(at, ">i2", frames) for at in (offset, offset + 2))
    if flags & _POLAR:
        return np.degrees(second) if is_angle else first
    return np.degrees(np.arctan2(second, first)) if is_angle else np.hypot(first, second)
