"""The draft as commented YAML. It loads as it is, unless a question is open."""

import json
import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from data_contracts.archive.usability import describe_rate, too_slow
from data_contracts.channels import CHANNELS
from data_contracts.drafting.draft import Candidate, ChannelDraft, DerDraft
from data_contracts.drafting.kinds import GFM, KIND_TITLES
from data_contracts.drafting.microgrid import MicrogridDraft
from data_contracts.drafting.settings import Justification, Question, Setting
from data_contracts.drafting.sources import DraftSource, paths_for, relative_database_url
from data_contracts.fleet.sql import PASSWORD_VARIABLE
from data_contracts.fleet.yaml_file import OPEN_MARK, OPEN_VALUE
from data_contracts.timing.windowing import USUAL_WINDOW_S

_MOST_LEFT_OVER = 60
_UNIT_WORDS = {"W": "watts", "V": "volts", "rad": "radians", "deg": "degrees"}


def fleet_text(drafts: Sequence[MicrogridDraft], directory: Path | None) -> str:
    """Paths under `directory` are written relative to it."""
    window_s = min(draft.window_s for draft in drafts)
    lines = [
        "# Drafted by `pcsindy init`. What is CONFIRMED agrees with physics; check each GUESS.",
        f"window_s: {window_s:g}" + "  # the whole recording" * (window_s != USUAL_WINDOW_S),
        "microgrids:",
        *(f"  {line}" for draft in drafts for line in microgrid_lines(draft, directory)),
    ]
    return "\n".join(lines) + "\n"


def microgrid_lines(draft: MicrogridDraft, directory: Path | None) -> list[str]:
    """One entry of the list `microgrids`."""
    return [
        f"- name: {_quoted(draft.name)}",
        f"  {_setting('nominal_frequency_hz', draft.nominal_frequency_hz)}",
        "  sources:",
        *(f"    {line}" for line in source_lines(draft, directory)),
        "  ders:",
        *(f"    {line}" for line in der_lines(draft)),
        *(f"  {line}" for line in _left_over(draft)),
    ]


def der_lines(draft: MicrogridDraft) -> list[str]:
    nominal_hz = float(draft.nominal_frequency_hz.value)
    return [line for der in draft.ders for line in _der(der, nominal_hz)] or _placeholder()


def _left_over(draft: MicrogridDraft) -> list[str]:
    mapped = {
        (column.series.source, column.name)
        for der in draft.ders
        for channel in der.channels.values()
        for column in (*channel.columns, *channel.imaginary)
    }
    left_over = [
        name
        for source in draft.sources
        for name, each in source.found.columns.items()
        if (source, name) not in mapped and (not each.column.waveform or name.endswith("magnitude"))
    ]
    rest = len(left_over) - _MOST_LEFT_OVER
    names = ", ".join(map(_quoted, left_over[:_MOST_LEFT_OVER]))
    note = f"Columns not mapped: {names}" + (f" and {rest} more" if rest > 0 else "")
    return textwrap.wrap(note, 96, initial_indent="# ", subsequent_indent="#   ") if names else []


def _quoted(text: str) -> str:
    """As a YAML scalar that stays text, on one line."""
    is_keyword = text.lower() in ("y", "n", "yes", "no", "on", "off", "true", "false", "null")
    if re.fullmatch(r"[A-Za-z/][\w./-]*", text, re.ASCII) and not is_keyword:
        return text
    escaped = (
        c if c.isprintable() else f"\\U{ord(c):08x}" for c in json.dumps(text, ensure_ascii=False)
    )
    return "".join(escaped)


def _flow(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_flow, value))}]"
    return _quoted(value)


