"""One column from the cells above it: its element, quantity, type and unit, in any order."""

import re
from collections.abc import Sequence
from dataclasses import replace

from data_contracts.channels import standard_unit
from data_contracts.formats.base import Column, distinct_columns
from data_contracts.formats.headers import named_column, unnamed
from data_contracts.formats.stamps.columns import is_time_name

Row = Sequence[str]

_JSIS_CHANNELS = {
    "VPM": "voltage_magnitude",
    "VPA": "voltage_angle",
    "IPM": "current_magnitude",
    "IPA": "current_angle",
    "F": "frequency",
    "P": "active_power",
}
_TYPE_CHANNELS = _JSIS_CHANNELS | {
    "VM": "voltage_magnitude",
    "IM": "current_magnitude",
    "DF": "rocof",
    "Q": "reactive_power",
}
# These mean an angle only beside VM or IM. Elsewhere they are phase A.
_ANGLE_TYPES = {"VA": ("VM", "voltage_angle"), "IA": ("IM", "current_angle")}
_OTHER_UNIT = re.compile(
    r"(?i)[mµun]?s|(milli|micro)?sec(ond)?s?|min|h|utc|units?|[-%1]|°?[cf]|[km]?(wh|va)|rpm|ohm"
)


def is_jsis(header_rows: Sequence[Row]) -> bool:
    """Whether the second of four header rows holds JSIS signal types."""
    if len(header_rows) < 3:
        return False
    types = [cell.upper() for cell in header_rows[1]]
    return types[0] == "TYPE" or any(kind in _JSIS_CHANNELS for kind in types[1:])


def header_columns(header_rows: Sequence[Row]) -> list[Column]:
    """A column is named by its top cell, joined with those below if that does not say enough."""
    tops = [name or unnamed(index) for index, name in enumerate(header_rows[0])]
    by_top = distinct_columns([named_column(name) for name in tops])
    if len(header_rows) == 1:
        return by_top
    unit_rows = [row for row in header_rows[1:] if _holds_units(row)]
    # On top, a row of lone letters names elements or phases: A and V are no units there.
    if _holds_units([cell for cell in header_rows[0] if len(cell) > 1]):
        unit_rows.insert(0, header_rows[0])
    word_rows = [row for row in header_rows if row not in unit_rows] or [header_rows[0]]
    naming_rows = _naming_rows(word_rows)
    channels = _channels(word_rows[1:], is_jsis(header_rows)) or [None] * len(tops)
    columns = []
    for index, top in enumerate(by_top):
        cells = [row[index] for row in word_rows if row[index]]
        column = _joined([row[index] for row in naming_rows if row[index]] or cells[:1])
        column = column or named_column(unnamed(index))
        units = [
            *(_bare_unit(row[index]) for row in unit_rows if len(row[index]) > 1),
            *(named_column(cell).unit for cell in cells),
            *(_bare_unit(row[index]) for row in unit_rows),
            *(_bare_unit(cell) for cell in cells[1:] if len(cell) > 1),
        ]
        others = [row[index] for row in header_rows if row not in naming_rows and row[index]]
        aliases = (*column.aliases, top.name, *top.aliases, *cells[1:], ".".join(cells[:2]))
        columns.append(
            Column(
                column.name,
                next(filter(None, units), None),
                tuple(each for each in dict.fromkeys(aliases) if each not in ("", column.name)),
                channels[index],
                description=" ".join(others),
            )
        )
    return distinct_columns(_told_apart_by_unit(columns))


def _bare_unit(cell: str) -> str | None:
    return standard_unit(re.sub(r"^in\s+", "", cell.strip("[]()")))


def _holds_units(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    known = [cell for cell in cells if _bare_unit(cell)]
    others = [c for c in cells if c not in known and _OTHER_UNIT.fullmatch(c.strip("[]()"))]
    is_phases = {"A", "B", "C"} <= set(cells)
    return bool(known) and not is_phases and 2 * (len(known) + len(others)) > len(cells)


def _naming_rows(word_rows: Sequence[Row]) -> list[Row]:
    """The top row, and each below that tells columns apart or says what the top leaves out."""
    chosen = [word_rows[0]]
    for row in word_rows[1:]:
        names = list(zip(*chosen, strict=True))
        tells_apart = len(set(zip(names, row, strict=True))) > len(set(names))
        if tells_apart or (_names_quantities(row) and not any(map(_names_quantities, chosen))):
            chosen.append(row)
    return chosen


def _names_quantities(row: Row) -> bool:
    """Whether it has the time or units in it, as the row below a row of elements does."""
    return sum(map(bool, row)) > 1 and any(
        is_time_name(cell) or named_column(cell).unit for cell in row
    )


def _joined(cells: Sequence[str]) -> Column | None:
    cells = list(dict.fromkeys(cells))
    if time := next(filter(is_time_name, cells), None):
        cells = [time]
    if len(cells) < 2:
        return named_column(cells[0]) if cells else None
    parts = [named_column(cell) for cell in cells]
    bare = [part.aliases[0] if part.unit else part.name for part in parts]
    return Column(".".join(bare), aliases=(".".join(cells), *bare))


def _channels(rows: Sequence[Row], is_jsis: bool) -> list[str | None]:
    """What a row of signal types says of each column. Empty, if there is no such row."""
    for position, row in enumerate(rows):
        types = [cell.upper() for cell in row]
        known = _TYPE_CHANNELS | {
            kind: channel for kind, (beside, channel) in _ANGLE_TYPES.items() if beside in types
        }
        if (is_jsis and not position) or 2 * sum(kind in known for kind in types) > len(types):
            return [known.get(kind) for kind in types]
    return []


def _told_apart_by_unit(columns: Sequence[Column]) -> list[Column]:
    units: dict[str, set[str | None]] = {}
    for column in columns:
        units.setdefault(column.name, set()).add(column.unit)
    return [
        replace(column, name=f"{column.name} [{column.unit}]")
        if column.unit and len(units[column.name]) > 1
        else column
        for column in columns
    ]
