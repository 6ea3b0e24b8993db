"""Point-on-wave samples as a PMU would report them.

A waveform `VA` offers the columns `VA.magnitude`, `VA.angle`, `VA.frequency` and `VA.rocof`. From
there on they are mapped, converted and stored as any phasor's are.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, pairwise
from statistics import mode

import numpy as np

from data_contracts import limits
from data_contracts.errors import ArchiveError
from data_contracts.formats.base import Column, ReadLog, Rows, concatenate
from data_contracts.formats.headers import named_column
from data_contracts.formats.selection import find_columns
from data_contracts.physics.rotation import wrap
from data_contracts.physics.synchrophasors import REACH_CYCLES, line_frequency_of, synchrophasors
from data_contracts.timing.repair import Frames
from pcsindy_core.signals import NS_PER_S, FloatArray, IntArray

WAVEFORMS = (
    "it holds waveforms (point-on-wave samples); map their phasors, as NAME.magnitude, NAME.angle "
    "and NAME.frequency. `pcsindy init` drafts that"
)
_PART_UNITS = {"magnitude": None, "angle": "rad", "frequency": "Hz", "rocof": "Hz/s"}
_JUDGED_S = 2
# The share of its energy that is fundamental, in a waveform beyond doubt and in a distorted one.
_PLAIN_SHARE, _DISTORTED_SHARE = 0.8, 0.5
# Below this share of a waveform's largest size, its phase is dead and has no frequency.
_LIVE_SHARE = 0.02


def part_of(waveform: Column, part: str) -> Column:
    """One of the columns that a waveform offers."""
    named = named_column(waveform.name)
    bare = named.aliases[0] if named.unit else waveform.name
    aliases = tuple(f"{name}.{part}" for name in (waveform.name, *waveform.aliases))
    column = replace(waveform, name=f"{bare}.{part}", aliases=aliases, waveform=waveform)
    if part == "magnitude":
        return column
    return replace(column, unit=_PART_UNITS[part], to_primary=1.0, has_units_in_cells=False)


def find_waveforms(names: Iterable[str], columns: Sequence[Column]) -> dict[str, Column]:
    """For each name such as `VA.angle` that is no column itself, the column `VA`, if it exists."""
    parts = [name for name in names if "." in name and _part(name) in _PART_UNITS]
    plain = find_columns(parts, columns)
    stems = {name: name.rpartition(".")[0] for name in parts if name not in plain}
    found = find_columns(stems.values(), columns)
    return {name: found[stem] for name, stem in stems.items() if stem in found}


def find_mapped(names: Collection[str], columns: Sequence[Column]) -> dict[str, Column]:
    """The column that must be read for each name: its own, or a waveform."""
    return find_columns(names, columns) | find_waveforms(names, columns)


def _part(name: str) -> str:
    return name.rpartition(".")[2].lower()


def _line_frequencies(frames: Frames, least_share: float) -> dict[str, float]:
    """The labels of the columns that start as waveforms, each with its nominal frequency."""
    if frames.rate_hz < limits.WAVEFORM_RATE_HZ or len(frames.rows) < frames.rate_hz / 30:
        return {}
    head = frames.rows.take(slice(round(_JUDGED_S * frames.rate_hz)))
    found = {
        label: line_frequency_of(x, frames.rate_hz, least_share) for label, x in head.values.items()
    }
    return {label: nominal_hz for label, nominal_hz in found.items() if nominal_hz}


def is_waveform(frames: Frames) -> bool:
    """Whether most columns, flags apart, swing about zero at the line frequency."""
    if not (waveforms := _line_frequencies(frames, _PLAIN_SHARE)):
        return False
    measured = [x for x in frames.rows.values.values() if not np.isin(x[:2000], (0, 1)).all()]
    return 2 * len(waveforms) >= len(measured)


def every_phasor(pieces: Iterable[Frames], log: ReadLog) -> Iterator[Frames]:
    """As `with_phasors`, for whichever columns are waveforms, and labelled by their names."""
    pieces = iter(pieces)
    if (first := next(pieces, None)) is None:
        return
    found = _line_frequencies(first, _DISTORTED_SHARE)
    # An idle unit's currents are noise about zero.
    stems = [
        label
        for label, values in first.rows.values.items()
        if label in found
        or (
            first.rows.columns[label].unit in ("A", "kA")
            and abs(np.nan_to_num(values).mean()) <= np.nan_to_num(values).std()
        )
    ]
    parts = {
        part_of(first.rows.columns[stem], part).name: stem
        for stem in stems
        for part in ("magnitude", "angle", "frequency")
    }
    if not found:
        _check_length(len(first.rows) / (first.rate_hz or np.inf))
        raise ArchiveError(f"its first {_JUDGED_S} s hold no waveform near 50 or 60 Hz")
    log.nominal_frequency_hz = mode(found.values())
    yield from with_phasors(chain([first], pieces), parts, log.nominal_frequency_hz)


def with_phasors(
    pieces: Iterable[Frames], parts: Mapping[str, str], nominal_hz: float
) -> Iterator[Frames]:
    """The frames, with those that hold waveforms turned into phasors, a piece at a time.

    `parts` has the labels that stand for a part of a waveform's phasor, each with the waveform's
    own label. Raises ArchiveError if the waveforms are too short to be of use.
    """
    streams: dict[tuple, _Stream] = {}
    held: list[Frames] = []
    sampled_s = 0.0
    for frames in pieces:
        own = {label: stem for label, stem in parts.items() if stem in frames.rows.values}
        if not own or frames.rate_hz < limits.WAVEFORM_RATE_HZ:
            others = {k: v for k, v in frames.rows.values.items() if k not in own.values()}
            if others:
                yield replace(frames, rows=replace(frames.rows, values=others))
            continue
        stream = streams.setdefault(tuple(frames.rows.values), _Stream(own, nominal_hz))
        held += stream.add(frames)
        sampled_s += len(frames.rows) / frames.rate_hz
        if sampled_s >= limits.SHORTEST_WAVEFORM_S:
            yield from held
            held = []
    _check_length(sampled_s)


def _check_length(sampled_s: float) -> None:
    if 0 < sampled_s < limits.SHORTEST_WAVEFORM_S:
        raise ArchiveError(too_short(sampled_s))


def too_short(sampled_s: float) -> str:
    return (
        f"its waveforms last {sampled_s:.3g} s, as a fault record's do; that is too short to "
        f"identify from, which takes {limits.SHORTEST_WAVEFORM_S} s at least, and better a minute"
    )


class _Stream:
    """Keeps the last few cycles of each piece, so that no frame is lost between two pieces."""

    def __init__(self, parts: Mapping[str, str], nominal_hz: float) -> None:
        self._parts, self._nominal_hz = parts, nominal_hz
        self._stems = list(dict.fromkeys(parts.values()))
        self._tail: Rows | None = None
        self._last_frame_ns = 0
        self._largest = np.zeros((len(self._stems), 1))

    def add(self, frames: Frames) -> list[Frames]:
        rows, tail = frames.rows, self._tail
        if not len(rows):
            return []
        follows = tail is not None and tail.stamps_ns[-1] < rows.stamps_ns[0]
        rows = concatenate([tail, rows]) if tail and follows else rows
        reach_ns = round(REACH_CYCLES * NS_PER_S / self._nominal_hz)
        steps = np.diff(rows.stamps_ns) * (frames.rate_hz / NS_PER_S)
        edges = [0, *(np.flatnonzero(np.abs(steps - 1) > 0.9) + 1), len(rows)]
        fewest = 2 * REACH_CYCLES * frames.rate_hz / self._nominal_hz
        runs = [self._frames(rows.take(slice(a, b))) for a, b in pairwise(edges) if b - a > fewest]
        start = np.searchsorted(rows.stamps_ns, rows.stamps_ns[-1] - 3 * reach_ns)
        self._tail = rows.take(np.arange(start, len(rows)))
        if not runs:
            return []
        found = concatenate(runs)
        found = found.take(found.stamps_ns > self._last_frame_ns) if follows else found
        if not len(found):
            return []
        self._last_frame_ns = int(found.stamps_ns[-1])
        return [Frames(found, self._nominal_hz, int(found.stamps_ns[0]))]

    def _frames(self, rows: Rows) -> Rows:
        """Of samples without a gap."""
        waveforms = np.array([rows.values[stem] for stem in self._stems])
        found = synchrophasors(rows.stamps_ns, waveforms, self._nominal_hz)
        sizes = np.abs(found.phasors)
        self._largest = np.fmax.reduce(np.hstack([self._largest, sizes]), axis=1, keepdims=True)
        is_live = sizes > _LIVE_SHARE * self._largest
        skews_s = np.array([[rows.columns[stem].skew_s] for stem in self._stems])
        parts = {
            "magnitude": sizes,
            "angle": wrap(np.angle(found.phasors) - 2 * np.pi * self._nominal_hz * skews_s),
            "frequency": np.where(is_live, found.frequency_hz, np.nan),
            "rocof": np.where(is_live, found.rocof_hz_s, np.nan),
        }
        values, columns = {}, {}
        for label, stem in self._parts.items():
            values[label] = parts[_part(label)][self._stems.index(stem)]
            columns[label] = part_of(rows.columns[stem], _part(label))
        for label in (label for label in rows.values if label not in self._stems):
            values[label] = self._at_frames(rows, label, found.time_ns)
            columns[label] = rows.columns[label]
        return Rows(found.time_ns, values, columns)

    def _at_frames(self, rows: Rows, label: str, time_ns: IntArray) -> FloatArray:
        """A column beside the waveforms: its mean over each frame's cycle, where it has one."""
        values, column = rows.values[label], rows.columns[label]
        cycle_ns = round(NS_PER_S / self._nominal_hz)
        if column.kind or column.unit in ("rad", "deg") or not np.any(values % 1 > 0):
            return values[np.searchsorted(rows.stamps_ns, time_ns)]
        edges_ns = np.append(time_ns, time_ns[-1:] + cycle_ns) - cycle_ns // 2
        edges = np.searchsorted(rows.stamps_ns, edges_ns)
        return np.add.reduceat(values, edges)[:-1] / np.diff(edges)
