"""Times written as numbers: epoch counts, .NET ticks, Excel days and relative seconds."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_contracts.errors import TimeError
from data_contracts.formats.base import NO_TIME
from data_contracts.formats.numbers import cast_or_fail_early, is_text, plain_numbers
from pcsindy_core.signals import NS_PER_S, FloatArray, IntArray


@dataclass(frozen=True)
class Scale:
    """A count of `unit_ns`, which reads `at_epoch` in 1970; None if it counts from a start."""

    unit_ns: int
    at_epoch: int | None = None
    # Whether it follows the writer's wall clock, where epoch counts are always UTC.
    local: bool = False


SCALES = {
    "ticks": Scale(100, 621_355_968_000_000_000, local=True),
    "epoch_s": Scale(NS_PER_S, 0),
    "epoch_ms": Scale(1_000_000, 0),
    "epoch_us": Scale(1000, 0),
    "epoch_ns": Scale(1, 0),
    "excel": Scale(86_400 * NS_PER_S, 25_569, local=True),
    "hours": Scale(3600 * NS_PER_S),
    "minutes": Scale(60 * NS_PER_S),
    "seconds": Scale(NS_PER_S),
    "milliseconds": Scale(1_000_000),
    "microseconds": Scale(1000),
    "nanoseconds": Scale(1),
}
_UNITS_IN_NAMES = {
    "milliseconds": r"ms|msecs?|millis\w*",
    "microseconds": r"[uμ]s|usecs?|micros\w*",
    "nanoseconds": r"ns|nsecs?|nanos\w*",
    "minutes": r"min(ute)?s?",
    "hours": r"h|hours?",
}
# 1990 to 2070.
_PLAUSIBLE_NS = (6.3e17, 3.16e18)
_LARGEST_NS = 7e18
# The steps of PMUs, in milliseconds, that no slow logger would be set to in seconds.
_FRAMES_MS = [1000 / rate_hz for rate_hz in (12, 15, 24, 30, 48, 60, 120, 240)]


def as_numbers(cells: pa.Array, decimal: str) -> pa.Array:
    """Integers where all cells are, since a float cannot hold epoch nanoseconds; else floats."""
    if not is_text(cells.type):
        return cells.cast(
            pa.int64() if pa.types.is_integer(cells.type) else pa.float64(), safe=False
        )
    for tidy in (False, True) if decimal == "." else (True,):
        texts = plain_numbers(cells, decimal) if tidy else cells
        for kind in (pa.int64(), pa.float64()):
            try:
                return cast_or_fail_early(texts, kind)
            except pa.ArrowInvalid:
                continue
    return pa.nulls(len(cells), pa.float64())


def recognise_scale(numbers: pa.Array, column_name: str) -> Scale | None:
    """The scale that the numbers' size and the column's name imply; None if all are missing."""
    values = numbers.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    values = values[np.isfinite(values)]
    if not len(values):
        return None
    # High in the range, because stray rows are mostly zeros.
    typical = float(np.quantile(values[:100_000], 0.75, method="lower"))
    step = _usual_step(values)
    named = next(
        (
            name
            for name, words in _UNITS_IN_NAMES.items()
            if re.search(rf"\b({words})\b", column_name)
        ),
        None,
    )
    for name, scale in SCALES.items():
        if scale.at_epoch is None or (named and scale.unit_ns != SCALES[named].unit_ns):
            continue
        if _PLAUSIBLE_NS[0] < (typical - scale.at_epoch) * scale.unit_ns < _PLAUSIBLE_NS[1]:
            # As seconds, such steps would be 2,000 frames/s or more; or they are whole minutes.
            is_of_days = 0 < step < 5e-4 or round(step * 1440, 1) in (1, 2)
            if name != "excel" or is_of_days:
                return scale
    if named is None and abs(typical) > 1e8:
        raise TimeError(
            f"the time {typical:.0f} is not in seconds, an epoch count or ticks; "
            "set time.format (and time.start, if it counts from a start)"
        )
    says_seconds = re.search(r"\b(s|secs?|seconds?)\b", column_name)
    if not (named or says_seconds) and look_like_milliseconds(values):
        raise TimeError(
            f"its times step by {step:.3g}, which looks like milliseconds; "
            "set time.format to milliseconds or seconds"
        )
    return SCALES[named or "seconds"]


def look_like_milliseconds(times: FloatArray) -> bool:
    """Whether relative times have a PMU's step in milliseconds, and not a slow log's in seconds."""
    return bool(np.isclose(_usual_step(times), _FRAMES_MS, rtol=0.01).any())


def _usual_step(times: FloatArray) -> float:
    steps = np.abs(np.diff(times[:1000]))
    steps = steps[steps > 0]
    return float(steps[steps < 1.5 * np.median(steps)].mean()) if len(steps) else 0.0


def to_nanoseconds(numbers: pa.Array, scale: Scale) -> IntArray:
    """From 1970 or from the start, and NO_TIME where missing or beyond any date."""
    zero = scale.at_epoch or 0
    floats = numbers.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    known = np.abs(floats - zero) < _LARGEST_NS / scale.unit_ns
    if pa.types.is_integer(numbers.type):
        ns = (pc.fill_null(numbers, 0).to_numpy() - zero) * scale.unit_ns
    else:
        counts = np.where(known, floats - zero, 0)
        whole = np.floor(counts)
        part_ns = (counts - whole) * scale.unit_ns
        # Digits beyond a float's precision are noise, and would hide how stamps were rounded.
        noise_ns = np.spacing(np.abs(floats[known]).max(initial=0)) * scale.unit_ns
        step_ns = 1000 if noise_ns > 1 else 1
        ns = whole.astype(np.int64) * scale.unit_ns
        ns += np.rint(part_ns / step_ns).astype(np.int64) * step_ns
    return np.where(known, ns, NO_TIME)
