"""What a column's name proposes: its quantity, device, phase and unit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from data_contracts.channels import CHANNELS, standard_unit
from data_contracts.drafting.vocabulary import MEANINGS, OWNERS, PHASE_SETS, PHASE_TAGS
from data_contracts.formats.base import Column
from pcsindy_core.devices import KINDS

Words = tuple[str, ...]

PHASOR_QUANTITIES = ("voltage", "current")
_ROLES = ("magnitude", "angle", "real", "imaginary")
# A name with words for several quantities is of the first of them here.
_ANALOG = ("frequency", "reactive_power", "active_power")
_QUANTITIES = ("other", "status", "rocof", "v_q", *_ANALOG)
_MEASURES = (*_QUANTITIES, *PHASOR_QUANTITIES, *_ROLES, "setpoint")
_CHANNEL_OF_UNIT = {
    unit: name
    for name in CHANNELS
    if name not in ("power_setpoint", "v_q", "voltage_angle", "current_angle", "status")
    for unit in CHANNELS[name].accepted_units
    if unit != "pu"
}

# Run-together names, rewritten as words.
_SPELLED_OUT = (
    (r"^\[\d+\]\s*", ""),
    (r"\b([VI])([ABC1])[A-Z]?P([MA])\b", lambda m: f"{m[1]} {m[2]} {_mag_or_ang(m[3])}"),
    (r"^((?:(?![VvUuIi](?![a-z])|(?i:volt|curr)).)*?)"
     r"(?<![A-Za-z])([LC])([123])[-_ ]?(?=(?i:mag|ang))",
     lambda m: f"{m[1]} {'voltage' if m[2] == 'L' else 'current'} l{m[3]} "),
    (r"(?i)(?<![a-z])d(?:f|w|omega)[_/ ]?dt", " rocof "),
    (r"(?i)(?<![a-z])(?:d|Δ|delta)(f|w|ω|omega)(?![a-z])", r" delta \1 "),
    (r"(?i)(?<![a-z])f(dev)(?![a-z])", r" f \1 "),
    (r"(?i)(?<![a-z])([vu])[_ ]q(?![a-z])", " vq "),
    (r"(?i)(?<![a-z])([vi])p_?([ma])(?![a-z])", lambda m: f" {m[1]} {_mag_or_ang(m[2])} "),
    (r"(?i)(?<![a-z])P([MA])(\d+)$", lambda m: f" {m[2]} {_mag_or_ang(m[1])}"),
    (r"(?i)(?<![a-z])([qv])(set|ref|sp|cmd)(?![a-z])", r" \1 \2 "),
    (r"(?<=[a-z])(?=[A-Z][a-z]|[A-Z]\d)|(?<=\d)(?=[A-Z][a-z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " "),
)  # fmt: skip
_PARTS = {"re": "real", "im": "imag"}
_RATE_UNIT = re.compile(r"(?i)[-_. ](m?hz|rad|pu)[_/ ]?(?:per[_ ])?s(?:ec)?(\^?2)?$")
_TAGS = "|".join(sorted(PHASE_TAGS, key=len, reverse=True))
_COMPOUND = re.compile(
    rf"([vui])({_TAGS})?(m|mag|rms|a|ang|angle|r|re|real|i|im|imag|ph|x)?|([pqf])([abcrst]|l?[123])"
)


@dataclass(frozen=True)
class Label:
    """`quantity` is a channel, or voltage or current with a `role`; None if the name is mute."""

    quantity: str | None
    role: str | None = None
    device: Words = ()
    phase: str | None = None
    unit: str | None = None
    # "controller" or "terminal", if the name says whose signal it is.
    side: str | None = None


def owner_of(device: Words) -> str | None:
    """What the name says a device is: a load, the network, a kind, or just some unit."""
    said = {OWNERS.get(word.rstrip("0123456789")) for word in device}
    order = (*KINDS, "unit", "load", "network")
    return next((owner for owner in order if owner in said), None)


def read_names(columns: Sequence[Column]) -> list[Label]:
    """A name is read among its siblings: `VA` is a phase beside `VB`, and an angle beside `VM`."""
    split = [
        _words_and_unit(column.waveform.name if column.waveform else column.name)
        for column in columns
    ]
    siblings = {words for words, _ in split}

    def labels(device_tags: set[str | None]) -> list[Label]:
        return [
            _with_stated(column, _label(words, _unit(column) or unit, siblings, device_tags))
            for column, (words, unit) in zip(columns, split, strict=True)
        ]

    # A network has one frequency for all its phases, so `f1` and `f2` number two devices.
    found = labels(set())
    tags = {label.phase for label in found if label.quantity == "frequency"} - {"l1", "l2", "l3"}
    return labels(tags) if len(tags - {None}) > 1 else found


def _unit(column: Column) -> str | None:
    """The parts of a waveform are all named as the waveform is."""
    return column.waveform.unit if column.waveform else column.unit


def _mag_or_ang(letter: str) -> str:
    return "mag" if letter in "Mm" else "ang"


def _words_and_unit(name: str) -> tuple[Words, str | None]:
    name = re.sub(
        r"(?i)(?<![a-z])(re|im)[({]([^(){}]+)[)}]",
        lambda m: f" {m[2]} {_PARTS[m[1].lower()]} ",
        name,
    ).strip()
    name = re.sub(r"(?i)(?<![a-z])im[_ .](?=[vui](?![a-z])|volt|curr)", "imag ", name)
    text, unit = name, None
    bracketed = re.fullmatch(r"(.+?)\s*[\[(]([^\[\]()]*)[\])](\s*#\d+)?", name)
    if bracketed and (bracketed[2] in ("", "-", "VA", "%") or standard_unit(bracketed[2])):
        text, unit = bracketed[1] + (bracketed[3] or ""), standard_unit(bracketed[2])
    elif (worded := re.fullmatch(r"(.+) (?:in|/) (.+)", name)) and standard_unit(worded[2]):
        text, unit = worded[1], standard_unit(worded[2])
    elif rate := _RATE_UNIT.search(name):
        text, unit = name[: rate.start()], standard_unit(f"{rate[1].lower()}/s{rate[2] or ''}")
        unit = "rad" if rate[0][1:].lower() == "rads" and "ang" in name.lower() else unit
    text = re.sub(r"(?i)(?<![a-z])p\.u\.?", " pu ", text)
    for pattern, spelled in _SPELLED_OUT:
        text = re.sub(pattern, spelled, text)
    words: list[str] = []
    for word in re.findall(r"[^\W_]+", text.lower()):
        for part in _parts(word, is_first=not any(MEANINGS.get(w) in _MEASURES for w in words)):
            if len(part) > 1 and part not in MEANINGS and standard_unit(part):
                unit = unit or standard_unit(part)
            else:
                words.append(part)
    return tuple(words), unit


def _parts(word: str, is_first: bool) -> Words:
    """`vam` as v, a and m; `freq2` as freq and 2."""
    if word == "im" and is_first:
        return "i", "m"
    if word in MEANINGS or word in OWNERS or standard_unit(word):
        return (word,)
    if (compound := _COMPOUND.fullmatch(word)) and (is_first or word not in PHASE_TAGS):
        return tuple(filter(None, compound.groups()))
    for at in range(1, len(word)):  # as in pload and battpower
        halves = word[:at], word[at:]
        for measure, owner in (halves, halves[::-1]):
            if MEANINGS.get(measure) in _ANALOG and owner.rstrip("0123456789") in OWNERS:
                return halves
    numbered = re.fullmatch(r"([^\W\d]{2,}|[pqfvuiw])(\d+)", word)
    if numbered and (numbered[1] in MEANINGS or standard_unit(numbered[1])):
        return numbered[1], numbered[2]
    return (word,)


def _label(words: Words, unit: str | None, siblings: set[Words], devices: set[str | None]) -> Label:
    def has_sibling(index: int, *instead: str) -> bool:
        return (*words[:index], *instead, *words[index + 1 :]) in siblings

    first = next((i for i, word in enumerate(words) if MEANINGS.get(word) in _MEASURES), None)
    meanings = [MEANINGS.get(word) for word in words]
    has_role = any(meaning in _ROLES for meaning in meanings)
    phase = None
    for index, word in enumerate(words):
        follows = first is not None and index > first
        is_last = index == len(words) - 1
        is_named = words[index - 1 : index] in (("phase",), ("ph",))
        is_of_set = any(
            word in tags and all(has_sibling(index, tag) for tag in tags) for tags in PHASE_SETS
        )
        is_tag = word in PHASE_TAGS and word not in devices and phase is None
        is_placed = follows or is_named or (len(word) > 1 and not word.isdigit())
        if is_tag and is_of_set and (is_placed or (index == 0 and word.isalpha())):
            phase, meanings[index] = word, "filler"
        elif word == "a" and not has_role and _is_angle(words, index, unit, siblings, phase):
            meanings[index] = "angle"
        elif (
            word in ("r", "i")
            and follows
            and not has_role
            and has_sibling(index, "ri"[word == "r"])
        ):
            meanings[index] = "real" if word == "r" else "imaginary"
        elif word in ("x", "y") and follows and _is_axis(words, index, siblings):
            meanings[index] = "real" if word == "x" else "imaginary"
        elif word in ("w", "v", "a") and follows and is_last and _is_unit(word, meanings[:index]):
            unit, meanings[index] = unit or word.upper(), "filler"
        elif word == "w" and not follows:
            meanings[index] = "frequency"
        elif is_tag and is_placed and (word not in MEANINGS or is_named):
            phase, meanings[index] = word, "filler"
        elif word in ("phase", "ph") and is_last and not has_role and unit in (None, "rad", "deg"):
            meanings[index] = "angle"
    quantity, role = _quantity(words, meanings, unit)
    # In "CB1 power" the breaker is where it was measured.
    own = (None,) if quantity == "in_service" else (None, "in_service")
    device = tuple(word for word, meaning in zip(words, meanings, strict=True) if meaning in own)
    side = next((side for side in ("controller", "terminal") if side in meanings), None)
    return Label(quantity, role, device, phase, unit, side)


def _is_angle(
    words: Words, index: int, unit: str | None, siblings: set[Words], phase: str | None
) -> bool:
    """Whether an `a` is short for angle."""
    before, after = words[:index], words[index + 1 :]
    if unit is not None:
        return unit in ("deg", "rad") and not after
    instead = [(*before, *size, *after) for size in (("m",), ("mag",), ("v",), ())]
    return index > 0 and any(other in siblings for other in instead) and not (phase and after)


def _is_axis(words: Words, index: int, siblings: set[Words]) -> bool:
    """Whether an x or y is a part of a phasor, and no phase."""
    x, y, z = ((*words[:index], axis, *words[index + 1 :]) in siblings for axis in "xyz")
    return x and y and not z


def _is_unit(letter: str, earlier: Sequence[str | None]) -> bool:
    said = {"w": ("active_power", "setpoint"), "v": ("voltage", "v_q"), "a": ("current",)}[letter]
    return any(each in earlier for each in said) and (letter != "a" or "magnitude" in earlier)


def _quantity(
    words: Words, meanings: Sequence[str | None], unit: str | None
) -> tuple[str | None, str | None]:
    by_unit = _CHANNEL_OF_UNIT.get(unit or "", "")
    phasor = next((each for each in meanings if each in PHASOR_QUANTITIES), None)
    role = next((each for each in _ROLES if each in meanings), None)
    if "setpoint" in meanings:
        others = {"voltage", "current", "frequency", "angle", "reactive_power", "other"}
        is_power = not others.intersection(meanings) and by_unit in ("", "active_power")
        return "power_setpoint" if is_power else "other", None
    named = next((each for each in _QUANTITIES if each in meanings), None)
    if "in_service" in meanings and named in (None, "status") and not (phasor or role or by_unit):
        return "in_service", None
    if named in ("other", "status", "v_q", "rocof"):
        return named, None
    if by_unit in _QUANTITIES:
        return by_unit, None
    if by_unit == "angle":
        return phasor, "angle"
    # In "VA P.magnitude" the P is for phasor, and in "Real Power" real is no part of one.
    if named and not by_unit and not (phasor and role and named == "active_power"):
        return ("reactive_power" if role == "imaginary" else named), None
    if by_unit:
        phasor = by_unit.removesuffix("_magnitude")
    if phasor or role:
        return phasor, role or "magnitude"
    return (None, "angle") if "delta" in words else (None, None)


def _of_waveform(part: str, label: Label) -> Label:
    """Its frequency is no device's own: it is drafted along with the voltage."""
    if part not in _ROLES:
        return Label("other")
    quantity = label.quantity if label.quantity in PHASOR_QUANTITIES else None
    return replace(
        label, quantity=quantity, role=part, unit="rad" if part == "angle" else label.unit
    )


def _with_stated(column: Column, label: Label) -> Label:
    """What the format itself says of a column overrules its name."""
    if column.waveform:
        return _of_waveform(column.name.rpartition(".")[2], label)
    if column.channel is None:
        return label
    quantity, _, role = column.channel.partition("_")
    if quantity in PHASOR_QUANTITIES:
        return replace(label, quantity=quantity, role=role)
    if column.channel == "angle":
        return replace(label, quantity=None, role="angle")
    return replace(label, quantity=column.channel, role=None)
