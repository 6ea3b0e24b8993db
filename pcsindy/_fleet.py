"""A fleet in memory: a run's readers, window rules and estimators, without any store."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from pathlib import Path

import pandas as pd

from data_contracts.archive.blocks import (
    blamed_on,
    blocks_of,
    describe_damage,
    merged_spans,
    spans_of,
)
from data_contracts.archive.dated import mapping_periods, read_dated, unfound_in_force
from data_contracts.archive.finding import ArchiveFile, list_files, unmatched_sources
from data_contracts.archive.measurements import MeasurementBlock, within
from data_contracts.chunks import REPEATED_FRAMES, WindowSettings, chunks_covering
from data_contracts.contracts import check_windows
from data_contracts.credentials import redact
from data_contracts.errors import ArchiveError
from data_contracts.fleet import Fleet, Microgrid, load_fleet
from data_contracts.fleet.contracts import contracts_of
from data_contracts.timing.clocks import Stamped, describe_faults, wrong_clocks
from pcsindy._results import Problem, present_settings
from pcsindy._tables import COLUMNS, rows_of, tables_of
from pcsindy_core.errors import PcsindyError
from pcsindy_core.results import INTUITIVE, Results
from pcsindy_core.signals import NS_PER_S

_log = logging.getLogger("pcsindy")


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """The tables that a run would export, what was rejected, repaired or left out."""

    assessments: pd.DataFrame
    verdicts: pd.DataFrame
    estimates: pd.DataFrame
    windows: pd.DataFrame
    problems: list[Problem]
    repairs: dict[str, int]
    notes: list[str]
    modes: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def settings(self) -> pd.DataFrame:
        """The present settings: each DER's latest open assessment of each parameter."""
        return present_settings(self.assessments)

    def __repr__(self) -> str:
        counts = (f"{len(getattr(self, name)):,} {name}" for name in (*COLUMNS, "problems"))
        return f"<Identification: {', '.join(counts)}>"


@dataclass
class _Log:
    problems: list[Problem] = field(default_factory=list)
    repairs: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)


def identify(fleet: str | PathLike[str]) -> Identification:
    """Identify the fleet of a fleet file in memory, as `pcsindy identify` does.

    A rejected file or a failed microgrid does not stop the rest: see `problems` in the result.
    """
    loaded = load_fleet(Path(fleet))
    return _identify(loaded, partial(_read_archive, loaded))


def identify_sample(fleet: Fleet, files: Sequence[ArchiveFile], span_s: float) -> Identification:
    """A trial of a fleet of one microgrid, on the first `span_s` of each of these files."""
    return _identify(fleet, partial(_read_files, files, span_s=span_s))


def _identify(
    fleet: Fleet, read: Callable[[Microgrid, _Log], list[MeasurementBlock]]
) -> Identification:
    settings, log = WindowSettings.of(fleet), _Log()
    # The intuitive benchmark has no physical parameters, so it would add nothing to the output.
    settings = replace(settings, methods=tuple(m for m in settings.methods if m != INTUITIVE))
    rows = []
    for microgrid in fleet.microgrids:
        log.notes += [f"{microgrid.name}: {note}" for note in microgrid.notes]
        try:
            parts = _identify_chunks(microgrid, settings, read(microgrid, log), log)
            rows += rows_of(microgrid, Results.combine(parts), settings, fleet.drift)
        except Exception as error:  # one failing microgrid does not stop the rest
            _log.info("%s failed", microgrid.name, exc_info=True)
            log.problems.append(Problem(microgrid.name, _describe(error)))
    problems = [Problem(microgrid, redact(message)) for microgrid, message in log.problems]
    return Identification(
        **tables_of(rows),
        problems=problems,
        repairs=dict(+log.repairs),
        notes=list(dict.fromkeys(log.notes)),
    )


def _describe(error: Exception) -> str:
    if isinstance(error, PcsindyError | OSError):
        return str(error)
    return f"{type(error).__name__}: {error}".strip().partition("\n")[0]


def _read_archive(fleet: Fleet, microgrid: Microgrid, log: _Log) -> list[MeasurementBlock]:
    listed = list_files(fleet, microgrid)
    messages = unmatched_sources(microgrid, listed) if microgrid.retired_ns > time.time_ns() else []
    messages += unfound_in_force(microgrid, listed, time.time_ns()).values()
    log.problems += [Problem(microgrid.name, message) for message in messages]
    return _read_files(listed, microgrid, log)


def _read_files(
    files: Sequence[ArchiveFile], microgrid: Microgrid, log: _Log, span_s: float | None = None
) -> list[MeasurementBlock]:
    blocks: dict[ArchiveFile, list[MeasurementBlock]] = {}
    messages = []
    periods = [mapping_periods(microgrid, index) for index in range(len(microgrid.sources))]
    for file in files:
        try:
            with blamed_on(file):
                reading = read_dated(file, periods[file.source_index])
            read = blocks_of(file, reading)
            # As a list first, so that all of the file counts or none of it.
            blocks[file] = list(read if span_s is None else _opening(read, span_s))
        except ArchiveError as error:
            messages.append(str(error))
            continue
        log.repairs.update(reading.repairs)
        if reading.damage:
            messages.append(describe_damage(file, reading.damage))
    log.problems += [Problem(microgrid.name, message) for message in messages]
    return _with_right_clocks(blocks, microgrid, log)


def _with_right_clocks(
    blocks: Mapping[ArchiveFile, list[MeasurementBlock]], microgrid: Microgrid, log: _Log
) -> list[MeasurementBlock]:
    now_ns = time.time_ns()
    parts = {
        Stamped(file.url, file.source_index, *span, rate_hz, now_ns): own
        for file, own in blocks.items()
        for rate_hz in [max((block.rate_hz for block in own), default=0.0)]
        for span in merged_spans([span for block in own for span in spans_of(block)])
    }
    faults = wrong_clocks(parts)
    log.problems += [Problem(microgrid.name, message) for message in describe_faults(faults)]
    doubted = {part.url for part in faults}
    kept = [block for file, own in blocks.items() if file.url not in doubted for block in own]
    for part, own in parts.items():
        if part.url in doubted and part not in faults:
            kept += within(own, part.first_ns, part.last_ns)
    return kept


def _opening(blocks: Iterable[MeasurementBlock], span_s: float) -> Iterator[MeasurementBlock]:
    """The frames within `span_s` of the first. The rest of the file is not read."""
    first_ns = None
    for block in blocks:
        first_ns = int(block.time_ns[0]) if first_ns is None else first_ns
        span_ns = round(span_s * NS_PER_S)
        if not (inside := list(within([block], first_ns - span_ns, first_ns + span_ns - 1))):
            return
        yield from inside


def _identify_chunks(
    microgrid: Microgrid,
    settings: WindowSettings,
    blocks: Sequence[MeasurementBlock],
    log: _Log,
) -> Iterator[Results]:
    if not blocks:
        return
    for chunk in chunks_covering(microgrid, settings, blocks):
        in_chunk = list(within(blocks, *chunk.span_ns))
        context, recordings = chunk.context_plan(in_chunk), chunk.join(in_chunk)
        log.repairs[REPEATED_FRAMES] += chunk.repeated_frames(recordings)
        then = chunk.microgrid
        checked = check_windows(then.core_ders(), recordings, context, contracts_of(then))
        log.notes += [f"{microgrid.name}: {note}" for note in checked.notes]
        yield chunk.identify(checked.signals, context, checked.rejections)
