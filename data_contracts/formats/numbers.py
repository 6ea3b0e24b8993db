"""Numbers as people and locales write them."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_contracts.errors import ArchiveError
from data_contracts.formats.base import ReadLog
from data_contracts.formats.cell_units import split_units, without_unit
from pcsindy_core.signals import FloatArray

_SPACES = " \t\u00a0\u202f\u2009"
_GROUPING = "' \u00a0\u202f\u2009\u2019"
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
# Words hold no digit, except in the spellings of old C libraries.
_WORD = r"^(?:\D*|[+-]?1[.,]#\w+|#DIV/0!)$"
# As spreadsheets may write negative numbers: (1.5) or 1.5-.
_ACCOUNTING_NEGATIVE = r"^(?:\((\d[\d.,]*)\)|(\d[\d.,]*)-)$"
_TRUTH = {"true": "1", "false": "0", "wahr": "1", "falsch": "0"}
_IN_SERVICE = {
    **dict.fromkeys(("on", "closed", "close", "online", "running", "run", "yes", "in service"), 1),
    **dict.fromkeys(("off", "open", "opened", "offline", "stopped", "stop", "no", "tripped"), 0),
    "out of service": 0,
}
_MISSING = r"(?i)^\W*(n/?a|nan|null|none|bad|no data)\W*$"


def _pattern(decimal: str) -> str:
    groups = re.escape("." if decimal == "," else ",") + _GROUPING
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+)"
    mark = re.escape(decimal)
    return rf"^[+-]?(?:{whole}(?:{mark}\d*)?|{mark}\d+){_EXPONENT}$"


_NUMBER = {decimal: re.compile(_pattern(decimal), re.ASCII) for decimal in ".,"}


def _tidy(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).strip(_SPACES + "\"'=").replace("−", "-")
    return re.sub(_ACCOUNTING_NEGATIVE, r"-\1\2", cell)


def is_number(cell: str) -> bool:
    cell = _tidy(cell)
    return any(pattern.match(cell) for pattern in _NUMBER.values())


def is_quantity(cell: str) -> bool:
    """Whether it is a number, with or without a unit."""
    return is_number(without_unit(_tidy(cell)))


def find_decimal_mark(cells: Iterable[str], delimiter: str) -> str:
    """The decimal mark that the cells prove. Raises ArchiveError if 1,234 could be either."""
    votes, either = {".": 0, ",": 0}, {".": "", ",": ""}
    for cell in map(_tidy, cells):
        if "." in cell or "," in cell:
            cell = without_unit(cell)
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.match(cell)]
            if len(fits) == 1:
                votes[fits[0]] += 1
            elif fits:
                either["," if "," in cell else "."] = cell
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    if not either[","]:
        return "."
    if delimiter == ";" and not either["."]:
        return ","
    raise ArchiveError(
        f"in {either[',']!r} the comma could mark decimals or thousands; "
        "set the source's decimal to ',' or '.'"
    )


def plain_numbers(cells: pa.Array, decimal: str) -> pa.Array:
    """Text that a cast to a number accepts, and null for any cell that is not a number."""
    if not pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        cells = pc.replace_substring(pc.utf8_normalize(cells, "NFKC"), "−", "-")
    cells = pc.utf8_trim(cells, _SPACES + "\"'=")
    cells = pc.replace_substring_regex(cells, _ACCOUNTING_NEGATIVE, r"-\1\2")
    numbers = pc.if_else(pc.match_substring_regex(cells, _pattern(decimal)), cells, None)
    other_mark = "," if decimal == "." else "."
    numbers = pc.replace_substring_regex(numbers, f"[{other_mark}{_GROUPING}]|^\\+", "")
    return pc.replace_substring_regex(pc.replace_substring(numbers, ",", "."), "[dD]", "e")


def to_floats(cells: pa.Array, decimal: str, name: str, log: ReadLog | None) -> FloatArray:
    """Any column as floats, with NaN for all that is missing, a word, or infinite.

    With a `log`, garbled cells are counted, and a column that has many is refused.
    """
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if is_text(cells.type):
        cells = _parse_text(cells.cast(pa.string()), decimal, name, log)
    values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    infinite = np.isinf(values)
    return np.where(infinite, np.nan, values) if infinite.any() else values


def without_units(cells: pa.Array) -> tuple[pa.Array, FloatArray | None]:
    """As `split_units`, for a column of any type."""
    if not is_text(cells.type):
        return cells, None
    cells = cells.cast(pa.string())
    has_words = pc.any(pc.match_substring_regex(cells, r"\d.*[^\d\s.,eE+-]")).as_py()
    return split_units(cells) if has_words else (cells, None)


def to_status_words(cells: pa.Array, unit: str, name: str, log: ReadLog) -> FloatArray:
    """STAT words, which text gives in decimal or in hexadecimal."""
    if not is_text(cells.type):
        return to_floats(cells, ".", name, log)
    encoded = pc.utf8_trim_whitespace(cells.fill_null("")).dictionary_encode()
    words = encoded.dictionary.to_pylist()
    shows_hex = re.compile(r"0[0-9a-f]{3}|(?=.*[a-f])[0-9a-f]{4}", re.IGNORECASE).fullmatch
    is_hex = unit == "hex" or any(map(shows_hex, words))
    numbers = to_floats(encoded.dictionary, ".", name, None).copy()
    for index, word in enumerate(words):
        match = re.fullmatch(r"(0x|\$|#)?([0-9a-f]{1,8})(h)?", word, re.IGNORECASE)
        if match and (is_hex or match[1] or match[3]):
            numbers[index] = int(match[2], 16)
    return numbers[encoded.indices.to_numpy()]


def to_shares(cells: pa.Array, decimal: str, name: str, log: ReadLog | None) -> FloatArray:
    """Shares in service, which a breaker's log may give as words such as OPEN and CLOSED."""
    values = to_floats(cells, decimal, name, log)
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if not is_text(cells.type):
        return values
    words = pc.utf8_lower(pc.utf8_normalize(cells.cast(pa.string()), "NFKC"))
    words = pc.utf8_trim(words, _SPACES + "\"'.\0")
    shares = pa.array(_IN_SERVICE.values()).take(pc.index_in(words, pa.array(_IN_SERVICE.keys())))
    values = np.where(np.isnan(values), shares.to_numpy(zero_copy_only=False), values)
    # A few are words for a missing value. Many are a state, and the one before would be held.
    is_word = pc.match_substring_regex(words, r"\pL").fill_null(False)
    unknown = cells.filter(pc.and_(is_word, pa.array(np.isnan(values))))
    unknown = unknown.filter(pc.invert(pc.match_substring_regex(unknown, _MISSING)))
    if log and len(unknown) > 0.25 * (len(unknown) + np.isfinite(values).sum()):
        raise ArchiveError(
            f"column {name!r} holds {unknown[0].as_py()[:40]!r}, which is no known state; export "
            "in_service as 1 and 0, CLOSED and OPEN, or ON and OFF"
        )
    return values


