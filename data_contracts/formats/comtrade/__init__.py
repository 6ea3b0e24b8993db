"""COMTRADE records: a .cfg with its .dat, or one .cff; ASCII, binary or float."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from data_contracts import limits
from data_contracts.errors import ArchiveError, TruncatedError
from data_contracts.formats.base import Content, Format, Request, Rows
from data_contracts.formats.comtrade.configuration import (
    CHANNEL_COUNTS,
    Configuration,
    parse_configuration,
)
from data_contracts.formats.comtrade.timeline import STAMP_WRAP, Timeline
from data_contracts.formats.containers import blocks_of, head_of
from data_contracts.formats.delimited import BLOCK_BYTES, BlockParser, whole_lines
from data_contracts.formats.encoding import as_utf8, decode
from data_contracts.formats.numbers import to_floats
from data_contracts.formats.text_layout import Layout
from pcsindy_core.signals import FloatArray

_SECTION = re.compile(rb"--- *file type: *(\w+)[^\n:]*(?:: *(\d+))? *---[ \r]*\n", re.IGNORECASE)
_BINARY_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
_ASCII_MISSING = 99999

Places = Mapping[str, int | range]


@dataclass(frozen=True)
class _Samples:
    numbers: FloatArray
    stamps: FloatArray
    raw: dict[str, FloatArray]


def _recognises(content: Content, head: bytes) -> bool:
    lines = decode(head[:4096]).splitlines()
    is_configuration = len(lines) > 1 and CHANNEL_COUNTS.match(lines[1])
    return bool(is_configuration or _SECTION.search(head[:100]))


def _refusal(content: Content, head: bytes) -> str | None:
    """For a .dat that starts as COMTRADE data do: with samples numbered 1, 2."""
    is_ascii = re.match(rb"\s*([01]) *,.*\n\s*([12]) *,", head)
    if content.name.lower().endswith(".dat") and (is_ascii or head[1:4] == b"\0\0\0"):
        return "these COMTRADE data cannot be read without their .cfg file beside them"
    return None


def _read(content: Content, request: Request) -> Iterator[Rows]:
    text, data, skip = _parts(content)
    configuration, log = parse_configuration(text), request.log
    log.holds_waveforms = configuration.holds_waveforms
    log.nominal_frequency_hz = configuration.line_frequency_hz or None
    columns = configuration.columns()
    chosen = request.select(list(columns))
    places = {label: columns[column] for label, column in chosen.items()}
    timeline, count = Timeline(configuration, request), 0
    with data.open() as stream:
        stream.seek(skip)
        read = _ascii if configuration.file_type == "ASCII" else _binary
        for samples in read(blocks_of(stream, BLOCK_BYTES), configuration, places, request):
            stamps_ns, rates_hz = timeline.place(samples.numbers, samples.stamps)
            count += len(stamps_ns)
            values = _scaled(samples, configuration, places)
            yield from _by_rate(Rows(stamps_ns, values, chosen), rates_hz)
    declared = configuration.rates[-1][1]
    log.count("samples_beyond_the_declared_count_read", max(count - declared, 0))
    if count < declared or not count:
        raise TruncatedError(f"it is truncated: it has {count:,} of its {declared:,} samples")


FORMAT = Format({"comtrade": "cff"}, _recognises, _read, _refusal, needs_companions=True)


def _parts(content: Content) -> tuple[str, Content, int]:
    """The configuration's text, the content that has the data, and where they start in it."""
    head = head_of(content, limits.CONFIGURATION_BYTES)
    sections = _SECTION.finditer(head)
    first = next(sections, None)
    if first is None:
        if not content.companions:
            raise ArchiveError("this COMTRADE configuration has no .dat file beside it")
        return decode(head), content.companions[0], 0
    for section in sections:
        if section[1].upper() == b"DAT":
            return (
                decode(head[first.end() : section.start()].partition(b"\n---")[0]),
                content,
                section.end(),
            )
    raise ArchiveError("it is truncated: this COMTRADE file has no DAT section")