def _comment(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def _asking(question: Question) -> str:
    choices = " or ".join(
        each if re.fullmatch(r"[\d.]+", each) else _quoted(each) for each in question.choices
    )
    return f"  # {OPEN_MARK}: {_comment(question.text)}. Replace {OPEN_VALUE} with {choices}"


def _remarks(grounds: Justification) -> str:
    if grounds.open:
        return _asking(grounds.open)
    marks = {"WARNING": grounds.warnings, "CONFIRMED": grounds.confirmed, "GUESS": grounds.guessed}
    parts = [f"{mark}: {'; '.join(dict.fromkeys(texts))}" for mark, texts in marks.items() if texts]
    return f"  # {_comment('. '.join(parts))}" if parts else ""


def _plain(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:.9g}"


def _setting(key: str, setting: Setting) -> str:
    value = OPEN_VALUE if setting.grounds.open else _plain(setting.value)
    return f"{key}: {value}{_remarks(setting.grounds)}"


def source_lines(draft: MicrogridDraft, directory: Path | None) -> Iterator[str]:
    sources = draft.used_sources
    # Files of one channel each come from one device, so they share a clock and a source.
    by_channel = [s for s in sources if s.found.format == "channel-csv" and not s.name]
    if len(by_channel) > 1:
        files = [file for source in by_channel for file in source.files]
        merged = DraftSource(files, by_channel[0].found, by_channel[0].sampled)
        sources = [merged, *(source for source in sources if source not in by_channel)]
    for source in sources:
        found, table = source.found, source.table
        rate = f", {describe_rate(found.rate_hz)}" if found.rate_hz else ""
        if table:
            paths, form = [relative_database_url(table["path"], directory)], "a table"
        else:
            paths, form = paths_for(source.files, directory), found.format
        form += " of waveforms, read as phasors" * found.holds_waveforms
        for path in paths[:1] if source.name else paths:
            yield f"- path: {_quoted(path)}  # {form}{rate}"
            yield from (f"  {text}" for text in _source_settings(source))
        if source.name and paths[1:]:
            yield f"  # TODO: widen the path to match {len(paths) - 1} more files like it"


def _source_settings(source: DraftSource) -> Iterator[str]:
    found, table = source.found, source.table
    time = {key: _flow(value) for key, value in (table["time"] if table else {}).items()}
    remark = ""
    if source.name:
        yield f"name: {_quoted(source.name)}"
    if table:
        needs_password = not table["path"].startswith("sqlite")
        yield f"sql: {_flow(table['sql'])}" + (
            f"  # a password comes from {PASSWORD_VARIABLE}" * needs_password
        )
    if found.is_too_slow:
        yield f"# Only setpoints can come from it: {too_slow(found.rate_hz or 0)}"
    if order := source.date_order:
        time["format"] = OPEN_VALUE if order.grounds.open else str(order.value)
        remark = _remarks(order.grounds)
    if found.time_fault:
        yield f"# TODO: {_comment(found.time_fault)}"
    elif not found.dated:
        time["start"] = '"2000-01-01T00:00:00Z"'
        remark = "  # GUESS: the file does not say when it began"
    elif found.time_columns:
        yield "# GUESS: stamps without a zone are UTC. If not, set time: {timezone: Europe/Madrid}"
    if time:
        yield f"time: {{{', '.join(f'{key}: {value}' for key, value in time.items())}}}{remark}"


def _der(der: DerDraft, nominal_hz: float) -> Iterator[str]:
    yield f"- name: {_quoted(der.name)}"
    yield from (f"  {_setting(key, setting)}" for key, setting in der.settings.items())
    yield "  channels:"
    undecided = der.choice[1][0] if der.choice else {}
    for name, channel in der.channels.items():
        if name not in undecided:
            yield f"    {_channel(name, channel, nominal_hz)}"
    if der.choice:
        yield from (f"    {text}" for text in _choice(*der.choice, nominal_hz))
    example = "kp: 180, ki: 3200" if der.is_pll else der.device.nameplate_example
    yield f"  # nameplate: {{{example}}}"


def _choice(
    question: Question, answers: Sequence[dict[str, ChannelDraft]], nominal_hz: float
) -> Iterator[str]:
    """One word is to be filled in if the answers differ in no more; else one's lines are kept."""
    keys = [
        [_keys(name, channel, nominal_hz)[1:] for name, channel in channels.items()]
        for channels in answers
    ]
    are_columns = all(
        list(each) == ["active_power"] and len(each["active_power"].columns) == 1
        for each in answers
    )
    if are_columns and all(each == keys[0] for each in keys):
        asking = _asking(Question(question.text, question.choices[: len(answers)]))
        yield f"active_power: {{{', '.join([f'column: {OPEN_VALUE}', *keys[0][0]])}}}{asking}"
        return
    yield (
        f"active_power: {OPEN_VALUE}  # {OPEN_MARK}: {question.text}: "
        f"{' or '.join(map(_quoted, question.choices[: len(answers)]))}. "
        "Replace this line with one of the answers below it"
    )
    for number, channels in enumerate(answers, 1):
        yield f"# Answer {number}:"
        yield from (f"# {_channel(name, each, nominal_hz)}" for name, each in channels.items())


def _channel(name: str, channel: ChannelDraft, nominal_hz: float) -> str:
    line = f"{name}: {{{', '.join(_keys(name, channel, nominal_hz))}}}"
    if channel.left_out:
        return f"# {line}  # left out: {_comment(channel.left_out)}"
    guessed = [*filter(None, [channel.columns[0].guess]), *channel.grounds.guessed]
    warnings = list(_warnings(name, channel))
    return line + _remarks(replace(channel.grounds, guessed=guessed, warnings=warnings))


def warnings_of(draft: MicrogridDraft) -> list[str]:
    """Where the values contradict the files' own words."""
    channels = (pair for der in draft.ders for pair in der.in_use.items())
    settings = (each for der in draft.ders for each in der.settings.values())
    found = [text for name, channel in channels for text in _warnings(name, channel)]
    found += [text for each in settings for text in each.grounds.warnings]
    columns = (pair for source in draft.sources for pair in source.found.columns.items())
    if empty := [repr(name) for name, each in columns if each.column.unit and not each.present]:
        names = ", ".join(empty[:_MOST_LEFT_OVER])
        found.append(f"no numbers in {names}: the cells are empty, or hold text or mixed units")
    return found


def _warnings(name: str, channel: ChannelDraft) -> Iterator[str]:
    yield from channel.grounds.warnings
    stated, unit = channel.stated_unit, str(channel.unit)
    if stated in CHANNELS[name].accepted_units and stated != unit and name != "status":
        yield (
            f"{channel.columns[0].name!r} is said to be in {stated}, but its values look like "
            f"{_UNIT_WORDS.get(unit, unit)}, and are read so"
        )


def _keys(name: str, channel: ChannelDraft, nominal_hz: float) -> list[str]:
    first, units = channel.columns[0].series, CHANNELS[name].accepted_units
    unit, keys = channel.unit, dict(channel.keys)
    scale = float(keys.pop("scale", 1)) * first.factor
    # The readers refuse a unit that contradicts the file's, unless a scale makes up for it.
    if unit and first.column.unit in units and first.column.unit != unit:
        sizes = [
            units[each].factor * (nominal_hz if units[each].base == "frequency" else 1)
            for each in (unit, str(first.column.unit))
        ]
        unit, scale = first.column.unit, scale * sizes[0] / sizes[1]
    if abs(scale) != 1:
        scale *= first.column.to_primary * first.column.stated_scale
    found = [f"column: {_listed(channel.columns)}"]
    found += [f"imaginary: {_listed(channel.imaginary)}"] if channel.imaginary else []
    found += [f"unit: {OPEN_VALUE if channel.grounds.open else unit}"] if unit else []
    found += [f"scale: {_number(scale)}"] if scale != 1 else []
    found += [f"{key}: {_plain(value)}" for key, value in keys.items()]
    return found + ([f"source: {_quoted(first.source.name)}"] if first.source.name else [])


def _number(value: float) -> str:
    """With a point before any exponent, without which other YAML readers take it for text."""
    return re.sub(r"^(-?\d+)e", r"\1.0e", _plain(value))


def _listed(columns: Sequence[Candidate]) -> str:
    names = [each.name for each in columns]
    return _flow(names[0] if len(names) == 1 else names)


def _placeholder() -> list[str]:
    question = "Which column is the frequency? No name or value tells. Map the power as well"
    return [
        "- name: der1",
        f"  kind: {GFM}  # GUESS: {KIND_TITLES}",
        "  channels:",
        f"    frequency: {{column: {OPEN_VALUE}, unit: Hz}}  # {OPEN_MARK}: {question}",
    ]
