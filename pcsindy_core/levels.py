"""Combine the estimates of several windows into one level.

Values here are natural logarithms, so that differences and errors are relative.
"""

import math
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

OUTLIER_SIGMAS = 4.0
# A bias grows with the square of the error, and in quiet windows has been seen to reach it here.
BIASED_ERROR = 0.12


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


def bias_of(relative_error: float) -> float:
    """How far off estimates with this error may lie on average. Quiet data bias a ratio."""
    return relative_error**2 / BIASED_ERROR


def pool(samples: Sequence[Sample], is_ratio: bool = False) -> Level:
    """The inverse-variance mean without outliers, widened if the samples scatter too much.

    If they are ratios of noisy signals, as settings are, the error includes their `bias_of`.
    """
    kept = _without_outliers(samples)
    weights = [sample.std_error**-2 for sample in kept]
    total = sum(weights)
    mean = sum(w * sample.value for w, sample in zip(weights, kept, strict=True)) / total
    chi_square = sum(((sample.value - mean) / sample.std_error) ** 2 for sample in kept)
    scatter = max(1.0, chi_square / max(len(kept) - 1, 1))
    bias = bias_of(math.sqrt(len(kept) / total)) if is_ratio else 0.0
    std_error = math.hypot(math.sqrt(scatter / total), bias)
    return Level(mean, std_error, len(kept), kept[0].start_ns, kept[-1].start_ns)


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
