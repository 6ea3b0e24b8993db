"""Files in which the rate or the phase changes a few times, and stays between the changes."""

import numpy as np

from data_contracts.timing.grid import Placement, place_stamps
from data_contracts.timing.irregular import SHORTEST_PART_ROWS, varies_its_stride, wanders
from pcsindy_core.signals import NS_PER_S, IntArray

_MOST_PARTS = 50
_MOST_LEFT_OUT = 0.01


def find_grid_parts(stamps_ns: IntArray, rate_hz: float | None) -> list[tuple[slice, Placement]]:
    """The longest parts that each have one grid. None at all, unless they hold nearly all."""
    parts: list[tuple[slice, Placement]] = []
    start = placed = 0
    allowed = _MOST_LEFT_OUT * len(stamps_ns)
    while start + SHORTEST_PART_ROWS <= len(stamps_ns):
        placement = _longest_part(stamps_ns[start:], rate_hz)
        part = slice(start, start + (len(placement.time_ns) if placement else SHORTEST_PART_ROWS))
        if (
            placement
            and not wanders(stamps_ns[part], placement)
            and not varies_its_stride(placement)
        ):
            parts.append((part, placement))
            placed += int(placement.placed.sum())
        start = part.stop
        if start - placed > allowed or len(parts) > _MOST_PARTS:
            return []
    return parts if len(stamps_ns) - placed <= allowed else []


def _longest_part(stamps_ns: IntArray, rate_hz: float | None) -> Placement | None:
    best = place_stamps(stamps_ns[:SHORTEST_PART_ROWS], rate_hz)
    if best is None:
        return None
    # The part ends where stamps stop keeping to the grid of its first rows.
    position = (stamps_ns - best.time_ns[0]) * (best.rate_hz / NS_PER_S)
    errors = np.abs(position - np.rint(position))
    reach = min(0.05 + 2 * np.quantile(errors[:SHORTEST_PART_ROWS], 0.95), 0.42)
    misfits = np.cumsum((errors > reach) | (np.diff(np.rint(position), prepend=-1) == 0))
    crowded = np.flatnonzero(misfits[20:] - misfits[:-20] >= 5)
    if len(crowded):
        end = int(np.searchsorted(misfits, misfits[crowded[0]] + 1))
        stamps_ns = stamps_ns[: max(end, SHORTEST_PART_ROWS)]
    return place_stamps(stamps_ns, best.rate_hz) or best
