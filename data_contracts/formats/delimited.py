"""CSV and TSV in their dialects, read a block of lines at a time."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

import pyarrow as pa
import pyarrow.csv

from data_contracts import limits
from data_contracts.errors import ArchiveError, TruncatedError
from data_contracts.formats import headers
from data_contracts.formats.base import Column, Content, Format, ReadLog, Request, Rows
from data_contracts.formats.containers import blocks_of
from data_contracts.formats.encoding import as_utf8, detect_encoding, valid_utf8
from data_contracts.formats.header_rows import header_columns, is_jsis
from data_contracts.formats.numbers import find_decimal_mark
from data_contracts.formats.tabular import Table, read_table
from data_contracts.formats.text_layout import BLANKS, Layout, find_layout, padded, split_line
from data_contracts.formats.transposed import upright

BLOCK_BYTES = 8 * limits.MIB
_SAMPLE_LINES = 300
_SAMPLE_BYTES = 2 * limits.MIB
# Only a shortcut: a block with any other word takes the slower path, which knows them all.
_USUAL_BLANKS = [
    "",
    "NaN",
    "nan",
    "NAN",
    "NA",
    "N/A",
    "n/a",
    "null",
    "NULL",
    ".",
    "#VALUE!",
    "#N/A",
]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def _recognises(content: Content, head: bytes) -> bool:
    text = head[:4096].rstrip(b"\0").decode(detect_encoding(head), errors="replace")
    return len(_CONTROL.findall(text)) < 0.01 * len(text)


def _read(content: Content, request: Request) -> Iterator[Rows]:
    with content.open() as stream:
        blocks = upright(as_utf8(blocks_of(stream, BLOCK_BYTES)), request.log)
        yield from read_text(content.name, whole_lines(blocks), request)


_NAMES = {
    "csv": "tsv wide wide-csv openpdc powerfactory pscad",
    "long-csv": "long",
    "jsis-csv": "jsis",
    "channel-csv": "channel per-channel micro-pmu",
}
FORMAT = Format(_NAMES, _recognises, _read)


def read_text(name: str, blocks: Iterator[bytes], request: Request) -> Iterator[Rows]:
    """The rows of a table that comes as blocks of whole UTF-8 lines."""
    first = next(blocks, b"")
    lines = first[:_SAMPLE_BYTES].split(b"\n", _SAMPLE_LINES)
    if len(lines) > _SAMPLE_LINES or len(first) > _SAMPLE_BYTES:
        lines.pop()
    layout = find_layout([line.decode().rstrip("\r") for line in lines])
    skipped = sum(len(line) + 1 for line in lines[: layout.lines_before_data])
    cells = (cell for row in layout.sample for cell in row[:200])
    decimal = request.source.decimal or find_decimal_mark(cells, layout.delimiter)
    jsis = is_jsis(layout.header_rows)
    if jsis and request.log.format == "csv":
        request.log.format = "jsis-csv"
    if layout.header_rows:
        columns = header_columns(layout.header_rows)
    else:
        columns = [Column(headers.unnamed(index)) for index in range(layout.width)]
    parser = BlockParser(layout, decimal, request.log)
    table = Table(
        name,
        columns,
        sample=[[row[index] for row in layout.sample] for index in range(layout.width)],
        batches=lambda types: parser.parse_all(chain([first[skipped:]], blocks), types),
        decimal=decimal,
        has_header=bool(layout.header_rows),
        is_jsis=jsis,
    )
    return read_table(table, request)


def whole_lines(utf8: Iterator[bytes]) -> Iterator[bytes]:
    """The text in blocks that end where a line does."""
    rest = b""
    while True:
        try:
            block = next(utf8)
        except StopIteration:
            break
        except TruncatedError:
            if whole := rest[: rest.rfind(b"\n") + 1]:
                yield valid_utf8(whole)
            raise
        if b"\n" not in block[: limits.LINE_BYTES]:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        end = block.rfind(b"\n") + 1
        is_last = len(rest) + len(block) < BLOCK_BYTES // 4
        if is_last or not end:  # kept whole, so that a short file's sample has its last line
            _check_line_lengths(rest := rest + block)
            continue
        lines, rest = b"".join([rest, memoryview(block)[:end]]), block[end:]
        _check_line_lengths(lines)
        _check_line_lengths(rest)
        yield valid_utf8(lines)
    if rest := rest.rstrip(b"\x1a\0"):
        yield valid_utf8(rest)


def _check_line_lengths(block: bytes) -> None:
    position = 0
    while len(block) - position > limits.LINE_BYTES:
        position = block.rfind(b"\n", position, position + limits.LINE_BYTES + 1) + 1
        if not position:
            raise ArchiveError(f"a line is longer than the limit of {limits.LINE_BYTES:,} bytes")


class BlockParser:
    """Parses blocks with Arrow, and mends line by line only those that it refuses."""

    def __init__(self, layout: Layout, decimal: str, log: ReadLog) -> None:
        self._layout, self._decimal, self._log = layout, decimal, log
        self._delimiter = "\t" if layout.delimiter == BLANKS else layout.delimiter

    def parse_all(
        self, blocks: Iterable[bytes], types: Mapping[int, pa.DataType]
    ) -> Iterator[dict[int, pa.Array]]:
        for block in blocks:
            whole, cut_line = self._without_cut_line(block)
            if whole and not whole.isspace() and (table := self._parse(whole, types)) is not None:
                yield {index: table[str(index)].combine_chunks() for index in types}
            if cut_line:
                raise TruncatedError("it is truncated: its last line stops in the middle of a row")

    def _without_cut_line(self, block: bytes) -> tuple[bytes, bool]:
        start = block.rfind(b"\n") + 1
        last = block[start:].decode().strip()
        if not re.match(r"[\"\s]*[-+\d]|[\da-f]{8}-|,\w*,\d+,", last) or self._layout.ragged:
            return block, False  # no line, or a footer
        cells = split_line(last, self._layout.delimiter)
        if len(cells) >= self._layout.width and not self._is_cut(cells[-1], block[:start]):
            return block, False
        self._log.count("malformed_rows_dropped")
        return block[:start], True

    def _is_cut(self, last_cell: str, before: bytes) -> bool:
        """Whether the last cell of an unfinished line is shorter than any above it would allow."""
        lines = before[-limits.LINE_BYTES // 4 :].decode(errors="replace").splitlines()[1:][-200:]
        rows = [split_line(line.strip(), self._layout.delimiter) for line in lines]
        lengths = {len(row[-1].lstrip("-")) for row in rows if len(row) >= self._layout.width}
        is_word = last_cell.isalpha()
        slack = int(len(lengths) > 1)
        return len(rows) > 20 and not is_word and len(last_cell) < min(lengths, default=0) - slack

    def _parse(self, block: bytes, types: Mapping[int, pa.DataType]) -> pa.Table | None:
        as_text = dict.fromkeys(types, pa.string())
        if self._layout.delimiter != BLANKS:
            for attempt in (types, as_text):
                try:
                    table = self._arrow(block, attempt)
                except pa.ArrowInvalid as error:
                    if "conversion error" not in str(error):
                        break
                else:
                    # A stray quote makes Arrow take several lines for one.
                    if b'"' not in block or table.num_rows == block.strip().count(b"\n") + 1:
                        return table
        mended = self._mended(block)
        return self._arrow(mended, as_text) if mended else None

    def _arrow(self, block: bytes, types: Mapping[int, pa.DataType]) -> pa.Table:
        return pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(
                column_names=[str(index) for index in range(self._layout.width)],
                block_size=2 * limits.LINE_BYTES,
            ),
            pyarrow.csv.ParseOptions(delimiter=self._delimiter),
            pyarrow.csv.ConvertOptions(
                column_types={str(index): kind for index, kind in types.items()},
                include_columns=[str(index) for index in types],
                null_values=_USUAL_BLANKS,
                strings_can_be_null=True,
                decimal_point=self._decimal,
                check_utf8=False,
            ),
        )

    def _mended(self, block: bytes) -> bytes:
        """The block with only rows of the right width. In any other, cells may have shifted."""
        lines = block.decode().replace("\r", "\n").split("\n")
        # Each distinct line is judged once, as a small compressed file may repeat one by millions.
        counts = Counter(lines)
        mended = {line: self._mended_line(line) for line in counts}
        malformed = [line for line, text in mended.items() if text is None]
        self._log.count("malformed_rows_dropped", sum(counts[line] for line in malformed))
        return "".join(filter(None, map(mended.__getitem__, lines))).encode()

    def _mended_line(self, line: str) -> str | None:
        """Empty for a line without cells, and None for one of the wrong width."""
        layout = self._layout
        if line.count(layout.delimiter) == layout.width - 1 and self._is_plain(line):
            return line + "\n"
        cells = [cell.strip() for cell in split_line(line, layout.delimiter)]
        if not any(cells):
            return ""
        if any(cells[layout.width :]) or (len(cells) < layout.width and not layout.ragged):
            return None
        text = self._delimiter.join(padded(cells, layout.width))
        if '"' in text or text.count(self._delimiter) >= layout.width:
            quoted = (
                '"{}"'.format(cell.replace('"', '""')) for cell in padded(cells, layout.width)
            )
            text = self._delimiter.join(quoted)
        return text + "\n"

    def _is_plain(self, line: str) -> bool:
        return bool(line) and '"' not in line and self._layout.delimiter != BLANKS
