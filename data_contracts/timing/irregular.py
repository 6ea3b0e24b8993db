"""Telling rows that were sampled irregularly from frames whose stamps alone are irregular."""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from data_contracts.formats.base import Rows
from data_contracts.timing.grid import Placement
from data_contracts.timing.resampling import LONGEST_STEP_NS
from pcsindy_core.signals import NS_PER_S, FloatArray, IntArray

SHORTEST_PART_ROWS = 100
_ROWS_JUDGED, _COLUMNS_JUDGED = 3000, 40
# Stamps this share of a frame from their grid, in the mean, change no result.
_HARMLESS = 0.02
_STRIDES_SMOOTHED = 21
_CUBIC_AND_ONE = 5


def was_sampled_off_grid(rows: Rows, placement: Placement) -> bool:
    """Whether the values are clearly smoother at their stamps than at their frames."""
    errors = _errors(rows.stamps_ns[:_ROWS_JUDGED], placement)
    if len(errors) < 30 or errors.std() < _HARMLESS:
        return False
    ratios = _roughness_ratios(rows, placement.time_ns)
    return bool(len(ratios) and ratios.min() < 0.8 and ratios.max() < 1.25)


def was_sampled_evenly(rows: Rows) -> bool:
    """Whether the values are far smoother one after the other than at their stamps."""
    return bool(_roughness_ratios(rows, np.arange(len(rows))).max(initial=0) > 2)


def wanders(stamps_ns: IntArray, placement: Placement) -> bool:
    """Whether each stamp follows the one before rather than the grid, as in a loop that sleeps."""
    errors = _errors(stamps_ns, placement)
    if len(errors) < 30 or errors.std() < 2 * _HARMLESS:
        return False
    # Independent errors make their steps scatter √2 times as widely as themselves.
    return bool(np.quantile(np.abs(np.diff(errors)), 0.68) < 0.9 * errors.std())


def _errors(stamps_ns: IntArray, placement: Placement) -> FloatArray:
    return (stamps_ns - placement.time_ns[: len(stamps_ns)]) * (placement.rate_hz / NS_PER_S)


def _roughness_ratios(rows: Rows, other_times: IntArray) -> FloatArray:
    """For each column that moves, its roughness at the stamps over that at the other times."""
    head = rows.take(slice(_ROWS_JUDGED))
    times = [each[: len(head)] - each[0] for each in (head.stamps_ns, other_times)]
    ratios = []
    for values in list(head.values.values())[:_COLUMNS_JUDGED]:
        stamped, other = (_misses(each.astype(float), values) for each in times)
        both = np.isfinite(stamped) & np.isfinite(other)
        if both.sum() > 20 and (usual := np.quantile(other[both], 0.75)) > 0:
            ratios.append(np.quantile(stamped[both], 0.75) / usual)
    return np.array(ratios)


def _misses(time: FloatArray, values: FloatArray) -> FloatArray:
    """How far each value lies off the cubic through its neighbours, scaled so noise is even."""
    if len(time) < _CUBIC_AND_ONE:
        return np.empty(0)
    times, near = (sliding_window_view(each, _CUBIC_AND_ONE) for each in (time, values))
    with np.errstate(all="ignore"):
        apart = times[:, :, None] - times[:, None, :] + np.eye(_CUBIC_AND_ONE)
        weights = 1 / apart.prod(axis=2)  # of the fourth divided difference
        miss = (weights * (near - near[:, :1])).sum(axis=1)
        return np.abs(miss) / np.linalg.norm(weights, axis=1)


def _strides(placement: Placement) -> IntArray:
    return np.rint(np.diff(placement.time_ns) * (placement.rate_hz / NS_PER_S)).astype(np.int64)


def steady_parts(placement: Placement) -> list[slice]:
    """The rows in long parts that each keep one stride along the grid; else all in one."""
    count = len(placement.time_ns)
    span = (placement.time_ns[-1] - placement.time_ns[0]) * (placement.rate_hz / NS_PER_S)
    if span < count + SHORTEST_PART_ROWS / 2:
        return [slice(count)]
    from scipy.ndimage import median_filter

    usual = median_filter(_strides(placement), _STRIDES_SMOOTHED, mode="mirror")
    edges = [0, *(np.flatnonzero(np.diff(usual)) + 1), count]
    if np.diff(edges).min() < SHORTEST_PART_ROWS / 2:
        return [slice(count)]
    return [slice(first, end) for first, end in pairwise(edges)]


def varies_its_stride(placement: Placement) -> bool:
    """Whether frames of the grid are skipped by design. Lost ones leave geometric strides."""
    steps_ns = np.diff(placement.time_ns)
    if len(steps_ns) < 30 or np.mean(steps_ns * placement.rate_hz > 1.5 * NS_PER_S) < 0.02:
        return False
    strides = _strides(placement)[(steps_ns > 0) & (steps_ns < LONGEST_STEP_NS)]
    if len(strides) < 30:
        return False
    lengths, counts = np.unique(strides, return_counts=True)
    single = np.mean(strides == 1)
    by_loss = len(strides) * single * (1 - single) ** (lengths - 1)
    surplus = np.maximum(counts - by_loss, 0).sum()
    # A solver also keeps a long step for a while, where losses come and go.
    kept = (strides[1:] > 2) & (strides[1:] == strides[:-1])
    runs_on = strides[1:][kept].sum() > 0.1 * strides.sum()
    return bool(surplus > 0.17 * len(strides) + np.sqrt(len(strides)) or runs_on)
