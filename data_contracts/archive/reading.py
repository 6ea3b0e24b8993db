"""Reads an archive file into a microgrid's measurements."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from data_contracts import limits
from data_contracts.archive.contents import contents_of, member_name, naming
from data_contracts.archive.conversion import Converter
from data_contracts.archive.finding import ArchiveFile, fetched, is_url
from data_contracts.archive.measurements import MeasurementBlock
from data_contracts.archive.slow_logs import without_dynamics
from data_contracts.archive.usability import is_too_slow, too_slow
from data_contracts.archive.waveforms import (
    WAVEFORMS,
    find_mapped,
    find_waveforms,
    is_waveform,
    with_phasors,
)
from data_contracts.channels import CHANNELS, STATES
from data_contracts.errors import ArchiveError, TransportError
from data_contracts.fleet import ChannelSpec, Microgrid
from data_contracts.formats.base import Column, Content, ReadLog, Request, with_held
from data_contracts.formats.registry import read_content, separate_parts
from data_contracts.formats.selection import find_columns, suggest_column
from data_contracts.timing.repair import Frames, repair_time, segments

_FILES_SEARCHED = 300


class Reading:
    """Iterate it for the file's blocks; its attributes are complete after that.

    Iterating raises ArchiveError, naming the file and the cause, if nothing in it can be used.
    `damage` says what was lost of a file that could be used in part.
    """

    def __init__(self, file: ArchiveFile, microgrid: Microgrid) -> None:
        self._file, self._microgrid = file, microgrid
        self._source = microgrid.sources[file.source_index]
        self._specs = _specs_by_der(microgrid, file.source_index)
        self._wanted = _wanted_columns(self._specs)
        self.format = ""
        self.rows = 0
        self.repairs: Counter[str] = Counter()
        self.damage: str | None = None

    def __iter__(self) -> Iterator[MeasurementBlock]:
        faults, has_blocks = [], False
        with fetched(self._file) as file, naming(file):
            for content in contents_of(file, self._microgrid.joins_phases):
                member, log = member_name(self._file, content), ReadLog()
                started = False
                try:
                    for block in self._blocks(content, log):
                        has_blocks = started = True
                        yield block
                except ArchiveError as error:
                    if member is None:
                        raise
                    if started:  # its blocks cannot be called back
                        raise type(error)(f"{member}: {error}") from None
                    log.damage = str(error)
                self.format = self.format or log.format
                self.repairs += log.repairs
                if log.damage:
                    faults.append(f"{member}: {log.damage}" if member else log.damage)
            self.damage = "; ".join(faults[:5]) or None
            if self.damage and not has_blocks:
                raise ArchiveError(self.damage)

    def _blocks(self, content: Content, log: ReadLog) -> Iterator[MeasurementBlock]:
        nominal_hz = self._microgrid.nominal_frequency_hz
        converters = {
            der.name: Converter(der, self._specs[der.name], nominal_hz, log)
            for der in self._microgrid.ders
        }
        sparse, has_usable = [], False
        for frames in self._frames(content, log):
            for der, converter in converters.items():
                if channels := converter.convert(frames.rows, frames.rate_hz):
                    time_ns, index = frames.rows.stamps_ns, self._file.source_index
                    block = MeasurementBlock(der, index, frames.rate_hz, time_ns, channels)
                    if is_too_slow(block.rate_hz, len(time_ns)) and block.measured:
                        sparse.append(block)
                    else:
                        has_usable = has_usable or bool(block.measured)
                        yield block
        # Beside faster columns, these are a historian's tags that seldom change.
        if has_usable or not sparse:
            yield from sparse
            return
        fault = too_slow(max(block.rate_hz for block in sparse))
        if not (states := list(filter(None, map(without_dynamics, sparse)))):
            raise ArchiveError(fault)
        log.count("rows_too_slow_dropped", sum(len(block.time_ns) for block in sparse))
        log.damage = log.damage or f"{fault}; only its setpoints were read"
        yield from states

    def _frames(self, content: Content, log: ReadLog) -> Iterator[Frames]:
        offered: list[Column] = []
        found: dict[str, Column] = {}
        # The label of the waveform that each part of a phasor comes from.
        parts: dict[str, str] = {}

        def select(columns: Sequence[Column]) -> dict[str, Column]:
            offered[:] = columns
            chosen = find_columns(self._wanted, columns)
            for name, column in find_waveforms(self._wanted, columns).items():
                parts[name] = f"{column.name} (waveform)"
                chosen[parts[name]] = column
            if log.holds_waveforms and not parts:
                raise ArchiveError(WAVEFORMS)
            found.update(chosen)
            return chosen

        request = Request(self._source, select, log, _status_units(self._specs))
        has_rows = False
        nominal_hz = self._microgrid.nominal_frequency_hz
        for frames in with_phasors(self._on_grid(content, request), parts, nominal_hz):
            if is_waveform(frames):
                raise ArchiveError(WAVEFORMS)
            has_rows = True
            log.count("rows_dated_from_1970_without_time.start", len(frames.rows) * (not log.dated))
            yield frames
        if not found and log.format == "channel-csv":
            log.count("files_of_unmapped_channels_skipped")
        elif not found:
            name = next(iter(self._wanted), "")
            raise ArchiveError(
                f"it has none of the mapped columns, such as {name!r}; "
                f"{suggest_column(name, offered)}"
            )
        elif parts and not has_rows:
            raise ArchiveError(
                f"{next(iter(parts))!r} needs an unbroken waveform of {limits.WAVEFORM_RATE_HZ} "
                "samples/s or more, and its column holds none"
            )
        elif not has_rows:
            raise ArchiveError("it holds no row with a readable time")

    def _on_grid(self, content: Content, request: Request) -> Iterator[Frames]:
        log = request.log
        breakers = [label for label, unit in request.status_units.items() if unit == "pu"]
        for rows in segments(read_content(content, request), log):
            if not rows.values:
                if log.columns_may_grow:
                    continue
                break
            self.rows += len(rows)
            rows = with_held(rows, breakers)
            yield from repair_time(rows, self._source.time.rate_hz, log, keeps_far_dates=True)


def read_measurements(file: ArchiveFile, microgrid: Microgrid) -> Reading:
    return Reading(file, microgrid)


def reading_settings(microgrid: Microgrid, source_index: int) -> dict[str, Any]:
    """All that decides what is read from a source's files."""
    specs = _specs_by_der(microgrid, source_index)
    source = microgrid.sources[source_index]
    ders: dict[str, dict[str, Any]] = {}
    for der in microgrid.ders:
        channels = specs[der.name]
        ders[der.name] = {
            n: s.model_dump(mode="json", exclude_none=True) for n, s in channels.items()
        }
        if any(CHANNELS[n].accepted_units[str(s.unit)].base for n, s in channels.items()):
            ders[der.name]["bases"] = [der.base_power_mva, der.base_voltage_kv]
    how_found = {"table", "password_env", "look_back_s", "since"}
    left_out: dict[str, Any] = {"path": True, "name": True, "sql": how_found}
    return {
        "source": source.model_dump(mode="json", exclude=left_out, exclude_none=True),
        "nominal_frequency_hz": microgrid.nominal_frequency_hz,
        "ders": ders,
    }


