"""The COMTRADE configuration file (1991, 1999 and 2013)."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from data_contracts import limits
from data_contracts.channels import CHANNELS, standard_unit
from data_contracts.errors import ArchiveError
from data_contracts.formats.base import Column, distinct_columns

CHANNEL_COUNTS = re.compile(r"\s*\d+\s*,\s*(\d+)\s*A\s*,\s*(\d+)\s*D\s*", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_SYNCHROPHASOR_FIELDS = ("pm", "pa", "f", "df")
_PHASOR_KINDS = {"V": "voltage", "kV": "voltage", "A": "current", "kA": "current"}
# Relays repeat a transformer's ratio on channels that it does not scale.
_WITHOUT_RATIO = {
    unit for name in ("frequency", "rocof", "angle") for unit in CHANNELS[name].accepted_units
}


@dataclass(frozen=True)
class Analog:
    name: str
    phase: str
    unit: str | None
    multiplier: float
    adder: float
    maximum: float
    to_primary: float
    skew_s: float


@dataclass(frozen=True)
class Digital:
    name: str
    phase: str


@dataclass(frozen=True)
class Configuration:
    revision: str
    analogs: list[Analog]
    digitals: list[Digital]
    line_frequency_hz: float
    # Each rate, with the number of its last sample.
    rates: list[tuple[float, int]]
    # If not, the timestamps count.
    states_rates: bool
    start: str
    file_type: str
    stamp_unit_ns: float
    utc_offset_s: int | None

    @property
    def has_synchrophasors(self) -> bool:
        return any(analog.phase in _SYNCHROPHASOR_FIELDS for analog in self.analogs)

    @property
    def holds_waveforms(self) -> bool:
        is_fast = any(rate_hz >= limits.WAVEFORM_RATE_HZ for rate_hz, _ in self.rates)
        are_raw = all(analog.unit in _PHASOR_KINDS for analog in self.analogs)
        return is_fast and are_raw and not self.has_synchrophasors

    def columns(self) -> dict[Column, int | range]:
        """Each column, with the index of its analog, or the digitals that are its bits."""
        found: list[tuple[Column, int | range]] = [
            (column, index) for index, column in enumerate(_analog_columns(self.analogs))
        ]
        for first in range(0, len(self.digitals), 16):
            word = self.digitals[first : first + 16]
            if self._is_stat(first, word):
                pmu = re.sub(
                    r"(?i)[:_ .-]*stat(us)?$", "", re.sub(r"[:_ ][^:_ ]*$", "", word[0].name)
                )
                column = Column(f"{pmu}.status", "bits", ("status", "STAT"), "status")
                found.append((column, range(first, first + 16)))
            else:
                found += [
                    (Column(digital.name), range(index, index + 1))
                    for index, digital in enumerate(word, first)
                ]
        names = distinct_columns([column for column, _ in found])
        return {name: place for name, (_, place) in zip(names, found, strict=True)}

    def _is_stat(self, first: int, word: Sequence[Digital]) -> bool:
        if len(word) < 16:
            return False
        follows_time_quality = first > 0 and self.digitals[0].name.upper().startswith("TQ")
        return word[0].phase == "s0" or (follows_time_quality and word[0].phase != "b0")


def _analog_columns(analogs: Sequence[Analog]) -> Iterator[Column]:
    uses, kind = Counter(analog.name for analog in analogs), "voltage"
    for analog in analogs:
        kind = _PHASOR_KINDS.get(analog.unit or "", kind)  # an angle follows its magnitude
        channels = {
            "pm": f"{kind}_magnitude",
            "pa": f"{kind}_angle",
            "f": "frequency",
            "df": "rocof",
        }
        name = analog.name
        aliases: tuple[str, ...] = ()
        if uses[name] > 1 and analog.phase:
            name, aliases = f"{name}:{analog.phase.capitalize()}", (name,)
        unit = analog.unit or ("rad" if analog.phase == "pa" else None)
        channel = channels.get(analog.phase)
        yield Column(name, unit, aliases, channel, analog.to_primary, skew_s=analog.skew_s)


def parse_configuration(text: str) -> Configuration:
    lines = _Lines(text)
    try:
        return _parse(lines)
    except (ValueError, IndexError, OverflowError):
        fault = f"cannot be read: {lines.last[:60]!r}" if lines.last else "is missing"
        raise ArchiveError(f"line {lines.number} of its COMTRADE configuration {fault}") from None


class _Lines:
    def __init__(self, text: str) -> None:
        self._lines = re.split(r"\r\n|\r|\n", text.replace("\x1a", "").replace("\0", ""))
        self.number, self.last = 0, ""

    def fields(self, count: int = 1) -> list[str]:
        """The next line's fields, with empty ones added up to `count`."""
        self.last = self._lines[self.number] if self.number < len(self._lines) else ""
        self.number += 1
        fields = [field.strip() for field in self.last.split(",")]
        return fields + [""] * (count - len(fields))

    def channel_fields(self, surplus_of: Callable[[list[str]], int], count: int) -> list[str]:
        """The same for a channel, whose name or circuit may hold commas against the standard."""
        fields = self.fields(count)
        if surplus := surplus_of(fields):
            # A phase has two letters at most.
            is_in_circuit = len(fields[2]) <= 2 < len(fields[2 + surplus])
            at = 3 if is_in_circuit else 1
            joined = ",".join(self.last.split(",")[at : at + surplus + 1])
            fields[at : at + surplus + 1] = [joined.strip().strip('"')]
        return fields + [""] * (count - len(fields))


