"""Tables saved on their side, with a row for each channel and a column for each moment."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import chain, pairwise, zip_longest

from data_contracts import limits
from data_contracts.errors import ArchiveError
from data_contracts.formats.base import ReadLog
from data_contracts.formats.encoding import valid_utf8
from data_contracts.formats.numbers import is_number
from data_contracts.formats.stamps.columns import is_time_name
from data_contracts.formats.stamps.text import looks_like_stamp
from data_contracts.formats.text_layout import BLANKS, DELIMITERS, Cells, split_line

_LINES_JUDGED = 60
_BYTES_JUDGED = 1500
_CELLS_JUDGED = 20
# A row starts with up to this many cells of element, name, type and unit.
_LABELS = 4
_FEWEST_MOMENTS = 8


def upright(blocks: Iterator[bytes], log: ReadLog) -> Iterator[bytes]:
    """Blocks of UTF-8 as they are, or if their table lies on its side, that table turned."""
    first = next(blocks, b"")
    starts = _line_starts(first if b"\n" in first else first.replace(b"\r", b"\n"))
    delimiter = next((each for each in DELIMITERS if _lies_on_its_side(starts, each)), None)
    if delimiter is None:
        yield first
        yield from blocks
        return
    content = bytearray()
    for block in chain([first], blocks):
        content += block
        if len(content) > limits.TRANSPOSED_BYTES:
            raise ArchiveError(
                "it has a row for each channel, and is over the limit of "
                f"{limits.TRANSPOSED_BYTES // limits.MIB} MiB for such a table; "
                "save it with a column for each channel"
            )
    log.count("transposed_tables_turned")
    yield _turned(valid_utf8(bytes(content)).decode().rstrip("\x1a\0"), delimiter, log)


def _line_starts(block: bytes) -> list[str]:
    starts: list[bytes] = []
    position = 0
    while position < len(block) and len(starts) < _LINES_JUDGED:
        end = block.find(b"\n", position) + 1 or len(block)
        starts.append(block[position : min(end, position + _BYTES_JUDGED)])
        position = end
    return [start.decode(errors="replace").strip("\r\n") for start in starts]


def _is_value(cell: str) -> bool:
    return is_number(cell) or looks_like_stamp(cell)


def _lies_on_its_side(lines: Sequence[str], delimiter: str) -> bool:
    """Whether every long row starts with a label, and one of them runs through time."""
    rows = []
    for line in reversed(lines):
        row = [cell.strip() for cell in split_line(line, delimiter)[:_CELLS_JUDGED]]
        if sum(map(bool, row)) > _FEWEST_MOMENTS:
            if _is_value(row[0]):
                return False
            rows.append(row)
    return len(rows) > 1 and any(map(_runs_through_time, rows))


def _runs_through_time(row: Cells) -> bool:
    labels, cells = row[:_LABELS], row[_LABELS:-1]
    if all(looks_like_stamp(cell) and not is_number(cell) for cell in cells):
        return True
    try:
        values = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    steps = {b - a for a, b in pairwise(values)}
    # A row with no label may also be a count of the columns.
    is_named = any(map(is_time_name, labels)) or (not row[0] and steps != {1})
    is_even = len(values) > _FEWEST_MOMENTS and 0 < max(steps) < min(1.001 * min(steps), 1)
    return is_even or (is_named and min(steps) >= 0 < max(steps))


def _turned(text: str, delimiter: str, log: ReadLog) -> bytes:
    rows = [split_line(line, delimiter) for line in re.split(r"[\r\n]+", text)]
    rows = [row for row in rows if sum(bool(cell.strip()) for cell in row[:1000]) > _LABELS]
    width = max(map(len, rows))
    if len(rows) > limits.COLUMNS or len(rows) * width > limits.TRANSPOSED_BYTES:
        raise ArchiveError(f"it has over the limit of {limits.COLUMNS:,} channels, or ragged rows")
    if len(rows[-1]) < min(map(len, rows[:-1]), default=0) and not text.endswith(("\n", "\r")):
        rows[-1].pop()
        log.damage = "it is truncated: its last channel stops early"
    output = io.StringIO()
    writer = csv.writer(
        output, delimiter="\t" if delimiter == BLANKS else delimiter, lineterminator="\n"
    )
    writer.writerows(zip_longest(*rows, fillvalue=""))
    return output.getvalue().encode()
