"""Puts a file's rows in order on their grid, and counts everything that it changes or drops."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from data_contracts import limits
from data_contracts.errors import TimeError
from data_contracts.formats.base import ReadLog, Rows
from data_contracts.timing import irregular
from data_contracts.timing.bad_rows import (
    STRAYS_DROPPED,
    keep,
    same_as_previous,
    split_strays,
    with_time,
    without_leap_second,
    without_repeats,
)
from data_contracts.timing.coarse import is_squeezed, place_coarse
from data_contracts.timing.grid import STANDARD_RATES_HZ, Placement, place_by_order, place_stamps
from data_contracts.timing.grid_parts import find_grid_parts
from data_contracts.timing.resampling import natural_rate_hz, resample
from data_contracts.timing.segmenting import by_cadence, segments
from pcsindy_core.signals import NS_PER_S, BoolArray, IntArray

__all__ = ["Frames", "repair_time", "segments"]

_FEWEST_RESAMPLED = 20
_MINUTE_NS = 60 * NS_PER_S


@dataclass(frozen=True)
class Frames:
    """Rows at repaired, sorted times. The rate is 0 if there are too few rows to tell it."""

    rows: Rows
    rate_hz: float
    first_stamp_ns: int


def repair_time(
    rows: Rows, rate_hz: float | None, log: ReadLog, keeps_far_dates: bool = False
) -> Iterator[Frames]:
    """The rows on their grids. `rate_hz` is the fleet file's word, and overrides the stamps.

    A part that is dated years from the rest is dropped, unless the caller will judge its clock.
    """
    rows, strays = split_strays(with_time(rows, log), log)
    for part in by_cadence(rows) if len(rows) else ():
        yield from _repair(part, rate_hz, log)
    for stray in strays:
        kept = []
        if keeps_far_dates:
            with suppress(TimeError):
                kept = [each for part in by_cadence(stray) for each in _repair(part, rate_hz, log)]
        log.count(STRAYS_DROPPED, 0 if kept else len(stray))
        yield from kept


def _repair(rows: Rows, rate_hz: float | None, log: ReadLog) -> Iterator[Frames]:
    steps_ns = np.diff(rows.stamps_ns)
    if (steps_ns < 0).sum() > (steps_ns > 0).sum():
        log.count("rows_reordered", len(rows))
        rows = rows.take(slice(None, None, -1))
    rows = in_file_order = without_leap_second(rows, log)
    late = rows.stamps_ns < np.maximum.accumulate(rows.stamps_ns)
    if late.any():
        log.count("rows_reordered", late.sum())
        rows = rows.take(np.argsort(rows.stamps_ns, kind="stable"))
    if placement := _shared_stamps(rows, rate_hz or rows.declared_rate_hz):
        yield _frames(rows, placement, log)
        return
    rows = without_repeats(rows, log)
    distinct_ns, index = _distinct(rows.stamps_ns)
    if (slow_hz := _slow_rate(distinct_ns, rate_hz or rows.declared_rate_hz)) is not None:
        _count_conflicts(rows, log)
        yield Frames(rows, slow_hz, int(distinct_ns[0]))
        return
    placement = place_stamps(distinct_ns, rate_hz or rows.declared_rate_hz)
    if placement is None and rate_hz is None and rows.declared_rate_hz:
        placement = place_stamps(distinct_ns, None)
    if placement:
        yield from _near_one_grid(rows, _for_rows(placement, index), rate_hz, log)
    elif placement := _by_order(in_file_order, rate_hz):
        yield _frames(in_file_order, placement, log)
    elif parts := find_grid_parts(distinct_ns, rate_hz):
        yield from _in_parts(rows, parts, log)
    else:
        _check_resampling(rows, rate_hz)
        yield _resampled(rows, rate_hz, log)


def _near_one_grid(
    rows: Rows, placement: Placement, rate_hz: float | None, log: ReadLog
) -> Iterator[Frames]:
    is_stated = bool(rate_hz or rows.declared_rate_hz)
    is_round = is_stated or placement.rate_hz in STANDARD_RATES_HZ
    if not is_stated and len(parts := irregular.steady_parts(placement)) > 1:
        for part in parts:
            yield from _repair(rows.take(part), None, log)
    elif not is_stated and irregular.varies_its_stride(placement):
        yield _resampled(rows, None, log)
    elif irregular.was_sampled_off_grid(rows, placement) or (
        not (is_round and placement.placed.all()) and irregular.wanders(rows.stamps_ns, placement)
    ):
        steps_ns = np.minimum(np.diff(placement.time_ns), 1.25 * np.diff(rows.stamps_ns))
        lost = steps_ns * placement.rate_hz > 1.5 * NS_PER_S
        yield _resampled(rows, placement.rate_hz if is_round else None, log, lost)
    else:
        yield _frames(rows, placement, log)


def _by_order(rows: Rows, rate_hz: float | None) -> Placement | None:
    placement = place_by_order(rows.stamps_ns, rate_hz)
    if placement is None or irregular.was_sampled_evenly(rows):
        return placement
    is_true = irregular.was_sampled_off_grid(rows, placement)
    return None if is_true or irregular.wanders(rows.stamps_ns, placement) else placement


def _distinct(stamps_ns: IntArray) -> tuple[IntArray, IntArray | slice]:
    is_new = np.diff(stamps_ns, prepend=stamps_ns[0] - 1) != 0
    return (stamps_ns, slice(None)) if is_new.all() else (stamps_ns[is_new], np.cumsum(is_new) - 1)


def _for_rows(placement: Placement, index: IntArray | slice) -> Placement:
    return Placement(placement.rate_hz, placement.time_ns[index], placement.placed[index])


def _shared_stamps(rows: Rows, rate_hz: float | None) -> Placement | None:
    """The placement of sorted rows whose stamps are too coarse to tell frames apart."""
    stamps_ns = rows.stamps_ns
    if is_squeezed(stamps_ns) and (stamps_ns % _MINUTE_NS).any():
        return place_coarse(stamps_ns // NS_PER_S * NS_PER_S, rate_hz)
    shared = np.count_nonzero(np.diff(stamps_ns) == 0)
    if shared < 3:
        return None
    copies = same_as_previous(rows).sum()
    is_constant = all(np.ptp(np.nan_to_num(values)) == 0 for values in rows.values.values())
    if copies > 0.9 * shared and not is_constant and shared < 0.7 * len(rows):
        return None
    steps_ns = np.diff(_distinct(stamps_ns)[0])
    usual_ns = np.median(steps_ns) if len(steps_ns) > 1 else 0
    if usual_ns == _MINUTE_NS and not (stamps_ns % _MINUTE_NS).any():
        # A spreadsheet has dropped the seconds. Minutes then bound frames as seconds would.
        placement = place_coarse(stamps_ns // 60, rate_hz and 60 * rate_hz)
        return placement and Placement(
            placement.rate_hz / 60, placement.time_ns * 60, placement.placed
        )
    placement = place_coarse(stamps_ns, rate_hz)
    # A few rows to a stamp are consecutive frames only if the stamps are consecutive too.
    is_sound = placement and (placement.rate_hz >= limits.FAST_RATE_HZ or usual_ns == NS_PER_S)
    return placement if is_sound else None


def _slow_rate(distinct_ns: IntArray, rate_hz: float | None) -> float | None:
    """The rate of a slow log, which gets its grid when files are joined; None for a fast one."""
    if len(distinct_ns) == 1:
        return rate_hz or 0.0
    steps_ns = np.diff(distinct_ns[:20_000])
    short, usual, long = np.quantile(steps_ns, [0.25, 0.5, 0.75]) * limits.FAST_RATE_HZ / NS_PER_S
    # Short steps show a fast part, unless they are only the scatter of a slow and uneven log.
    if short <= 1 / 0.9 and not (usual > 1.15 and long < 4 * short):
        return None
    usual_ns = np.quantile(steps_ns, 0.5, method="lower")
    rate_hz = float(f"{NS_PER_S / steps_ns[steps_ns < 1.5 * usual_ns].mean():.3g}")
    return min(rate_hz, 0.9 * limits.FAST_RATE_HZ)


def _frames(rows: Rows, placement: Placement, log: ReadLog) -> Frames:
    first_stamp_ns = int(rows.stamps_ns.min())
    moved = np.abs(placement.time_ns - rows.stamps_ns) > 2000
    log.count("stamps_moved_to_grid", (moved & placement.placed).sum())
    rows = replace(rows, stamps_ns=placement.time_ns)
    rows = keep(rows, placement.placed, "rows_off_grid_dropped", log)
    if (np.diff(rows.stamps_ns) <= 0).any():
        rows = without_repeats(rows.take(np.argsort(rows.stamps_ns, kind="stable")), log)
        _count_conflicts(rows, log)
    _count_missing(rows, placement.rate_hz, log)
    return Frames(rows, placement.rate_hz, first_stamp_ns)


def _count_missing(rows: Rows, rate_hz: float, log: ReadLog) -> None:
    steps = np.rint(np.diff(rows.stamps_ns) * (rate_hz / NS_PER_S))
    log.count("frames_missing", (steps[steps > 1] - 1).sum())


def _count_conflicts(rows: Rows, log: ReadLog) -> None:
    log.count("stamps_repeated_with_other_values", (np.diff(rows.stamps_ns) == 0).sum())


def _in_parts(rows: Rows, parts: list[tuple[slice, Placement]], log: ReadLog) -> Iterator[Frames]:
    placed = 0
    for among_distinct, placement in parts:
        part = _part(rows, among_distinct)
        placed += len(part)
        yield _frames(part, _for_rows(placement, _distinct(part.stamps_ns)[1]), log)
    log.count("rows_off_grid_dropped", len(rows) - placed)


def _part(rows: Rows, among_distinct: slice) -> Rows:
    first_ns, last_ns = _distinct(rows.stamps_ns)[0][among_distinct][[0, -1]]
    return rows.take(slice(*np.searchsorted(rows.stamps_ns, [first_ns, last_ns + 1])))


def _resampled(
    rows: Rows, rate_hz: float | None, log: ReadLog, lost: BoolArray | None = None
) -> Frames:
    _count_conflicts(rows, log)
    log.count("rows_resampled", len(rows))
    rate_hz = rate_hz or natural_rate_hz(rows.stamps_ns)
    frames = resample(rows, rate_hz, lost)
    if len(frames) < _FEWEST_RESAMPLED / 2:
        raise _no_grid(rows, "lie on no regular grid, and give too few frames to resample")
    _count_missing(frames, rate_hz, log)
    return Frames(frames, rate_hz, int(rows.stamps_ns[0]))


def _check_resampling(rows: Rows, rate_hz: float | None) -> None:
    """Refuse stamps that are not the instants of sampling, or contradict the fleet file."""
    distinct_ns, _ = _distinct(rows.stamps_ns)
    if rate_hz and (place_stamps(distinct_ns, None) or rate_hz > 2 * natural_rate_hz(distinct_ns)):
        raise _no_grid(rows, f"do not fit time.rate_hz {rate_hz:g}")
    if len(distinct_ns) < max(0.9 * len(rows), _FEWEST_RESAMPLED):
        raise _no_grid(rows, "lie on no regular grid, and too few are distinct to resample")
    if irregular.was_sampled_evenly(rows):
        raise _no_grid(rows, "lie on no regular grid though its values do, as with arrival times")


def _no_grid(rows: Rows, fault: str) -> TimeError:
    usual_ms = np.median(np.diff(_distinct(rows.stamps_ns)[0])) / 1e6
    return TimeError(
        f"its stamps {fault} (the usual step is {usual_ms:.4g} ms); check time.column and "
        "time.rate_hz, or export it at a fixed rate"
    )
