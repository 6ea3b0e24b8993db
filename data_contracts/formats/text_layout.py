"""Finding the table in a text file: its delimiter, header rows and first row of data."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from data_contracts import limits
from data_contracts.errors import ArchiveError
from data_contracts.formats.numbers import is_number
from data_contracts.formats.stamps.text import looks_like_stamp

# Runs of blanks. Commas come late, as they may be decimal marks.
BLANKS = " "
DELIMITERS = ("\t", ";", "|", ",", BLANKS)
_ROWS_JUDGED = 40
_COLUMNS_JUDGED = 60

Cells = list[str]


@dataclass(frozen=True)
class Layout:
    delimiter: str
    # The rows from the names down to the data. There are none in a file without a header.
    header_rows: list[Cells]
    lines_before_data: int
    width: int
    sample: list[Cells]
    # Whether the writer leaves out the empty cells at the end of a row.
    ragged: bool


def split_line(line: str, delimiter: str) -> Cells:
    if delimiter == BLANKS:
        return line.split()
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return line.split(delimiter)


def find_layout(lines: Sequence[str]) -> Layout:
    """The layout that a file's first lines show."""
    delimiter = _find_delimiter(lines)
    if max(line.count(delimiter) for line in lines) > limits.COLUMNS and delimiter != BLANKS:
        raise ArchiveError(f"it has over the limit of {limits.COLUMNS:,} columns")
    rows = [[cell.strip() for cell in split_line(line, delimiter)] for line in lines]
    first = _first_data_row(rows)
    sample = [row for row in rows[first:] if any(row)]
    usual_width = _most_common([len(row) for row in sample])
    filled = _most_common([_filled_width(row) for row in sample])
    header_rows = _header_rows(_without_wide_titles(rows[:first], usual_width), filled, delimiter)
    width = usual_width
    if header_rows:
        named = _filled_width(header_rows[0])
        if len(header_rows[0]) == filled - 1 and delimiter != ",":
            header_rows = [["", *row] for row in header_rows]  # R names no index column
        elif filled > len(header_rows[0]):
            raise ArchiveError(
                f"its rows have {filled} fields but its header names {named}; if decimal commas "
                "are mixed with commas between fields, export it again with semicolons"
            )
        width = max(usual_width, named)
    if width > limits.COLUMNS:
        raise ArchiveError(f"it has over the limit of {limits.COLUMNS:,} columns")
    ragged = delimiter != BLANKS and sum(len(row) < width for row in sample[:-1]) > len(sample) / 5
    sample = [padded(row, width) for row in sample if ragged or len(row) >= width]
    header_rows = [padded(row, width) for row in header_rows]
    return Layout(delimiter, header_rows, first, width, sample, ragged)


def padded(row: Cells, width: int) -> Cells:
    return row[:width] + [""] * (width - len(row))


def _most_common(values: Sequence[int]) -> int:
    counts = Counter(values)
    return max(counts, key=lambda value: (counts[value], value))


def _filled_width(row: Cells) -> int:
    return next((len(row) - index for index, cell in enumerate(reversed(row)) if cell), 0)


def _kind(cell: str) -> str:
    if not cell:
        return ""
    if is_number(cell):
        return "number"
    return "stamp" if looks_like_stamp(cell) else "text"


def _find_delimiter(lines: Sequence[str]) -> str:
    last_lines = [line for line in lines if re.search(r"\d", line)][-_ROWS_JUDGED:]
    for delimiter in DELIMITERS:
        rows = [split_line(line, delimiter)[:_COLUMNS_JUDGED] for line in last_lines]
        values = [sum(_kind(cell.strip()) in ("number", "stamp") for cell in row) for row in rows]
        tabular = sum(len(row) > 1 and count > 0 for row, count in zip(rows, values, strict=True))
        wordy = delimiter == BLANKS and 2 * sum(values) <= sum(map(len, rows))
        if 2 * tabular >= len(rows) > 0 and not wordy:
            return delimiter
    if any(map(is_number, last_lines)):
        return ";"  # a single column
    raise ArchiveError("it holds no rows of numbers: it is not a table, or has only a header")


