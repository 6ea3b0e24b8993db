"""The spans of time in which a unit stayed in one mode, from its windows."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

from pcsindy_core.signals import NS_PER_S

# The slowest archives have a row a minute, and may lose a few.
LONGEST_GAP_NS = 300 * NS_PER_S


class ModeSpan(NamedTuple):
    """From the start of its first window to the start of its last."""

    start_ns: int
    last_window_ns: int
    mode: str


def reach_ns(step_ns: int) -> int:
    """How far apart two windows of one span may start."""
    return step_ns + LONGEST_GAP_NS


def extend(spans: list[ModeSpan], windows: Iterable[tuple[int, str]], step_ns: int) -> None:
    """Add one DER's later windows of known mode, as (start, mode) in order of time."""
    for start_ns, mode in windows:
        is_near = bool(spans) and start_ns - spans[-1].last_window_ns <= reach_ns(step_ns)
        if is_near and spans[-1].mode == mode:
            spans[-1] = ModeSpan(spans[-1].start_ns, start_ns, mode)
        else:
            spans.append(ModeSpan(start_ns, start_ns, mode))


def rows_of_spans(spans: Sequence[ModeSpan], window_ns: int) -> Iterator[dict[str, object]]:
    """Each ends with its last window, or where the next begins if windows overlap."""
    for span, following in zip_longest(spans, spans[1:]):
        end_ns = span.last_window_ns + window_ns
        yield span._asdict() | {"end_ns": min(end_ns, following.start_ns) if following else end_ns}
