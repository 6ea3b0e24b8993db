"""Combine the estimates of several windows into one level.

Values here are natural logarithms, so that differences and errors are relative.
"""

import math
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

OUTLIER_SIGMAS = 4.0


class Sample(NamedTuple):
    """One window's estimate of the logarithm of a quantity."""

    start_ns: int
    value: float
    std_error: float


class Level(NamedTuple):
    """A value pooled from `windows` windows, which start from `first_ns` to `last_ns`."""

    value: float
    std_error: float
    windows: int
    first_ns: int
    last_ns: int


def pool(samples: Sequence[Sample]) -> Level:
    """The inverse-variance mean without outliers, widened if the samples scatter too much."""
    kept = _without_outliers(samples)
    weights = [sample.std_error**-2 for sample in kept]
    total = sum(weights)
    mean = sum(w * sample.value for w, sample in zip(weights, kept, strict=True)) / total
    chi_square = sum(((sample.value - mean) / sample.std_error) ** 2 for sample in kept)
    scatter = max(1.0, chi_square / max(len(kept) - 1, 1))
    return Level(mean, math.sqrt(scatter / total), len(kept), kept[0].start_ns, kept[-1].start_ns)


def _without_outliers(samples: Sequence[Sample]) -> Sequence[Sample]:
    if len(samples) < 3:
        return samples
    centre = median(sample.value for sample in samples)
    # The median is itself uncertain, by the stated errors or by the scatter seen.
    spread = max(
        median(sample.std_error for sample in samples),
        median(abs(sample.value - centre) for sample in samples),
    )
    return [
        sample
        for sample in samples
        if abs(sample.value - centre) <= OUTLIER_SIGMAS * math.hypot(sample.std_error, spread)
    ]
