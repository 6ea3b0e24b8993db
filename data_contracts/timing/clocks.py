"""Tells which of a microgrid's recordings were stamped by a wrong clock.

Old data and long gaps are real as often as not, so distance alone counts only beyond three years.
Nearer than that it takes other evidence: the rest of the file, or a hole that the recording fits.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from enum import StrEnum
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from data_contracts import limits
from pcsindy_core.signals import NS_PER_S

DAY_NS = 86_400 * NS_PER_S
# The GPS week number has ten bits.
ROLLOVER_NS = 1024 * 7 * DAY_NS
_YEAR_NS = 366 * DAY_NS
_LONGEST_GAP_NS = 3 * _YEAR_NS
# Where a clock starts that has lost its time: Unix, GPS and most real-time clock chips.
_RESET_DATES_NS = np.array(["1970-01-01", "1980-01-06", "2000-01-01"], "M8[ns]").astype(np.int64)


class Cause(StrEnum):
    FUTURE = "future"
    ROLLOVER = "week_rollover"
    RESET = "clock_reset"
    OUT_OF_SEQUENCE = "out_of_sequence"
    FAR = "far_from_rest"


_WORDS = {
    Cause.FUTURE: "they were dated in the future when they were read",
    Cause.ROLLOVER: "they are a multiple of 1024 weeks from the rest, as after a GPS week rollover",
    Cause.RESET: "they count from the date at which a clock starts after a reset",
    Cause.OUT_OF_SEQUENCE: "they are days from the data that were recorded around them",
    Cause.FAR: "they are years from the rest of their source",
}


class Stamped(NamedTuple):
    """An unbroken part of a file, and when that file was first read."""

    url: str
    source_index: int
    first_ns: int
    last_ns: int
    rate_hz: float
    read_ns: int


class Fault(NamedTuple):
    """`shift_ns` is what would correct it, if the data tell."""

    cause: Cause
    shift_ns: int | None = None


def is_future(last_ns: int, now_ns: int) -> bool:
    """A day allows for local time that is taken for UTC."""
    return last_ns > now_ns + DAY_NS


def wrong_clocks(parts: Iterable[Stamped]) -> dict[Stamped, Fault]:
    """The parts whose times cannot be trusted. The order in which they are given does not count."""
    everything = sorted(set(parts), key=lambda part: (part.first_ns, part))
    causes = {part: Cause.FUTURE for part in everything if is_future(part.last_ns, part.read_ns)}
    shifts_ns: dict[Stamped, int] = {}
    for source in _grouped(everything, lambda part: part.source_index):
        fast = [part for part in source if part.rate_hz >= limits.FAST_RATE_HZ]
        if len(clusters := _clusters(fast, DAY_NS)) > 1:
            shifts_ns |= (fitting := dict(_fitting_holes(clusters)))
            misplaced = [*fitting, *_interrupting(clusters)]
            causes = dict.fromkeys(misplaced, Cause.OUT_OF_SEQUENCE) | causes
    for file in _grouped(_without(everything, causes), lambda part: (part.source_index, part.url)):
        causes |= dict.fromkeys(_far_within_file(file), Cause.FAR)
    causes |= dict.fromkeys(_far_before(_without(everything, causes)), Cause.FAR)
    eras = _clusters(_without(everything, causes), _LONGEST_GAP_NS)
    spans_ns = list(map(_extent_ns, eras))
    return {
        part: _named(part, Fault(cause, shifts_ns.get(part)), spans_ns)
        for part, cause in causes.items()
    }


def _describe(parts: Sequence[Stamped], fault: Fault) -> str:
    urls = sorted({part.url for part in parts})
    files = urls[0] + f" and {len(urls) - 1:,} more files" * (len(urls) > 1)
    first, last = map(time_text, _extent_ns(parts))
    message = f"{files}: the data dated {first} to {last} are set aside: {_WORDS[fault.cause]}"
    if fault.shift_ns:
        message += f". They seem to start at {time_text(_extent_ns(parts)[0] + fault.shift_ns)}"
    return message


def describe_faults(faults: dict[Stamped, Fault]) -> list[str]:
    """One message for all that one fault did to one source."""
    groups = _grouped(faults, lambda part: (part.source_index, faults[part]))
    return sorted(_describe(parts, faults[parts[0]]) for parts in groups)


def time_text(time_ns: int) -> str:
    return f"{np.datetime64(int(time_ns) // NS_PER_S, 's')}Z"


def _named(part: Stamped, fault: Fault, trusted_ns: Sequence[tuple[int, int]]) -> Fault:
    """The fault, under the name of a known failure of clocks if it looks like one."""
    if shift_ns := _rollover_ns(part, trusted_ns):
        return Fault(Cause.ROLLOVER, shift_ns)
    return fault._replace(cause=Cause.RESET) if _is_reset(part) else fault


def _rollover_ns(part: Stamped, trusted_ns: Sequence[tuple[int, int]]) -> int:
    for turns in (1, -1, 2, -2):
        true_ns = part.first_ns + turns * ROLLOVER_NS
        is_near = any(first - _YEAR_NS < true_ns < last + _YEAR_NS for first, last in trusted_ns)
        if is_near and not is_future(true_ns, part.read_ns):
            return turns * ROLLOVER_NS
    return 0


def _is_reset(part: Stamped) -> bool:
    return any(-DAY_NS < part.first_ns - start_ns < _YEAR_NS for start_ns in _RESET_DATES_NS)


def _far_before(parts: Sequence[Stamped]) -> Iterator[Stamped]:
    """What lies years before the newest data, unless it looks like the site's real past."""
    *earlier, newest = _clusters(parts, _LONGEST_GAP_NS) or [[]]
    for era in earlier:
        for old in _grouped(era, lambda part: part.source_index):
            new = [part for part in newest if part.source_index == old[0].source_index]
            # Data that have been in use are not put in doubt by what follows a gap.
            is_doubtful = _size_ns(old) < _size_ns(new) and _first_read(old) >= _first_read(new)
            trusted_ns = [_extent_ns(newest)]
            for part in old:
                is_named_so = time_text(part.first_ns)[:4] in part.url.rpartition("/")[2]
                is_known_fault = _is_reset(part) or _rollover_ns(part, trusted_ns)
                if is_known_fault or (is_doubtful and not is_named_so):
                    yield part