def _first_data_row(rows: Sequence[Cells]) -> int:
    """The first row that has a value where the last rows have their time."""
    last_rows = [row for row in rows if any(_kind(cell) in ("number", "stamp") for cell in row)]
    last_rows = last_rows[-_ROWS_JUDGED:]
    if not last_rows:
        raise ArchiveError("it holds no rows of numbers: it is not a table, or has only a header")
    width = _most_common([len(row) for row in last_rows])
    filled = _most_common([_filled_width(row) for row in last_rows])
    kinds = [Counter(_kind(row[i]) for row in last_rows if len(row) > i) for i in range(width)]
    _, _, anchor, kind = max(
        (2 * counts[kind] >= len(last_rows), kind == "stamp", -index, kind)
        for index, counts in enumerate(kinds)
        for kind in ("stamp", "number")
        if counts[kind] or not index
    )
    for index, row in enumerate(rows):
        if len(row) > -anchor and _kind(row[-anchor]) == kind and not row[0].startswith("#"):
            is_title = _filled_width(row) < filled and _header_follows(rows, index, -anchor, filled)
            if not is_title:
                while index > 1 and _is_untimed_data(rows[index - 1], row, -anchor):
                    index -= 1
                return index
    raise ArchiveError("it holds no rows of numbers: it is not a table, or has only a header")


def _is_untimed_data(row: Cells, data: Cells, anchor: int) -> bool:
    """Whether it differs from a row of data only in its time. A header may hold whole numbers."""
    others = [cell for index, cell in enumerate(row) if index != anchor]
    is_alike = len(row) == len(data) and all(map(is_number, others))
    return is_alike and not _is_statistics(row) and any(re.search("[.,]", cell) for cell in others)


def _header_follows(rows: Sequence[Cells], index: int, anchor: int, filled: int) -> bool:
    """Whether a row of names comes before the next full row of data."""
    for row in rows[index + 1 : index + _ROWS_JUDGED]:
        if _filled_width(row) >= filled and len(row) > anchor:
            return _kind(row[anchor]) not in ("number", "stamp")
    return False


def _without_wide_titles(above: Sequence[Cells], width: int) -> Sequence[Cells]:
    """A row with more cells than the data describes the logger, if one that fits follows it."""
    wide = [index for index, row in enumerate(above) if _filled_width(row) > width]
    rest = above[wide[-1] + 1 :] if wide else above
    return rest if any(_name_count(row) == width for row in rest) else above


def _header_rows(above: Sequence[Cells], filled: int, delimiter: str) -> list[Cells]:
    """The row of names, and the rows of types, units or descriptions that follow it."""
    block: list[Cells] = []
    for row in reversed(above):
        if any(row):
            block.insert(0, row)
        elif any(_name_count(each) >= filled - 1 for each in block):
            break
    # A header may itself be written as a comment, but not if a plain one is there.
    plain = [row for row in block if not row[0].startswith("#")]
    block = plain if any(_name_count(row) >= filled for row in plain) else block
    if not block:
        return []
    counts = [_name_count(row) for row in block]
    first = next(index for index, count in enumerate(counts) if count >= max(counts) - 1)
    while first + 1 < len(block) and counts[first] < counts[first + 1] and counts[first] < 2:
        first += 1
    if counts[first] == 0 or len(block[first]) < min(filled, 2):
        return []
    names = block[first]
    if names[0] == "#" and delimiter == BLANKS:
        names = names[1:]
    names = [re.sub(r"^[#%]\s*(?=\S)", "", names[0]), *names[1:]]
    return [*_groups_above(block[:first], names), names, *block[first + 1 :]]


def _groups_above(above: Sequence[Cells], names: Cells) -> list[Cells]:
    """The row of merged cells, if there is one, that tells apart names which repeat."""
    if not above or len(above[-1]) > len(names):
        return []
    cells = padded(above[-1], len(names))
    groups = list(accumulate(cells, _or_left))
    return [groups] if len(set(names)) < len(set(zip(groups, names, strict=True))) else []


def _or_left(left: str, cell: str) -> str:
    return cell or left


def _name_count(row: Cells) -> int:
    """How many cells could be names. A row of statistics has none."""
    return 0 if _is_statistics(row) else sum(map(bool, row))


def _is_statistics(row: Cells) -> bool:
    return bool(re.fullmatch(r"(average|mean|max(imum)?|min(imum)?)\W*", row[0], re.IGNORECASE))
