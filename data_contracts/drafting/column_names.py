"""What a column's name says: its channel, device, phase and unit."""

import re
from dataclasses import dataclass

from data_contracts.channels import CHANNELS, standard_unit
from data_contracts.formats.base import Column

# Run-together names, rewritten as words.
_SPELLED_OUT = (
    (r"^\[\d+\]\s*", ""),
    (r"\b([VI])([ABC1])[A-Z]?PM\b", r"\1 \2"),
    (r"(?<![A-Za-z])L([123])[-_ ]?(?=(?i:mag|ang))", r"voltage l\1 "),
    (r"(?<![A-Za-z])C([123])[-_ ]?(?=(?i:mag|ang))", r"current l\1 "),
    (r"(?i)(?<![a-z])([vi])([abc1])[-_ ]?(?=mag|ang|m\b|[-_.: ]|$)", r"\1 \2 "),
    (r"(?i)(?<![a-z])d[fw][_/ ]?dt", " rocof "),
    (r"(?i)(?<![a-z])([vu])[_ ]q(?![a-z])", " vq "),
    (r"(?i)(?<![a-z])([vi])p?_?(m|mag)(?![a-z])", r" \1 mag "),
    (r"(?i)(?<![a-z])([vi])(?:p_?a|p?_?ang)(?![a-z])", r" \1 ang "),
    (r"(?i)(?<![a-z])P([MA])(\d+)$", lambda m: f" {m[2]} {'mag' if m[1] in 'Mm' else 'ang'}"),
    (r"(?<=[a-z])(?=[A-Z][a-z]|[A-Z]\d)|(?<=\d)(?=[A-Z][a-z])", " "),
)
_UNIT_AT_END = re.compile(
    r"(?i)[-_. ]((?:m?hz|rad|pu)[_/ ]?(?:per[_ ])?s(?:ec)?2?|m?hz|p\.?u\.?|rads?|radians"
    r"|deg(?:rees)?|[km]?w|kv|ka|volts|amps|(?<=mag[-_. ])[va]|(?<=magnitude[-_. ])[va])$"
)
_WORDS = {
    "other": "q reactive apparent var mvar kvar s pf vd id iq dc soc temp temperature digital "
    "error locked resampled sag swell lstate neg negative zero dq",
    "status": "stat status sf flags statword",
    "rocof": "rocof df dfreq dfrq",
    "setpoint": "set setpoint sp ref reference pset pref psp cmd command target star",
    "v_q": "vq uq",
    "frequency": "f freq frequency fq frq omega w speed frequenz frecuencia fréquence",
    "angle": "ang angle theta delta phi winkel angulo ángulo",
    "power": "p power active real pe pout pmeas leistung wirkleistung potencia",
    "current": "i current strom corriente",
    "voltage": "v u volt voltage spannung tension tensión",
    "magnitude": "m mag magnitude rms amplitude abs",
    "filler": "phase phasor pos positive seq sequence meas measured value out output terminal "
    "point controller ctrl word total",
}
_KIND_OF_WORD = {word: kind for kind, words in _WORDS.items() for word in words.split()}
_PHASES = {"a": 0, "b": 1, "c": 2, "l1": 0, "l2": 1, "l3": 2}
_RECTANGULAR = {"re": "real", "real": "real", "im": "imaginary", "imag": "imaginary"}


@dataclass(frozen=True)
class NameParts:
    """`channel` is None if the name does not tell, and "other" if it is nothing we use."""

    channel: str | None
    device: tuple[str, ...]
    unit: str | None
    phase: int | None = None
    # "real" or "imaginary", for half of a rectangular phasor.
    part: str | None = None


def read_name(column: Column) -> NameParts:
    text, unit = _without_unit(column.name)
    for pattern, spelled in _SPELLED_OUT:
        text = re.sub(pattern, spelled, text)
    words = re.findall(r"[^\W_]+", text.lower())
    is_phasor = any(_KIND_OF_WORD.get(word) in ("voltage", "current") for word in words)
    says_which = any(_KIND_OF_WORD.get(word) in ("magnitude", "angle") for word in words)
    if words and words[-1] in ("a", "phase") and not says_which and unit in (None, "rad", "deg"):
        words[-1] = "ang"
    part = _RECTANGULAR.get(words[-1]) if is_phasor else None
    words = words[:-1] if part else words
    kinds = {_KIND_OF_WORD.get(word) for word in words}
    channel = column.channel or _channel(kinds, column.unit or unit)
    phase = None
    if channel and channel.endswith(("magnitude", "angle", "frequency", "active_power")):
        words, phase = _without_phase(words, channel)
    device = tuple(word for word in words if word not in _KIND_OF_WORD)
    return NameParts(channel, device, unit, phase, part)


def _without_unit(name: str) -> tuple[str, str | None]:
    if match := re.fullmatch(r"(.+?)\s*[\[(]([^\[\]()]*)[\])]", name):
        return match[1], standard_unit(match[2])
    if match := _UNIT_AT_END.search(name):
        written = re.sub(r"(?i)(hz|rad|pu)[_/ ]?(?:per[_ ])?s(?:ec)?", r"\1/s", match[1])
        written = "rad" if match[1].lower() == "rads" else written
        return name[: match.start()], standard_unit(written.lower())
    if standard_unit(name) in ("MW", "kW", "Hz", "kV"):
        return "", standard_unit(name)
    return name, None


def _channel(kinds: set[str | None], unit: str | None) -> str | None:
    for kind in ("other", "status", "rocof", "v_q"):
        if kind in kinds:
            return kind
    if "setpoint" in kinds:
        is_power = not kinds & {"voltage", "current", "frequency", "angle"}
        return "power_setpoint" if is_power else "other"
    phasor = next((kind for kind in ("current", "voltage") if kind in kinds), None)
    if ("angle" in kinds and "frequency" not in kinds) or unit in CHANNELS["angle"].accepted_units:
        return f"{phasor}_angle" if phasor else "angle"
    by_unit = next(
        (
            name
            for name in (
                "frequency",
                "rocof",
                "active_power",
                "voltage_magnitude",
                "current_magnitude",
            )
            if unit != "pu" and unit in CHANNELS[name].accepted_units
        ),
        None,
    )
    if by_unit or "frequency" in kinds:
        return by_unit or "frequency"
    if "power" in kinds:
        return "active_power"
    return f"{phasor or 'voltage'}_magnitude" if phasor or "magnitude" in kinds else None


def _without_phase(words: list[str], channel: str) -> tuple[list[str], int | None]:
    """A phase letter follows the quantity; before it, as in `Station A`, it is a name."""
    first = next((i for i, word in enumerate(words) if word in _KIND_OF_WORD), len(words))
    for index in reversed(range(len(words))):
        word = words[index]
        if word in _PHASES and (index > first or len(word) == 2 or index == 0):
            return words[:index] + words[index + 1 :], _PHASES[word]
        if word in "123" and index > first and channel == "active_power" and "power" in words:
            return words[:index] + words[index + 1 :], int(word) - 1
    return words, None
