"""Stamps so coarse that several frames share one, or squeezed into the start of their second.

Rows are then consecutive frames, and each stamp only bounds its row's frame. A row is placed
where the bounds of its neighbours leave one choice; near a missing frame they leave two.
"""

import numpy as np

from data_contracts.timing.grid import STANDARD_RATES_HZ, Placement, frame_times, whole_second
from pcsindy_core.signals import NS_PER_S, IntArray

_RESOLUTIONS_NS = tuple(10**digits for digits in range(3, 10))
# The frames that a stamp may mean, in resolutions from it, and whether the last is included.
_ROUNDINGS = ((0.0, 1.0, False), (-0.5, 0.5, False), (-0.5, 0.5, True), (0.0, 1.0, True))
_SLIVER = 1e-4


def is_squeezed(stamps_ns: IntArray) -> bool:
    """Whether each second holds a standard number of sorted stamps, but only at its start."""
    if stamps_ns[-1] - stamps_ns[0] < NS_PER_S or (stamps_ns[:5000] % NS_PER_S).max() > 7e8:
        return False
    counts = np.unique(stamps_ns // NS_PER_S, return_counts=True)[1]
    return bool(np.isin(counts, STANDARD_RATES_HZ).mean() >= 0.5)


def place_coarse(stamps_ns: IntArray, rate_hz: float | None) -> Placement | None:
    """Place sorted stamps that repeat. None if no rate explains them."""
    resolution_ns = _resolutions(stamps_ns)
    best = None
    for candidate_hz in [rate_hz] if rate_hz else _candidate_rates(stamps_ns):
        if resolution_ns.max() * candidate_hz <= NS_PER_S:
            continue
        for rounding in _ROUNDINGS:
            placement = _place(stamps_ns, resolution_ns, candidate_hz, *rounding)
            if best is None or _merit(placement) > _merit(best):
                best = placement
    return best if best is not None and best.placed.mean() >= 0.5 else None


def _merit(placement: Placement) -> tuple[int, bool]:
    # Cutting and rounding may explain the stamps equally well; files tend to start on a second.
    return int(placement.placed.sum()), bool(placement.time_ns[0] % NS_PER_S == 0)


def _resolutions(stamps_ns: IntArray) -> IntArray:
    """For each row, since a fixed number of digits gets coarser as time goes on."""
    from scipy.ndimage import grey_opening

    distinct, index = np.unique(stamps_ns, return_inverse=True)
    own_ns = np.ones(len(distinct), np.int64)
    for resolution_ns in _RESOLUTIONS_NS:
        own_ns[distinct % resolution_ns == 0] = resolution_ns
    return grey_opening(own_ns, size=5, mode="mirror")[index]


def _candidate_rates(stamps_ns: IntArray) -> list[float]:
    seconds, counts = np.unique(stamps_ns // NS_PER_S, return_counts=True)
    if len(seconds) < 3:
        span_s = max(stamps_ns[-1] - stamps_ns[0], 1) / NS_PER_S
        rough_hz = counts.max() if (stamps_ns % NS_PER_S == 0).all() else len(stamps_ns) / span_s
        return [float(rate) for rate in STANDARD_RATES_HZ if abs(rate / rough_hz - 1) < 0.1]
    usual = float(np.quantile(counts[1:-1], 0.75, method="higher"))
    return [float(rate) for rate in STANDARD_RATES_HZ if 0.98 <= rate / usual <= 1.1] or [usual]


def _place(
    stamps_ns: IntArray,
    resolution_ns: IntArray,
    rate_hz: float,
    low: float,
    high: float,
    inclusive: bool,
) -> Placement:
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    origin_ns, rows = whole_second(stamps_ns[0]), np.arange(len(stamps_ns))
    position = (stamps_ns - origin_ns) * (rate_hz / NS_PER_S)
    width = resolution_ns * (rate_hz / NS_PER_S)
    # Bounds on the frames skipped before each row, a number that can only grow.
    fewest = np.ceil(position + low * width - _SLIVER) - rows
    most = np.floor(position + high * width + (_SLIVER if inclusive else -_SLIVER)) - rows
    half = max(int(width.max()), 6)
    fewest = maximum_filter1d(fewest, 2 * half + 1, origin=half, mode="nearest")
    most = minimum_filter1d(most, 2 * half + 1, origin=-half, mode="nearest")
    # A file may start and end in the middle of a stamp's frames.
    first = np.searchsorted(stamps_ns, stamps_ns[0], side="right")
    last = np.searchsorted(stamps_ns, stamps_ns[-1])
    if first <= last:
        first, last = min(max(first, 6), last), max(min(last, len(rows) - 6), first)
        fewest[:first] = np.maximum(fewest[:first], np.minimum(most[:first], fewest[first]))
        most[last:] = np.minimum(most[last:], np.maximum(fewest[last:], most[last - 1]))
    return Placement(rate_hz, frame_times(origin_ns, rows + fewest, rate_hz), fewest == most)
