"""The weight that fades a window in and out, with its exact derivatives."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.polynomial import Polynomial

from pcsindy_core.estimators.noise_aware.grid import Grid
from pcsindy_core.signals import FloatArray

Span = tuple[float, float]

RAMP_S = 0.4
LEAST_KEPT_SHARE = 0.5
# A shorter ramp would itself alias.
FEWEST_RAMP_FRAMES = 14
# Rises from 0 to 1 over [−1, 1], with five derivatives that vanish at both ends.
_BUMP = (Polynomial([1, 0, -1]) ** 5).integ(lbnd=-1)
_RAMP = [np.asarray((_BUMP / _BUMP(1)).deriv(order).coef, float) for order in range(7)]


def ramp_s(grid: Grid) -> float:
    return min(max(RAMP_S, FEWEST_RAMP_FRAMES / grid.rate_hz), grid.duration_s / 3)


def kept_spans(grid: Grid, masks: Sequence[Span], margin_s: float = 0.0) -> tuple[Span, ...]:
    """What remains of the window outside the masks, without pieces too short to fade in and out."""
    spans, start_s = [], 0.0
    end_s = grid.time_s[-1]
    for from_s, until_s in [*sorted(masks), (end_s, end_s)]:
        if from_s - start_s - 2 * margin_s >= 2 * ramp_s(grid):
            spans.append((start_s + margin_s, from_s - margin_s))
        start_s = max(start_s, until_s)
    return tuple(spans)


def kept_share(grid: Grid, masks: Sequence[Span]) -> float:
    return sum(until - since for since, until in kept_spans(grid, masks)) / grid.duration_s


@lru_cache(maxsize=64)
def taper(grid: Grid, spans: tuple[Span, ...], orders: int, shift_s: float = 0.0) -> FloatArray:
    """(order, frame): the weight, delayed by `shift_s`, and its first `orders` derivatives."""
    half_s = ramp_s(grid) / 2
    time_s = grid.time_s - shift_s
    values = np.zeros((orders + 1, grid.frame_count))
    for from_s, until_s in spans:
        rising, falling = (time_s - from_s) / half_s - 1, (until_s - time_s) / half_s - 1
        values[0, (rising >= 1) & (falling >= 1)] = 1
        for place, slope in ((rising, 1 / half_s), (falling, -1 / half_s)):
            on_ramp = np.abs(place) < 1
            powers = np.vander(place[on_ramp], len(_RAMP[0]), increasing=True)
            for order, ramp in enumerate(_RAMP[: orders + 1]):
                values[order, on_ramp] = powers[:, : len(ramp)] @ ramp * slope**order
    return values
