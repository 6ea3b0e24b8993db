"""Cells that carry their unit, as a dashboard formats them: 49.95 Hz, or 1.2 kW beside 800 W."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_contracts.channels import standard_unit
from data_contracts.errors import ArchiveError
from data_contracts.formats.base import Column
from pcsindy_core.signals import FloatArray

_PREFIXES = {"": 1.0, "μ": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6, "G": 1e9}
# Each unit, with the plain unit of its quantity and its size in that.
_SIZES = {
    **{
        prefix + plain: (plain, size)
        for plain in ("W", "var", "V", "A", "Hz", "Hz/s")
        for prefix, size in _PREFIXES.items()
    },
    **{plain: (plain, 1.0) for plain in ("pu", "rad", "deg", "rad/s", "rad/s^2", "pu/s")},
    "%": ("pu", 0.01),
}
# A cell's unit is known by its place here. The first is that of a bare number.
_UNITS = ["", *_SIZES]
_NUMBER_AND_UNIT = r"^(?P<number>.*?\d[.,]?)\s*(?P<unit>[^\d\s.,][^\d]{0,20}2?)$"


def _known(text: str) -> str | None:
    text = re.sub(r"(?i)var$", "var", text.strip(" \"'"))
    return text if text in _SIZES else standard_unit(text)


def without_unit(cell: str) -> str:
    match = re.match(_NUMBER_AND_UNIT, cell) if len(cell) < 60 else None
    return match["number"] if match and _known(match["unit"]) else cell


def split_units(cells: pa.Array) -> tuple[pa.Array, FloatArray | None]:
    """The texts without their units, and a code for each one's unit; None if none has a unit."""
    plain = pc.utf8_trim_whitespace(pc.utf8_normalize(cells, "NFKC"))
    numbers, units = pc.extract_regex(plain, _NUMBER_AND_UNIT).flatten()
    encoded = units.fill_null("").dictionary_encode()
    known = [_UNITS.index(_known(text) or "") for text in encoded.dictionary.to_pylist()]
    if not any(known):
        return cells, None
    codes = np.array(known, float)[encoded.indices.to_numpy()]
    return pc.if_else(pa.array(codes > 0), numbers, cells), codes


def in_one_unit(
    values: FloatArray, codes: FloatArray | None, column: Column, strict: bool
) -> tuple[FloatArray, Column]:
    """The values in the plain unit of their quantity, and the column as it then is.

    A bare number is in the header's unit, or else in the one unit of the other cells. Where that
    leaves doubt, it raises ArchiveError if `strict`, and gives no values otherwise.
    """
    if codes is None or not codes.any():
        return values, column
    units = [_UNITS[int(code)] for code in np.unique(codes) if code]
    plain = _SIZES[units[0]][0]
    header = column.unit if _SIZES.get(column.unit or "", "_")[0] == plain else None
    bare = header or (units[0] if len(units) == 1 else None)
    fault = None
    if other := next((unit for unit in units if _SIZES[unit][0] != plain), None):
        fault = f"mixes cells in {units[0]} with cells in {other}"
    elif bare is None and np.nan_to_num(values[codes == 0]).any():
        fault = f"has numbers with no unit beside cells in {' and '.join(units)}"
    if fault and strict:
        raise ArchiveError(f"column {column.name!r} {fault}; export it unformatted")
    if fault:
        return np.full(len(values), np.nan), replace(column, unit=plain)
    sizes = np.array([_SIZES[unit or bare or plain][1] for unit in _UNITS])
    return values * sizes[codes.astype(int)], replace(column, unit=plain, has_units_in_cells=True)
