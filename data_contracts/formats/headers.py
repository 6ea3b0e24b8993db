"""What header rows and a file's own name say about its columns."""

import re
from collections.abc import Sequence
from dataclasses import replace

from data_contracts.channels import standard_unit
from data_contracts.formats.base import Column, distinct_columns
from data_contracts.formats.grouping import base_name

_JSIS_CHANNELS = {
    "VPM": "voltage_magnitude",
    "VPA": "voltage_angle",
    "IPM": "current_magnitude",
    "IPA": "current_angle",
    "F": "frequency",
    "P": "active_power",
}
_BRACKETED = re.compile(r"(.*\S)\s*[\[(]([^\[\]()]*)[\])]")
_POINT_ID = re.compile(r"\[(\d+)\]\s*(\S.*)")
_DATE_TOKEN = re.compile(
    r"[_ .-]?(?<!\d)(?:(?:19|20)\d\d-?\d\d-?\d\d(?:[T_ -]?\d{2,6}Z?)?|\d{10,})"
)


def is_jsis(header_rows: Sequence[Sequence[str]]) -> bool:
    """Whether the second of four header rows holds JSIS signal types."""
    if len(header_rows) < 3:
        return False
    types = [cell.upper() for cell in header_rows[1]]
    return types[0] == "TYPE" or any(kind in _JSIS_CHANNELS for kind in types[1:])


def header_columns(header_rows: Sequence[Sequence[str]]) -> list[Column]:
    """Columns from a row of names and any rows of types and units below it."""
    jsis = is_jsis(header_rows)
    below = header_rows[2:3] if jsis else header_rows[1:]
    columns = []
    for index, name in enumerate(header_rows[0]):
        column = named_column(name or unnamed(index))
        units = [standard_unit(row[index].strip("[]()")) for row in below]
        channel = _JSIS_CHANNELS.get(header_rows[1][index].upper()) if jsis else None
        unit = next(filter(None, units), column.unit)
        columns.append(replace(column, unit=unit, channel=channel))
    return distinct_columns(columns)


def unnamed(index: int) -> str:
    return f"column {index + 1}"


def named_column(name: str) -> Column:
    """`P [MW]` declares a unit and answers to `P`; `[12] TAG` answers to `TAG`."""
    unit, aliases = None, []
    if (match := _BRACKETED.fullmatch(name)) and (unit := standard_unit(match[2])):
        aliases.append(match[1])
    if match := _POINT_ID.fullmatch(name):
        aliases.append(match[2])
    return Column(name, unit, tuple(aliases))


def column_of_file(path: str) -> Column:
    """The one channel of a file is named after it, without dates, and by any tail of that name."""
    file_name = base_name(path)
    stem = re.sub(r"\.(csv|tsv|txt|dat|parquet)$", "", file_name, flags=re.IGNORECASE)
    name = _DATE_TOKEN.sub("", stem).strip("_ .-") or stem
    tails = [name[match.end() :] for match in re.finditer(r"[_ .-]", name)]
    folder = base_name(path[: -len(file_name) - 1])
    in_folder = [f"{folder}/{each}" for each in (name, *tails)]
    return Column(name, None, (stem, file_name, *tails, *in_folder))


def with_partitions(column: Column, path: str) -> Column:
    """In a folder `pmu=north`, the column `f` also answers to `north.f`."""
    values = re.findall(r"[/\\][^/\\=]+=([^/\\]+)(?=[/\\])", path)
    aliases = [f"{value}.{column.name}" for value in values]
    if column.name.lower() == "value":
        aliases += values
    return replace(column, aliases=(*column.aliases, *aliases))