def missing_columns(microgrid: Microgrid, files: Sequence[ArchiveFile]) -> list[str]:
    """A message for each mapped column that no file has, with the nearest real name."""
    return list(unfound_columns(microgrid, files).values())


def unfound_columns(microgrid: Microgrid, files: Sequence[ArchiveFile]) -> dict[str, str]:
    """The messages of `missing_columns`, by column."""
    missing = {
        column: (der.name, name, spec)
        for der in microgrid.ders
        for name, spec in der.channels.items()
        for column in spec.columns
    }
    seen: dict[Column, None] = {}
    tables_asked = set()
    for file in _varied_first(files)[:_FILES_SEARCHED]:
        source_name = microgrid.sources[file.source_index].name
        wanted = [c for c, (_, _, spec) in missing.items() if spec.source in (None, source_name)]
        if not wanted or file.source_index in tables_asked:
            continue
        try:
            if file.piece:
                tables_asked.add(file.source_index)
                columns, found = file.piece.search(wanted)
            else:
                columns = _columns_in(file, microgrid, wanted)
                found = list(find_mapped(wanted, columns))
        except TransportError:
            return {}  # that file may hold them all
        except (ArchiveError, OSError):
            continue  # reading the file will report it
        except Exception:
            if is_url(file.url):  # a client library's own error, in mid-stream
                return {}
            raise
        seen |= dict.fromkeys(columns)
        for name in found:
            del missing[name]
    return {
        column: f"column {column!r} ({name} of DER {der!r}) is in no file; "
        f"{suggest_column(column, seen)}"
        for column, (der, name, _) in missing.items()
        if seen
    }