def _analog_surplus(fields: list[str]) -> int:
    """How many fields too many precede the unit, which is the last text before the factors."""
    numeric = [bool(_NUMBER.fullmatch(field)) for field in fields]
    for surplus in range(len(fields) - 9):
        unit, factors = 4 + surplus, range(6 + surplus, 10 + surplus)
        are_numbers = all(numeric[at] or not fields[at] for at in factors)
        if numeric[unit + 1] and are_numbers and not numeric[unit]:
            return surplus
    return 0


def _digital_surplus(fields: list[str]) -> int:
    """Its last field is its normal state."""
    return max(len(fields) - 5, 0) if fields[-1] in ("0", "1") else 0


def _parse(lines: _Lines) -> Configuration:
    years = [field for field in lines.fields()[2:] if re.fullmatch(r"\d{4}", field)]
    revision = years[-1] if years else "1991"
    counts = CHANNEL_COUNTS.match(",".join(lines.fields()))
    if counts is None:
        raise ValueError
    if int(counts[1]) + int(counts[2]) > limits.COLUMNS:
        raise ArchiveError(f"it has over the limit of {limits.COLUMNS:,} columns")
    analogs = [_analog(lines.channel_fields(_analog_surplus, 13)) for _ in range(int(counts[1]))]
    digitals = [_digital(lines.channel_fields(_digital_surplus, 3)) for _ in range(int(counts[2]))]
    line_frequency_hz = float(lines.fields()[0] or 0)
    rates, rate_count = [], int(lines.fields()[0])
    for _ in range(max(rate_count, 1)):
        rate, last_sample, *_ = lines.fields(2)
        if not (float(rate) == 0 or 1e-9 < float(rate) < 1e9) or not 0 <= int(last_sample) < 1e12:
            raise ValueError
        rates.append((float(rate), int(last_sample)))
    states_rates = rate_count > 0 and all(rate_hz for rate_hz, _ in rates)
    start = " ".join(lines.fields(2))
    lines.fields()
    file_type = lines.fields()[0].upper()
    if file_type not in ("ASCII", "BINARY", "BINARY32", "FLOAT32"):
        raise ValueError
    # Timestamps count nanoseconds if the start is given in them, else microseconds.
    unit_ns = (1 if re.search(r"\.\d{9}", start) else 1000) * (float(lines.fields()[0] or 1) or 1)
    if not 1e-9 < unit_ns < 1e18:
        raise ValueError
    code = re.fullmatch(r"([+-]?)(\d{1,2})(?:h(\d\d)?)?", lines.fields()[0], re.IGNORECASE)
    offset_s = code and int(f"{code[1]}1") * (3600 * int(code[2]) + 60 * int(code[3] or 0))
    return Configuration(
        revision,
        analogs,
        digitals,
        line_frequency_hz,
        rates,
        states_rates,
        start,
        file_type,
        unit_ns,
        offset_s,
    )


def _analog(fields: list[str]) -> Analog:
    number, name, phase, _, unit, multiplier, adder, skew, _, maximum, primary, secondary, side = (
        fields[:13]
    )
    known_unit = standard_unit(unit)
    has_ratio = known_unit not in _WITHOUT_RATIO and phase.lower() not in ("pa", "f", "df")
    is_secondary = side.lower() == "s" and has_ratio
    if known_unit not in _PHASOR_KINDS and not all(map(_NUMBER.fullmatch, (primary, secondary))):
        is_secondary = False
    ratio = float(primary or 1) / (float(secondary or 1) or 1) if is_secondary else 1
    return Analog(
        name or f"analog {number}",
        phase.lower(),
        known_unit,
        float(multiplier),
        float(adder or 0),
        float(maximum or 0),
        ratio or 1.0,
        1e-6 * float(skew) if _NUMBER.fullmatch(skew) else 0.0,
    )


def _digital(fields: list[str]) -> Digital:
    return Digital(fields[1] or f"digital {int(fields[0])}", fields[2].lower())
