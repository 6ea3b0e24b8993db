"""Tells which windows would come out as they are stored, so that they need not be fitted again.

The queue must err on the safe side: new data queue the whole segment before them, and a changed
contract queues every window. Only the validated signals show what has really changed.
"""

import hashlib
from collections.abc import Iterator, Mapping
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from data_contracts.chunks import Chunk
from flows.common.hashing import digest
from pcsindy_core.assessment.examination import usable_segments
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.reasons import Reason
from pcsindy_core.results import INTUITIVE, NOISE_AWARE
from pcsindy_core.signals import NS_PER_S, Signals, WindowPlan

# These act through the frames and rejections, or are listed beside the hashes.
_NOT_HASHED = ("contracts", "methods", "intuitive_every", "validation_s")


class Work(Enum):
    FIT = auto()
    # Its status and the estimates of `pcsindy` stand, and all that follows from them is redone.
    SCORE = auto()
    # Its rows stand, apart from those of the methods that it gains or loses.
    KEEP = auto()


class Fingerprint(NamedTuple):
    """Hashes of all that a window's fit rests on and of the frames that score it; its methods."""

    fit_hash: str
    score_hash: str
    methods: frozenset[str]

    def work_after(self, stored: "Fingerprint | None") -> Work:
        if stored is None or self.fit_hash != stored.fit_hash:
            return Work.FIT
        differing = (self.methods ^ stored.methods) - {INTUITIVE}
        # Least squares reports only what the noise-aware fit has found to be determined.
        can_keep = not differing or NOISE_AWARE in self.methods & stored.methods
        if can_keep and self.score_hash == stored.score_hash:
            return Work.KEEP
        return Work.SCORE if NOISE_AWARE in stored.methods else Work.FIT


def window_fingerprints(
    chunk: Chunk,
    signals: Mapping[str, Signals],
    context: WindowPlan,
    rejections: Mapping[str, Mapping[int, Reason]],
) -> dict[int, Fingerprint]:
    """By the start of each of the chunk's own windows."""
    plan, settings = chunk.own_plan(context), chunk.settings
    described = settings.with_ders(chunk.microgrid)
    common = digest({key: value for key, value in described.items() if key not in _NOT_HASHED})
    fits: dict[int, list[object]] = {start_ns: [common] for start_ns in plan.starts_ns.tolist()}
    scores: dict[int, list[object]] = {start_ns: [plan.validation_s] for start_ns in fits}
    for der in chunk.microgrid.ders:
        rejected, own = rejections.get(der.name, {}), signals.get(der.name)
        for start_ns, parts in fits.items():
            parts.append([der.name, rejected.get(start_ns)])
        if own and own.frame_count:
            for start_ns, fitted, scoring in _frame_hashes(own, plan, rejected):
                fits[start_ns].append(fitted)
                scores[start_ns].append(scoring)
    return {
        start_ns: Fingerprint(digest(fit), digest(scores[start_ns]), settings.methods_at(start_ns))
        for start_ns, fit in fits.items()
    }


def _frame_hashes(
    signals: Signals, plan: WindowPlan, rejected: Mapping[int, Reason]
) -> Iterator[tuple[int, object, str]]:
    """Each window's start, its frames with the segments that it overlaps, and those after it."""
    segments = {
        each.start_ns: [_hash(each.signals), each.own, each.span_ns(), each.needs_ns]
        for each in usable_segments(signals, plan, rejected)
    }
    window_ns = round(plan.window_s * NS_PER_S)
    lengths_s = (0, plan.window_s, plan.window_s + plan.validation_s)
    firsts = signals.first_frames(plan.starts_ns).tolist()
    for start_ns, first in zip(plan.starts_ns.tolist(), firsts, strict=True):
        begin, middle, end = (max(first + round(s * signals.rate_hz), 0) for s in lengths_s)
        overlapped = range(start_ns // SEGMENT_NS * SEGMENT_NS, start_ns + window_ns, SEGMENT_NS)
        layout = [signals.rate_hz, dict(signals.clocks), min(first, 0)]
        fitted = [layout, _hash(signals, begin, middle), *map(segments.get, overlapped)]
        yield start_ns, fitted, _hash(signals, middle, end)


def _hash(signals: Signals, first: int = 0, end: int | None = None) -> str:
    hashed = hashlib.sha256()
    for name, values in sorted(signals.channels.items()):
        hashed.update(name.encode())
        hashed.update(np.ascontiguousarray(values[first:end]).data)
    return hashed.hexdigest()
