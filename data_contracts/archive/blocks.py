"""A file's measurement blocks, with whatever goes wrong blamed on that file alone."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from data_contracts import limits
from data_contracts.archive.finding import ArchiveFile
from data_contracts.archive.measurements import MeasurementBlock, is_slow_log
from data_contracts.credentials import redact
from data_contracts.errors import ArchiveError
from pcsindy_core.signals import NS_PER_S

Span = tuple[int, int]

_LONG_GAP_NS = 60 * NS_PER_S
# Of a slow log, so many rows in a row may be lost without ending its span.
_LOST_ROWS = 5


@contextmanager
def blamed_on(file: ArchiveFile) -> Iterator[None]:
    """Whatever goes wrong while reading one file must cost that file only."""
    try:
        yield
    except ArchiveError:
        raise
    except Exception as error:
        raise ArchiveError(f"{file.url}: {type(error).__name__}: {error}") from error


def blocks_of(file: ArchiveFile, reading: Iterable[MeasurementBlock]) -> Iterator[MeasurementBlock]:
    # A generator, so that the consumer's errors, such as a full disk, are not blamed on the file.
    with blamed_on(file):
        yield from (block for block in reading if len(block.time_ns))


def describe_damage(file: ArchiveFile, damage: str) -> str:
    return redact(f"{file.url}: {damage}")


def spans_of(block: MeasurementBlock) -> list[Span]:
    """The block's first and last times, split at long gaps."""
    time_ns, gap_ns = np.sort(block.time_ns, kind="stable"), _LONG_GAP_NS
    if block.rate_hz and is_slow_log(block):
        gap_ns += round(_LOST_ROWS * min(1 / block.rate_hz, limits.LONGEST_STEP_S) * NS_PER_S)
    parts = np.split(time_ns, np.flatnonzero(np.diff(time_ns) > gap_ns) + 1)
    return [(int(part[0]), int(part[-1])) for part in parts]


def merged_spans(spans: list[Span]) -> list[Span]:
    merged: list[Span] = []
    for first_ns, last_ns in sorted(spans):
        if merged and first_ns - merged[-1][1] <= _LONG_GAP_NS:
            merged[-1] = (merged[-1][0], max(merged[-1][1], last_ns))
        else:
            merged.append((first_ns, last_ns))
    return merged
