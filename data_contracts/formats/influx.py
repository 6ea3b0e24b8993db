"""InfluxDB's annotated CSV: a series of tables, each of which may have a header of its own."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from data_contracts import limits
from data_contracts.channels import CHANNELS
from data_contracts.errors import ArchiveError, TruncatedError
from data_contracts.formats.base import Column, Content, Format, ReadLog, Request, Rows
from data_contracts.formats.containers import blocks_of
from data_contracts.formats.delimited import BLOCK_BYTES, BlockParser, whole_lines
from data_contracts.formats.encoding import as_utf8, decode
from data_contracts.formats.numbers import find_decimal_mark
from data_contracts.formats.tabular import Table, read_table
from data_contracts.formats.text_layout import Layout, padded, split_line

# Any annotations, then the row of names of a table of results or of an error. A spreadsheet may
# have changed the commas.
_HEADER = re.compile(
    rb'^(?:"?#(?:group|datatype|default).*\n){0,3}'
    rb'(?:(?!#).*[,;\t])?"?(?:_time"?(?:[,;\t].*)?|error"?[,;\t]"?reference"?[,;\t]*)\r?\n',
    re.MULTILINE,
)
# `_start` and `_stop` are the query's range.
_NOT_TAGS = ("", "result", "table", "_start", "_stop", "_time", "_value", "_field", "_measurement")
_NUMERIC = ("double", "long", "unsignedLong", "boolean")
# All tables are given this shape. A signal is named by as many of its keys as tell it apart.
_COLUMNS = ("_time", "_field", "tags", "_measurement", "_value")
_KEYS = (1, 2, 3)
_UNITS = [unit for channel in CHANNELS.values() for unit in channel.accepted_units]


@dataclass(frozen=True)
class _Header:
    delimiter: str
    names: list[str]
    annotations: Mapping[str, list[str]]

    def annotation(self, kind: str) -> list[str]:
        return ["", *padded(self.annotations.get(kind, []), len(self.names))[1:]]

    @property
    def pivoted_fields(self) -> list[str]:
        """The fields of a table that has a column for each."""
        kinds = zip(self.names, self.annotation("#datatype"), strict=True)
        found = [name for name, kind in kinds if kind in _NUMERIC and name not in _NOT_TAGS]
        return [] if "_value" in self.names else found


def _header(match: re.Match[bytes]) -> _Header:
    lines = match[0].decode().removesuffix("\n").split("\n")
    delimiter = max(",;\t", key=lines[-1].count)
    *above, names = (split_line(line.rstrip("\r"), delimiter) for line in lines)
    if len(names) > limits.COLUMNS:
        raise ArchiveError(f"it has over the limit of {limits.COLUMNS:,} columns")
    return _Header(delimiter, names, {row[0]: row for row in above})


def _recognises(content: Content, head: bytes) -> bool:
    if not (match := next(_headers_in(decode(head[: 1 << 14]).encode()), None)):
        return False
    header = _header(match)
    is_long = "_value" in header.names and not {"_field", "_measurement"}.isdisjoint(header.names)
    return is_long or ("table" in header.names and bool(header.pivoted_fields))


def _read(content: Content, request: Request) -> Iterator[Rows]:
    with content.open() as stream:
        blocks = whole_lines(as_utf8(blocks_of(stream, BLOCK_BYTES)))
        batches = (
            batch
            for header, lines in _tables(blocks)
            for batch in _as_long(header, lines, request.log)
        )
        first = next(batches, None)
        if first is None:
            raise ArchiveError("it holds no rows")

        def every_batch(types: object) -> Iterator[dict[int, pa.Array]]:
            yield first
            yield from batches

        sample = [cells[:200].fill_null("").to_pylist() for cells in first.values()]
        columns = [Column(name) for name in _COLUMNS]
        decimal = request.source.decimal or find_decimal_mark(sample[-1], ";")
        table = Table(content.name, columns, sample, every_batch, decimal, keys=_KEYS)
        yield from read_table(table, request)


FORMAT = Format({"influx-csv": "influx influxdb annotated-csv"}, _recognises, _read)


def _tables(blocks: Iterator[bytes]) -> Iterator[tuple[_Header, bytes]]:
    """Runs of whole lines, each with the header that they stand under."""
    header, rest = None, b""
    for block in blocks:
        block, rest = rest + block, b""
        if annotations := re.search(rb'(?m)(^"?#.*\n){1,3}\Z', block[-limits.LINE_BYTES // 16 :]):
            block, rest = block[: -len(annotations[0])], annotations[0]
        position = 0
        for match in _headers_in(block):
            if header:
                yield header, block[position : match.start()]
            header, position = _header(match), match.end()
            if "_time" not in header.names:
                cause = block[position:].partition(b"\n")[0][:200].strip(b", \r")
                raise TruncatedError(f"its query failed ({cause.decode(errors='replace')})")
        if header:
            yield header, block[position:]


def _headers_in(block: bytes) -> Iterator[re.Match[bytes]]:
    """Trying the pattern on every line would take longer than parsing them."""
    end = 0
    for word in re.finditer(rb"_time|reference", block):
        start = word.start()
        for _ in range(4):
            start = block.rfind(b"\n", 0, max(start, 0))
        line_end = block.find(b"\n", word.end()) + 1
        if line_end > end and (match := _HEADER.search(block, max(start + 1, end), line_end)):
            end = match.end()
            yield match


def _as_long(header: _Header, lines: bytes, log: ReadLog) -> Iterator[dict[int, pa.Array]]:
    names, fields = header.names, header.pivoted_fields
    tags = sorted(name for name in names if name not in (*_NOT_TAGS, *fields))
    read = [i for i, name in enumerate(names) if name in (*_COLUMNS, *tags, *fields)]
    parser = BlockParser(Layout(header.delimiter, [], 0, len(names), [], ragged=False), ".", log)
    defaults = header.annotation("#default")
    for batch in parser.parse_all([lines], dict.fromkeys(read, pa.string())):
        cells = {names[i]: batch[i].fill_null(defaults[i]) for i in read}
        blank = pa.repeat("", len(cells["_time"]))
        joined = pc.binary_join_element_wise(*(cells[tag] for tag in tags), ".") if tags else blank
        for field in fields or ["_value"] * ("_value" in cells):
            named = pa.repeat(field, len(blank)) if fields else cells.get("_field", blank)
            keys = _keys(named, joined, cells.get("_measurement", blank))
            yield dict(enumerate((cells["_time"], *keys, cells[field])))


def _keys(field: pa.Array, tags: pa.Array, measurement: pa.Array) -> list[pa.Array]:
    """A lone field called "value" says nothing, and its measurement may be named after its unit."""
    is_lone = pc.equal(field, "value")
    is_unit = pc.and_(is_lone, pc.is_in(measurement, pa.array(_UNITS)))
    with_unit = pc.binary_join_element_wise(tags, " [", measurement, "]", "")
    others = (pc.if_else(is_unit, "", each) for each in (tags, measurement))
    return [pc.if_else(is_unit, with_unit, pc.if_else(is_lone, "", field)), *others]