def _far_within_file(parts: Sequence[Stamped]) -> Iterator[Stamped]:
    """A small part of a file that is over a year from its main part."""
    if len(parts) < 2:
        return
    clusters = _clusters(parts, _YEAR_NS)
    main = max(clusters, key=_size_ns)
    # If the main part is the wrong one, the rest of the source will show it.
    if not _is_reset(main[0]) and not _rollover_ns(main[0], [_extent_ns(clusters[-1])]):
        yield from (p for each in clusters if _size_ns(each) < _size_ns(main) / 4 for p in each)


def _interrupting(clusters: Sequence[Sequence[Stamped]]) -> Iterator[Stamped]:
    """Isolated parts of a file, though the files before or after it run on without a gap."""
    names = [{part.url for part in cluster} for cluster in clusters]
    homes = {url: at for at, own in enumerate(names) if len(own) > 1 for url in own}
    for at, own in enumerate(names):
        if len(own) == 1 and (home := homes.get(url := min(own))) is not None:
            is_enclosed = min(names[home]) < url if at < home else max(names[home]) > url
            if is_enclosed and _size_ns(clusters[at]) < _size_ns(clusters[home]):
                yield from clusters[at]


def _fitting_holes(clusters: Sequence[Sequence[Stamped]]) -> Iterator[tuple[Stamped, int]]:
    """Isolated recordings that just fill a hole between the files named before and after them."""
    runs = [(at, run) for at, each in enumerate(clusters) for run in _clusters(each, NS_PER_S)]
    sizes_ns = list(map(_size_ns, clusters))
    holes = sorted(
        (last.url, after[0].url, last.last_ns, after[0].first_ns, at, later_at)
        for (at, before), (later_at, after) in pairwise(runs)
        for last in [max(before, key=lambda part: part.last_ns)]
    )

    def shift_into_hole(run: Sequence[Stamped], own: int) -> int | None:
        (first_ns, last_ns), urls = _extent_ns(run), sorted(part.url for part in run)
        step_ns, end = NS_PER_S / run[0].rate_hz, bisect_right(holes, urls[0], key=lambda h: h[0])
        before = (holes[at] for at in range(end - 1, -1, -1) if own not in holes[at][-2:])
        # Those that follow the file named last before it.
        _, nearest = next(groupby(before, lambda hole: hole[0]), (None, ()))
        for _, after_url, from_ns, until_ns, *around in nearest:
            fits = abs(until_ns - from_ns - 2 * step_ns - (last_ns - first_ns)) < NS_PER_S / 2
            is_minor = sizes_ns[own] <= sum(sizes_ns[at] for at in around)
            if fits and is_minor and urls[-1] <= after_url:
                return round((from_ns + step_ns - first_ns) / NS_PER_S) * NS_PER_S
        return None

    for own, group in groupby(runs, lambda pair: pair[0]):
        found: list[tuple[Stamped, int]] = []
        for _, run in group:
            if (shift_ns := shift_into_hole(run, own)) is None:
                break
            found += [(part, shift_ns) for part in run]
        else:
            yield from found


def _clusters(parts: Sequence[Stamped], gap_ns: int) -> list[list[Stamped]]:
    """Parts in order of time, split at longer gaps than this."""
    clusters: list[list[Stamped]] = []
    end_ns = 0
    for part in parts:
        if not clusters or part.first_ns - end_ns > gap_ns:
            clusters.append([])
            end_ns = part.last_ns
        clusters[-1].append(part)
        end_ns = max(end_ns, part.last_ns)
    return clusters


def _grouped(parts: Iterable[Stamped], key: Callable[[Stamped], Hashable]) -> list[list[Stamped]]:
    groups = defaultdict(list)
    for part in parts:
        groups[key(part)].append(part)
    return list(groups.values())


def _without(parts: Sequence[Stamped], causes: dict[Stamped, Cause]) -> Sequence[Stamped]:
    return [part for part in parts if part not in causes] if causes else parts


def _extent_ns(parts: Sequence[Stamped]) -> tuple[int, int]:
    return min(part.first_ns for part in parts), max(part.last_ns for part in parts)


def _size_ns(parts: Sequence[Stamped]) -> int:
    return sum(part.last_ns - part.first_ns for part in parts)


def _first_read(parts: Sequence[Stamped]) -> int:
    return min(part.read_ns for part in parts)
