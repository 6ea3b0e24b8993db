"""Rows that belong to no frame: undated, stray, repeated or in a leap second."""

import numpy as np

from data_contracts.formats.base import NO_TIME, ReadLog, Rows
from pcsindy_core.signals import NS_PER_S, BoolArray

STRAYS_DROPPED = "stray_dates_dropped"
_DAY_NS = 86_400 * NS_PER_S
_FEWEST_ROWS = 10


def keep(rows: Rows, kept: BoolArray, repair: str, log: ReadLog) -> Rows:
    log.count(repair, len(rows) - kept.sum())
    return rows if kept.all() else rows.take(kept)


def with_time(rows: Rows, log: ReadLog) -> Rows:
    return keep(rows, rows.stamps_ns != NO_TIME, "rows_without_time_dropped", log)


def split_strays(rows: Rows, log: ReadLog) -> tuple[Rows, list[Rows]]:
    """The main rows, and apart each recording that is dated years from them.

    Lone rows that are years from the rest, or days from a fast recording, are dropped.
    """
    if not len(rows) or int(rows.stamps_ns.max()) - int(rows.stamps_ns.min()) < _DAY_NS:
        return rows, []
    seconds = rows.stamps_ns // NS_PER_S
    ordered = np.sort(seconds)
    starts = np.flatnonzero(np.diff(ordered, prepend=ordered[0] - 86_401) > 86_400)
    sizes = np.diff(starts, append=len(ordered))
    is_reset = (ordered[starts] < 366 * 86_400) & log.dated
    main = np.argmax(np.where(is_reset, 0.5, sizes))
    far = np.abs(ordered[starts] - ordered[starts[main]]) > 366 * 86_400
    is_fast = np.median(np.diff(ordered)) == 0
    stray = (far & (is_reset | (sizes < 0.25 * sizes[main]))) | (is_fast & (sizes < _FEWEST_ROWS))
    stray[main] = False
    cluster = np.searchsorted(ordered[starts], seconds, side="right") - 1
    parts = (rows.take(cluster == each) for each in np.flatnonzero(stray & (sizes >= _FEWEST_ROWS)))
    recordings = [part for part in parts if len(np.unique(part.stamps_ns)) >= _FEWEST_ROWS]
    log.count(STRAYS_DROPPED, sizes[stray].sum() - sum(map(len, recordings)))
    return rows.take(~stray[cluster]), recordings


def without_leap_second(rows: Rows, log: ReadLog) -> Rows:
    """Drop the second pass of a second that a clock repeats at the end of a UTC day."""
    stamps_ns, kept = rows.stamps_ns, np.ones(len(rows), bool)
    steps_ns = np.diff(stamps_ns)
    for last in np.flatnonzero((steps_ns < -0.85 * NS_PER_S) & (steps_ns > -NS_PER_S)):
        second = stamps_ns[last] // NS_PER_S
        if stamps_ns[last + 1] // NS_PER_S == second and second % 86_400 in (86_399, 0):
            in_second = stamps_ns // NS_PER_S == second
            is_later = np.arange(len(rows)) > last
            kept &= ~(in_second & (is_later if second % 86_400 else ~is_later))
    return keep(rows, kept, "leap_second_rows_dropped", log) if log.dated else rows


def same_as_previous(rows: Rows) -> BoolArray:
    same = np.diff(rows.stamps_ns, prepend=rows.stamps_ns[0] - 1) == 0
    later = np.flatnonzero(same)
    for values in rows.values.values():
        now, before = values[later], values[later - 1]
        same[later] &= (now == before) | (np.isnan(now) & np.isnan(before))
    return same


def without_repeats(rows: Rows, log: ReadLog) -> Rows:
    return keep(rows, ~same_as_previous(rows), "repeated_rows_dropped", log)
