"""Puts a file's rows in order on their grid, and counts everything that it changes or drops."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from data_contracts import limits
from data_contracts.errors import TimeError, TruncatedError
from data_contracts.formats.base import NO_TIME, ReadLog, Rows, concatenate
from data_contracts.timing.coarse import is_squeezed, place_coarse
from data_contracts.timing.grid import Placement, place_by_order, place_stamps
from pcsindy_core.signals import NS_PER_S, BoolArray, IntArray

SEGMENT_ROWS = 250_000
_SEGMENT_CELLS = 4_000_000
_DAY_NS = 86_400 * NS_PER_S
_SHORTEST_STRETCH = 100


@dataclass(frozen=True)
class Frames:
    """Rows at repaired, sorted times. The rate is 0 if there are too few rows to tell it."""

    rows: Rows
    rate_hz: float
    first_stamp_ns: int


def segments(batches: Iterable[Rows], log: ReadLog) -> Iterator[Rows]:
    """Batches gathered into pieces that are long enough to repair alone, and fit in memory."""
    held: list[Rows] = []
    try:
        for batch in filter(len, batches):
            if held and _layout(batch) != _layout(held[0]):
                yield concatenate(held)
                held = []
            held.append(batch)
            size = min(SEGMENT_ROWS, max(_SEGMENT_CELLS // max(len(batch.values), 1), 2000))
            if sum(map(len, held)) >= 1.25 * size:
                rows = concatenate(held)
                cut = _change_of_second(rows.stamps_ns, len(rows) - size // 4)
                yield rows.take(slice(cut))
                held = [rows.take(slice(cut, None))]
    except TruncatedError as error:
        if not held:
            raise
        log.damage = f"{error}; the rows before that were read"
    if held:
        yield concatenate(held)


def _layout(rows: Rows) -> tuple:
    return rows.declared_rate_hz, [(label, column.unit) for label, column in rows.columns.items()]


def _change_of_second(stamps_ns: IntArray, near: int) -> int:
    seconds = stamps_ns[near : near + 5000] // NS_PER_S
    return near + int(np.argmax(seconds != seconds[0]))


def repair_time(rows: Rows, rate_hz: float | None, log: ReadLog) -> Iterator[Frames]:
    """The rows on their grids. `rate_hz` is the fleet file's word, and overrides the stamps."""
    rows = _without_strays(_with_time(rows, log), log)
    for part in _by_cadence(rows) if len(rows) else ():
        yield from _repair(part, rate_hz, log)


def _keep(rows: Rows, kept: BoolArray, repair: str, log: ReadLog) -> Rows:
    log.count(repair, len(rows) - kept.sum())
    return rows if kept.all() else rows.take(kept)


def _with_time(rows: Rows, log: ReadLog) -> Rows:
    return _keep(rows, rows.stamps_ns != NO_TIME, "rows_without_time_dropped", log)


def _without_strays(rows: Rows, log: ReadLog) -> Rows:
    """Drop rows dated years from the rest, and lone ones that are days from a fast recording."""
    if not len(rows) or int(rows.stamps_ns.max()) - int(rows.stamps_ns.min()) < _DAY_NS:
        return rows
    seconds = rows.stamps_ns // NS_PER_S
    ordered = np.sort(seconds)
    starts = np.flatnonzero(np.diff(ordered, prepend=ordered[0] - 86_401) > 86_400)
    sizes = np.diff(starts, append=len(ordered))
    is_reset = (ordered[starts] < 366 * 86_400) & log.dated
    main = np.argmax(np.where(is_reset, 0.5, sizes))
    far = np.abs(ordered[starts] - ordered[starts[main]]) > 366 * 86_400
    is_fast = np.median(np.diff(ordered)) == 0
    stray = (far & (is_reset | (sizes < 0.25 * sizes[main]))) | (is_fast & (sizes < 10))
    stray[main] = False
    cluster = np.searchsorted(ordered[starts], seconds, side="right") - 1
    return _keep(rows, ~stray[cluster], "stray_dates_dropped", log)


def _by_cadence(rows: Rows) -> Iterator[Rows]:
    """Apart, the columns that are filled on rows of their own, as in a merge of two exports."""
    filled = {label: ~np.isnan(values) for label, values in rows.values.items()}
    counts = {label: int(mask.sum()) for label, mask in filled.items()}
    most = max(counts.values(), default=len(rows))
    if min(counts.values(), default=most) > 0.6 * len(rows) and most > 0.9 * len(rows):
        yield rows
        return
    staggered = most < 0.9 * np.logical_or.reduce(list(filled.values())).sum()
    groups: dict[bytes, list[str]] = {}
    for label, count in counts.items():
        is_apart = count > 0 and (staggered or count <= 0.6 * most)
        groups.setdefault(np.packbits(filled[label]).tobytes() * is_apart, []).append(label)
    for key, labels in groups.items():
        values = {label: rows.values[label] for label in labels}
        part = Rows(rows.stamps_ns, values, rows.columns, rows.declared_rate_hz)
        if key:
            yield part.take(filled[labels[0]])
        elif not staggered:
            yield part


