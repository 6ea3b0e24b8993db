"""What a file holds and what is wrong with it, found without a fleet file."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from data_contracts import limits
from data_contracts.archive.contents import contents_of, member_name, naming
from data_contracts.archive.finding import ArchiveFile
from data_contracts.archive.usability import is_too_slow, too_slow
from data_contracts.archive.waveforms import WAVEFORMS, every_phasor, is_waveform, too_short
from data_contracts.errors import ArchiveError, TimeError
from data_contracts.fleet import Source
from data_contracts.formats.base import NO_TIME, Column, Content, ReadLog, Request, Rows
from data_contracts.formats.registry import read_content
from data_contracts.timing.repair import Frames, repair_time
from data_contracts.timing.segmenting import first_segments, segments
from data_contracts.timing.windowing import USUAL_WINDOW_S
from pcsindy_core.signals import NS_PER_S, FloatArray

_SAMPLE_VALUES = 5000
_STUCK_ROWS = 120
# In a slow log, only a step this many times the usual one is surely a gap.
_UNEVEN_STEPS = 10
_NOTES_SHOWN = 5
_WAVEFORM_SAMPLE_S = 60


@dataclass
class ColumnSummary:
    """Of the values as the file has them. `sample` is the first few thousand."""

    column: Column
    sample: FloatArray
    rate_hz: float = 0.0
    first: float = math.nan
    lowest: float = math.nan
    highest: float = math.nan
    total: float = 0.0
    present: int = 0
    missing: int = 0
    longest_hold: int = 0
    held_value: float = math.nan

    @property
    def mean(self) -> float:
        return self.total / self.present if self.present else math.nan

    def add(self, values: FloatArray) -> None:
        known = values[~np.isnan(values)]
        self.missing += len(values) - len(known)
        if not len(known):
            return
        self.first = self.first if self.present else float(known[0])
        self.present += len(known)
        self.total += float(known.sum())
        self.lowest = float(np.fmin(self.lowest, known.min()))
        self.highest = float(np.fmax(self.highest, known.max()))
        changes = np.flatnonzero(np.diff(known, prepend=np.nan, append=np.nan))
        longest = int(np.argmax(holds := np.diff(changes)))
        if holds[longest] > self.longest_hold:
            self.longest_hold, self.held_value = int(holds[longest]), float(known[changes[longest]])


@dataclass
class Inspection:
    """`faults` would make a run reject the file, in whole or in part; `notes` are the rest."""

    format: str = ""
    rows: int = 0
    first_ns: int | None = None
    last_ns: int | None = None
    dated: bool = True
    time_columns: tuple[str, ...] = ()
    time_fault: str | None = None
    nominal_frequency_hz: float | None = None
    holds_waveforms: bool = False
    columns: dict[str, ColumnSummary] = field(default_factory=dict)
    repairs: Counter[str] = field(default_factory=Counter)
    faults: list[str] = field(default_factory=list)
    reader_notes: list[str] = field(default_factory=list)
    rows_by_rate: Counter[float] = field(default_factory=Counter)
    longest_gap_s: float = 0.0

    @property
    def rate_hz(self) -> float | None:
        return max(self.rows_by_rate, key=lambda rate: self.rows_by_rate[rate], default=0) or None

    @property
    def is_slow(self) -> bool:
        return 0 < (self.rate_hz or 0) < limits.FAST_RATE_HZ

    @property
    def is_too_slow(self) -> bool:
        return is_too_slow(self.rate_hz or 0, self.rows)

    @property
    def span_s(self) -> float | None:
        if self.first_ns is None or self.last_ns is None:
            return None
        return (self.last_ns - self.first_ns) / NS_PER_S

    @property
    def notes(self) -> list[str]:
        notes = [WAVEFORMS] if self.holds_waveforms else []
        if self.is_too_slow:
            notes.append(f"{too_slow(self.rate_hz or 0)}; it can still give setpoints")
        if not self.dated:
            notes.append("its times count from an unknown moment; set time.start")
        if self.holds_waveforms and 0 < (self.span_s or 0) < 0.99 * limits.SHORTEST_WAVEFORM_S:
            notes.append(too_short(self.span_s or 0))
        elif self.span_s is not None and self.span_s < 0.95 * USUAL_WINDOW_S:
            notes.append(
                f"it spans {self.span_s:.3g} s, less than a window of {USUAL_WINDOW_S} s; "
                "alone, it needs a shorter window_s"
            )
        if self.longest_gap_s:
            notes.append(f"frames are missing; the longest gap is {self.longest_gap_s:.3g} s")
        return [
            *list(dict.fromkeys(self.reader_notes))[:_NOTES_SHOWN],
            *notes,
            *self._column_notes(),
        ]

    def _is_stuck(self, column: ColumnSummary) -> bool:
        rate_hz = self.rate_hz or 0
        if not self.is_slow:
            return column.longest_hold >= max(_STUCK_ROWS, 2 * rate_hz)
        # Rounded values repeat in a slow log, and an idle unit's for hours.
        longest = max(_STUCK_ROWS, limits.LONGEST_HOLD_S * rate_hz)
        return column.longest_hold >= longest and column.held_value != 0

    def _column_notes(self) -> list[str]:
        found: dict[str, list[str]] = {}
        for name, each in self.columns.items():
            is_flag = each.column.channel == "status" or {each.lowest, each.highest} == {0, 1}
            if not each.present:
                found.setdefault("no numbers in", []).append(repr(name))
            elif is_flag or each.present < 10:
                continue
            elif each.lowest == each.highest:
                kind = "constant (dead or stuck, unless a setting or a flag):"
                found.setdefault(kind, []).append(f"{name!r} at {each.first:g}")
            elif self._is_stuck(each):
                held = f"{name!r} at {each.held_value:g} for {each.longest_hold:,} rows"
                found.setdefault("stuck:", []).append(held)
        return [
            f"{kind} {', '.join(names[:6])}" + (f" and {len(names) - 6} more" if names[6:] else "")
            for kind, names in found.items()
        ]


def inspect_files(
    files: Sequence[ArchiveFile], source: Source, first_rows_only: bool = False
) -> Inspection:
    """One summary of them all. Raises ArchiveError if none can be read."""
    found = Inspection()
    for file in files:
        try:
            with naming(file):
                for content in contents_of(file):
                    name = " ".join(filter(None, (f"{file.url}:", member_name(file, content))))
                    if fault := _inspect_content(content, source, found, first_rows_only):
                        found.faults.append(f"{name}{':' * (name[-1] != ':')} {fault}")
        except ArchiveError as error:
            found.faults.append(str(error))
    if not found.columns:
        raise ArchiveError("; ".join(found.faults[:3]) or f"{files[0].url}: it holds no values")
    return found


def inspect_phasors(file: ArchiveFile, source: Source) -> Inspection:
    """A summary of the phasors that the start of a file of waveforms gives."""
    found, log = Inspection(), ReadLog()
    with naming(file):
        for frames in first_phasors(file, source, log):
            _add_values(found, frames.rows)
            _add_times(found, frames)
        if not found.rows:
            raise ArchiveError("its waveforms have too many gaps to give a phasor")
    _add_log(found, log)
    found.holds_waveforms = True
    return found


def first_phasors(file: ArchiveFile, source: Source, log: ReadLog) -> Iterator[Frames]:
    """Those of about the first minute."""
    for content in contents_of(file):
        batches = read_content(content, Request(source, _every, log, strict=False))
        pieces = (f for rows in segments(batches, log) for f in repair_time(rows, None, log))
        sampled_s = 0.0
        for frames in every_phasor(pieces, log):
            yield frames
            if (sampled_s := sampled_s + len(frames.rows) / frames.rate_hz) > _WAVEFORM_SAMPLE_S:
                return
        return


def _inspect_content(
    content: Content, source: Source, found: Inspection, first_rows_only: bool
) -> str | None:
    """Add the content to the summary, and say what is wrong with it."""
    part = Inspection()
    try:
        try:
            fault = _scan(content, Request(source, _every, strict=False), part, first_rows_only)
        except TimeError as error:
            part, fault = Inspection(time_fault=str(error)), str(error)
            untimed = Request(
                Source(path=source.path, decimal=source.decimal, sheet=source.sheet),
                _every,
                strict=False,
                ignore_time=True,
            )
            _scan(content, untimed, part, first_rows_only)
    except ArchiveError as error:
        return str(error)
    _merge(found, part)
    return fault if part.rows else "it holds no rows"


def _every(columns: Iterable[Column]) -> dict[str, Column]:
    return {column.name: column for column in columns}


def _scan(
    content: Content, request: Request, found: Inspection, first_rows_only: bool
) -> str | None:
    log = request.log
    for rows in (first_segments if first_rows_only else segments)(
        read_content(content, request), log
    ):
        _add_values(found, rows if request.ignore_time else rows.take(rows.stamps_ns != NO_TIME))
        if not request.ignore_time:
            for frames in repair_time(rows, request.source.time.rate_hz, log):
                _add_times(found, frames)
    _add_log(found, log)
    return log.damage


def _add_values(found: Inspection, rows: Rows) -> None:
    found.rows += len(rows)
    for name, values in rows.values.items():
        if name not in found.columns:
            found.columns[name] = ColumnSummary(rows.columns[name], values[:_SAMPLE_VALUES].copy())
        found.columns[name].add(values)


def _add_times(found: Inspection, frames: Frames) -> None:
    time_ns = frames.rows.stamps_ns
    if not len(time_ns):
        return
    for name in frames.rows.values.keys() & found.columns.keys():
        found.columns[name].rate_hz = frames.rate_hz
    found.holds_waveforms |= is_waveform(frames)
    found.rows_by_rate[frames.rate_hz] += len(time_ns)
    _widen(found, frames.first_stamp_ns, int(time_ns[-1]))
    missing = np.rint(np.diff(time_ns).max(initial=0) / NS_PER_S * frames.rate_hz) - 1
    if frames.rate_hz >= limits.FAST_RATE_HZ or missing > _UNEVEN_STEPS:
        found.longest_gap_s = max(found.longest_gap_s, float(missing / frames.rate_hz))


def _widen(found: Inspection, first_ns: int, last_ns: int) -> None:
    found.first_ns = first_ns if found.first_ns is None else min(found.first_ns, first_ns)
    found.last_ns = last_ns if found.last_ns is None else max(found.last_ns, last_ns)


def _add_log(found: Inspection, log: ReadLog) -> None:
    found.format, found.dated, found.time_columns = log.format, log.dated, log.time_columns
    found.nominal_frequency_hz, found.repairs = log.nominal_frequency_hz, log.repairs
    found.holds_waveforms |= log.holds_waveforms
    found.reader_notes = log.notes


def _merge(found: Inspection, part: Inspection) -> None:
    # Files of other channels lie beside those so far; files of the same channels follow them.
    is_beside = found.columns.keys().isdisjoint(part.columns)
    found.rows = max(found.rows, part.rows) if is_beside else found.rows + part.rows
    for name, new in part.columns.items():
        old = found.columns.setdefault(name, new)
        if old is not new:
            old.first = old.first if old.present else new.first
            old.lowest = float(np.fmin(old.lowest, new.lowest))
            old.highest = float(np.fmax(old.highest, new.highest))
            old.total, old.present = old.total + new.total, old.present + new.present
            old.missing += new.missing
            if new.longest_hold > old.longest_hold:
                old.longest_hold, old.held_value = new.longest_hold, new.held_value
    if part.first_ns is not None and part.last_ns is not None:
        _widen(found, part.first_ns, part.last_ns)
    found.format = found.format or part.format
    found.time_columns = found.time_columns or part.time_columns
    found.time_fault = found.time_fault or part.time_fault
    found.nominal_frequency_hz = found.nominal_frequency_hz or part.nominal_frequency_hz
    found.dated &= part.dated
    found.holds_waveforms |= part.holds_waveforms
    found.longest_gap_s = max(found.longest_gap_s, part.longest_gap_s)
    found.repairs += part.repairs
    found.reader_notes += part.reader_notes
    found.rows_by_rate += part.rows_by_rate