def reads_secondary_power(file: ArchiveFile, microgrid: Microgrid) -> bool:
    """Whether a mapped column is in secondary values, and is not said to be in volts or amperes.

    Workspaces before schema 6 hold such columns without their ratio.
    """
    specs = _specs_by_der(microgrid, file.source_index)
    wanted = [
        column
        for channels in specs.values()
        for name, spec in channels.items()
        if spec.scale in (None, 1, -1)
        and CHANNELS[name].accepted_units[str(spec.unit)].base not in (None, "frequency")
        for column in spec.columns
    ]
    if not wanted or file.piece:
        return False
    found = find_columns(wanted, _columns_in(file, microgrid, ()))
    return any(c.to_primary != 1 and c.unit not in ("V", "kV", "A", "kA") for c in found.values())


class _SeenEnough(Exception):
    """Ends the search of a file for columns."""


def _columns_in(file: ArchiveFile, microgrid: Microgrid, wanted: Sequence[str]) -> list[Column]:
    seen: dict[Column, None] = {}
    for content in contents_of(file, microgrid.joins_phases):
        log = ReadLog()

        def select(columns: Sequence[Column], log: ReadLog = log) -> dict[str, Column]:
            seen.update(dict.fromkeys(columns))
            if not log.columns_may_grow or len(find_mapped(wanted, columns)) == len(wanted):
                raise _SeenEnough
            return {}

        source = microgrid.sources[file.source_index]
        parts = []
        with suppress(ArchiveError):
            parts = separate_parts(content, source.format)
        for part in parts:
            with suppress(_SeenEnough, ArchiveError):
                for _ in read_content(part, Request(source, select, log)):
                    pass
    return list(seen)


def _varied_first(files: Sequence[ArchiveFile]) -> list[ArchiveFile]:
    """Newest first, but a file of each source and kind of name before a second of any."""
    turns: Counter[tuple[int, str]] = Counter()
    ranked = []
    for file in reversed(files):
        kind = file.source_index, re.sub(r"\d[\d_T:-]{3,}", "", file.url)
        turns[kind] += 1
        ranked.append((turns[kind], file))
    return [file for _, file in sorted(ranked, key=lambda pair: pair[0])]


def _specs_by_der(microgrid: Microgrid, source_index: int) -> dict[str, dict[str, ChannelSpec]]:
    source_name = microgrid.sources[source_index].name
    return {
        der.name: {n: s for n, s in der.channels.items() if s.source in (None, source_name)}
        for der in microgrid.ders
    }


def _wanted_columns(specs: Mapping[str, Mapping[str, ChannelSpec]]) -> list[str]:
    columns = (c for channels in specs.values() for spec in channels.values() for c in spec.columns)
    return list(dict.fromkeys(columns))


def _status_units(specs: Mapping[str, Mapping[str, ChannelSpec]]) -> dict[str, str]:
    states = (own[name] for own in specs.values() for name in STATES if name in own)
    return {spec.columns[0]: str(spec.unit) for spec in states}