def _repair(rows: Rows, rate_hz: float | None, log: ReadLog) -> Iterator[Frames]:
    steps_ns = np.diff(rows.stamps_ns)
    if (steps_ns < 0).sum() > (steps_ns > 0).sum():
        log.count("rows_reordered", len(rows))
        rows = rows.take(slice(None, None, -1))
    rows = in_file_order = _without_leap_second(rows, log)
    late = rows.stamps_ns < np.maximum.accumulate(rows.stamps_ns)
    if late.any():
        log.count("rows_reordered", late.sum())
        rows = rows.take(np.argsort(rows.stamps_ns, kind="stable"))
    if placement := _shared_stamps(rows, rate_hz or rows.declared_rate_hz):
        yield _frames(rows, placement, log)
        return
    rows = _without_repeats(rows, log)
    distinct_ns, index = _distinct(rows.stamps_ns)
    if (slow_hz := _slow_rate(distinct_ns, rate_hz or rows.declared_rate_hz)) is not None:
        _count_conflicts(rows, log)
        yield Frames(rows, slow_hz, int(distinct_ns[0]))
        return
    placement = place_stamps(distinct_ns, rate_hz or rows.declared_rate_hz)
    if placement is None and rate_hz is None and rows.declared_rate_hz:
        placement = place_stamps(distinct_ns, None)
    if placement:
        yield _frames(rows, _for_rows(placement, index), log)
    elif placement := place_by_order(in_file_order.stamps_ns, rate_hz):
        yield _frames(in_file_order, placement, log)
    else:
        yield from _in_stretches(rows, rate_hz, log)


def _distinct(stamps_ns: IntArray) -> tuple[IntArray, IntArray | slice]:
    is_new = np.diff(stamps_ns, prepend=stamps_ns[0] - 1) != 0
    return (stamps_ns, slice(None)) if is_new.all() else (stamps_ns[is_new], np.cumsum(is_new) - 1)


def _for_rows(placement: Placement, index: IntArray | slice) -> Placement:
    return Placement(placement.rate_hz, placement.time_ns[index], placement.placed[index])


def _without_leap_second(rows: Rows, log: ReadLog) -> Rows:
    """Drop the second pass of a second that a clock repeats at the end of a UTC day."""
    stamps_ns, kept = rows.stamps_ns, np.ones(len(rows), bool)
    steps_ns = np.diff(stamps_ns)
    for last in np.flatnonzero((steps_ns < -0.85 * NS_PER_S) & (steps_ns > -NS_PER_S)):
        second = stamps_ns[last] // NS_PER_S
        if stamps_ns[last + 1] // NS_PER_S == second and second % 86_400 in (86_399, 0):
            in_second = stamps_ns // NS_PER_S == second
            is_later = np.arange(len(rows)) > last
            kept &= ~(in_second & (is_later if second % 86_400 else ~is_later))
    return _keep(rows, kept, "leap_second_rows_dropped", log) if log.dated else rows


def _same_as_previous(rows: Rows) -> BoolArray:
    same = np.diff(rows.stamps_ns, prepend=rows.stamps_ns[0] - 1) == 0
    later = np.flatnonzero(same)
    for values in rows.values.values():
        now, before = values[later], values[later - 1]
        same[later] &= (now == before) | (np.isnan(now) & np.isnan(before))
    return same


def _without_repeats(rows: Rows, log: ReadLog) -> Rows:
    return _keep(rows, ~_same_as_previous(rows), "repeated_rows_dropped", log)