def _binary(
    blocks: Iterator[bytes], configuration: Configuration, places: Places, request: Request
) -> Iterator[_Samples]:
    layout = np.dtype(
        [
            ("number", "<u4"),
            ("stamp", "<u4"),
            ("analogs", _BINARY_TYPES[configuration.file_type], (len(configuration.analogs),)),
            ("digitals", "<u2", (-(-len(configuration.digitals) // 16),)),
        ]
    )
    rest = b""
    for block in blocks:
        block = rest + block
        records = np.frombuffer(block, layout, len(block) // layout.itemsize)
        rest = block[records.nbytes :]
        records = records[records["number"] != 0x1A1A1A1A]
        if not len(records):
            continue
        steps = np.diff(records["number"].astype(np.int64))
        if len(steps) and ((steps < 0) | (steps > 100_000)).mean() > 0.1:
            raise ArchiveError(
                "its samples are not numbered in order, so the data do not match the channels "
                "and file type in the configuration"
            )
        stamps = np.where(records["stamp"] == STAMP_WRAP - 1, np.nan, records["stamp"])
        raw = {label: _binary_column(records, place) for label, place in places.items()}
        yield _Samples(records["number"].astype(float), stamps, raw)
    if rest.strip(b"\x1a\0\r\n"):
        raise TruncatedError("it is truncated: its last sample is cut short")


def _binary_column(records: np.ndarray, place: int | range) -> FloatArray:
    if isinstance(place, range):
        word = records["digitals"][:, place.start // 16].astype(np.int64)
        return ((word >> place.start % 16) & ((1 << len(place)) - 1)).astype(float)
    raw = records["analogs"][:, place]
    with np.errstate(invalid="ignore"):  # signalling NaNs
        missing = np.abs(raw) > 3e38 if raw.dtype.kind == "f" else raw == np.iinfo(raw.dtype).min
        return np.where(missing, np.nan, raw.astype(np.float64))


def _ascii(
    blocks: Iterator[bytes], configuration: Configuration, places: Places, request: Request
) -> Iterator[_Samples]:
    first_digital = 2 + len(configuration.analogs)
    width = first_digital + len(configuration.digitals)
    fields = {
        label: [first_digital + bit for bit in place] if isinstance(place, range) else [2 + place]
        for label, place in places.items()
    }
    types = dict.fromkeys([0, 1, *(i for each in fields.values() for i in each)], pa.float64())
    parser = BlockParser(Layout(",", [], 0, width, [], ragged=False), ".", request.log)
    for batch in parser.parse_all(whole_lines(as_utf8(blocks)), types):
        cells = {
            i: to_floats(each, ".", f"field {i + 1}", request.log) for i, each in batch.items()
        }
        raw = {}
        for label, place in places.items():
            values = cells[fields[label][0]]
            if isinstance(place, range):
                values = np.sum([cells[i] * 2**bit for bit, i in enumerate(fields[label])], axis=0)
            elif configuration.analogs[place].maximum <= _ASCII_MISSING:
                values = np.where(values == _ASCII_MISSING, np.nan, values)
            raw[label] = values
        yield _Samples(cells[0], cells[1], raw)
    if request.log.repairs["malformed_rows_dropped"] >= max(configuration.rates[-1][1], 1):
        raise ArchiveError(f"its data do not have the {width} fields that the configuration lists")


def _scaled(
    samples: _Samples, configuration: Configuration, places: Places
) -> dict[str, FloatArray]:
    values = dict(samples.raw)
    for label, place in places.items():
        if isinstance(place, int):
            analog = configuration.analogs[place]
            values[label] = values[label] * analog.multiplier + analog.adder
    return values


def _by_rate(rows: Rows, rates_hz: FloatArray) -> Iterator[Rows]:
    edges = np.flatnonzero(np.diff(rates_hz, prepend=-1, append=-1))
    for first, end in pairwise(edges):
        rate_hz = float(rates_hz[first])
        declared_hz = rate_hz if rate_hz and rate_hz % 1 == 0 else None
        yield replace(rows.take(slice(first, end)), declared_rate_hz=declared_hz)