def is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or kind == pa.string_view()


def cast_or_fail_early(cells: pa.Array, kind: pa.DataType) -> pa.Array:
    """A cast is slow for each cell that fails, so a few from all over are tried first."""
    cells.take(np.arange(0, len(cells), len(cells) // 50 + 1)).cast(kind)
    return cells.cast(kind)


def _parse_text(cells: pa.Array, decimal: str, name: str, log: ReadLog | None) -> pa.Array:
    if decimal == ".":
        try:
            return cast_or_fail_early(cells, pa.float64())
        except pa.ArrowInvalid:
            pass
    numbers = plain_numbers(cells, decimal)
    failed = pc.and_(pc.is_null(numbers), pc.is_valid(cells))
    others = pc.utf8_lower(pc.utf8_trim_whitespace(cells.filter(failed)))
    truth = pa.array(_TRUTH.values()).take(pc.index_in(others, pa.array(_TRUTH.keys())))
    garbled = others.filter(pc.invert(pc.match_substring_regex(others, _WORD)))
    if log and len(garbled):
        if len(garbled) > 0.25 * len(cells):
            raise ArchiveError(
                f"column {name!r} holds {garbled[0].as_py()[:40]!r}, which is not a number with "
                f"the decimal mark {decimal!r}; map another column, or set the source's decimal"
            )
        log.count("unreadable_values_blanked", len(garbled))
    return pc.replace_with_mask(numbers, failed, truth).cast(pa.float64())