def _shared_stamps(rows: Rows, rate_hz: float | None) -> Placement | None:
    """The placement of sorted rows whose stamps are too coarse to tell frames apart."""
    stamps_ns = rows.stamps_ns
    if is_squeezed(stamps_ns):
        return place_coarse(stamps_ns // NS_PER_S * NS_PER_S, rate_hz)
    shared = np.count_nonzero(np.diff(stamps_ns) == 0)
    if shared < 3:
        return None
    copies = _same_as_previous(rows).sum()
    is_constant = all(np.ptp(np.nan_to_num(values)) == 0 for values in rows.values.values())
    if copies > 0.9 * shared and not is_constant and shared < 0.7 * len(rows):
        return None
    placement = place_coarse(stamps_ns, rate_hz)
    return placement if placement and placement.rate_hz >= limits.SLOWEST_RATE_HZ else None


def _slow_rate(distinct_ns: IntArray, rate_hz: float | None) -> float | None:
    """The rate of a log too slow to need a grid, or None for a fast one."""
    if len(distinct_ns) == 1:
        return rate_hz or 0.0
    steps_ns = np.diff(distinct_ns[:20_000])
    if NS_PER_S / np.quantile(steps_ns, 0.25) >= 0.9 * limits.SLOWEST_RATE_HZ:
        return None
    usual_ns = np.quantile(steps_ns, 0.5, method="lower")
    return float(f"{NS_PER_S / steps_ns[steps_ns < 1.5 * usual_ns].mean():.3g}")


def _frames(rows: Rows, placement: Placement, log: ReadLog) -> Frames:
    first_stamp_ns = int(rows.stamps_ns.min())
    moved = np.abs(placement.time_ns - rows.stamps_ns) > 2000
    log.count("stamps_moved_to_grid", (moved & placement.placed).sum())
    rows = replace(rows, stamps_ns=placement.time_ns)
    rows = _keep(rows, placement.placed, "rows_off_grid_dropped", log)
    if (np.diff(rows.stamps_ns) <= 0).any():
        rows = _without_repeats(rows.take(np.argsort(rows.stamps_ns, kind="stable")), log)
        _count_conflicts(rows, log)
    steps = np.rint(np.diff(rows.stamps_ns) * (placement.rate_hz / NS_PER_S))
    log.count("frames_missing", (steps[steps > 1] - 1).sum())
    return Frames(rows, placement.rate_hz, first_stamp_ns)


def _count_conflicts(rows: Rows, log: ReadLog) -> None:
    log.count("stamps_repeated_with_other_values", (np.diff(rows.stamps_ns) == 0).sum())


def _in_stretches(rows: Rows, rate_hz: float | None, log: ReadLog) -> Iterator[Frames]:
    """Where the rate or the phase changes: the longest stretches that each have one grid."""
    distinct_ns, _ = _distinct(rows.stamps_ns)
    stretches: list[tuple[int, int, Placement]] = []
    start = 0
    while start + _SHORTEST_STRETCH <= len(distinct_ns):
        if stretch := _longest_stretch(distinct_ns[start:], rate_hz):
            stretches.append((start, start + len(stretch.time_ns), stretch))
        start += len(stretch.time_ns) if stretch else _SHORTEST_STRETCH
        if start - sum(end - first for first, end, _ in stretches) > 0.2 * len(distinct_ns) + 200:
            break
    if sum(end - first for first, end, _ in stretches) < 0.8 * len(distinct_ns):
        usual_ms = np.median(np.diff(distinct_ns)) / 1e6
        fault = f"do not fit time.rate_hz {rate_hz:g}" if rate_hz else "lie on no regular grid"
        raise TimeError(
            f"its stamps {fault} (the usual step is {usual_ms:.4g} ms); check time.column and "
            "time.rate_hz, or export it at a fixed rate"
        )
    placed = 0
    for first, end, placement in stretches:
        low = np.searchsorted(rows.stamps_ns, distinct_ns[first])
        high = np.searchsorted(rows.stamps_ns, distinct_ns[end - 1], side="right")
        part = rows.take(slice(low, high))
        placed += len(part)
        yield _frames(part, _for_rows(placement, _distinct(part.stamps_ns)[1]), log)
    log.count("rows_off_grid_dropped", len(rows) - placed)


def _longest_stretch(stamps_ns: IntArray, rate_hz: float | None) -> Placement | None:
    best = place_stamps(stamps_ns[:_SHORTEST_STRETCH], rate_hz)
    if best is None:
        return None
    # The stretch ends where stamps stop keeping to the grid of its first rows.
    position = (stamps_ns - best.time_ns[0]) * (best.rate_hz / NS_PER_S)
    errors = np.abs(position - np.rint(position))
    reach = min(0.05 + 2 * np.quantile(errors[:_SHORTEST_STRETCH], 0.95), 0.42)
    misfits = np.cumsum((errors > reach) | (np.diff(np.rint(position), prepend=-1) == 0))
    crowded = np.flatnonzero(misfits[20:] - misfits[:-20] >= 5)
    if len(crowded):
        end = int(np.searchsorted(misfits, misfits[crowded[0]] + 1))
        stamps_ns = stamps_ns[: max(end, _SHORTEST_STRETCH)]
    return place_stamps(stamps_ns, best.rate_hz) or best
