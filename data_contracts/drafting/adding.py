"""Adding drafts to a fleet file. Lines are only inserted, so all that it holds stays as it is."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import yaml

from data_contracts.archive.finding import ArchiveFile, find_files, is_url
from data_contracts.archive.sql.connecting import Database
from data_contracts.archive.waveforms import find_mapped
from data_contracts.drafting.fleet_text import der_lines, microgrid_lines, source_lines
from data_contracts.drafting.microgrid import MicrogridDraft, free_name
from data_contracts.fleet import Fleet, Microgrid, Source
from pcsindy_core.errors import UsageError

_BY_HAND = "leave out --output to print the draft, and paste it in"


def unmapped_files(files: Sequence[ArchiveFile], fleet: Fleet) -> list[ArchiveFile]:
    """Those that none of the fleet's sources reads."""
    hosts = {_host(file.url) for file in files}
    sources = [source for microgrid in fleet.microgrids for source in microgrid.sources]
    read = {
        url
        for source in sources
        if not source.sql and _host(source.path) in hosts
        for file in find_files(source.path, fleet.directory)
        for url in file.urls
    }
    return [
        file
        for file in files
        if file.url not in read and not any(_is_table_of(file, s, fleet) for s in sources)
    ]


def _host(url: str) -> str:
    return "/".join(url.split("/")[:3]) if is_url(url) else ""


def _is_table_of(file: ArchiveFile, source: Source, fleet: Fleet) -> bool:
    if not (source.sql and (table := file.table_source)):
        return False
    url = Database.at(source.path, fleet.directory).url
    return (url, source.sql.table) == (table["path"], table["sql"]["table"])


def with_microgrids(text: str, drafts: Iterable[MicrogridDraft], directory: Path) -> str:
    lines = [line for draft in drafts for line in microgrid_lines(draft, directory)]
    return _with_entries(text, yaml.compose(text, yaml.SafeLoader), "microgrids", lines)


def with_units(text: str, draft: MicrogridDraft, site: Microgrid, directory: Path) -> str:
    """The draft's sources and DERs join a microgrid that the file has. It renames what clashes."""
    _check_fit(draft, site)
    names = [der.name for der in site.ders]
    for der in draft.ders:
        names.append(free_name(der.name, names))
        der.name = names[-1]
    names = [source.name or "" for source in site.sources]
    for source in draft.used_sources:
        names.append(free_name(source.name or draft.ders[0].name, names))
        source.name = names[-1]
    for key, lines in (("ders", der_lines(draft)), ("sources", source_lines(draft, directory))):
        entry = _entry_named(yaml.compose(text, yaml.SafeLoader), site.name)
        if entry is None or _value(entry, key) is None:
            raise UsageError(
                f"the {key} of {site.name!r} come from a template or another file; {_BY_HAND}"
            )
        text = _with_entries(text, entry, key, lines)
    return text


def _check_fit(draft: MicrogridDraft, site: Microgrid) -> None:
    nominal = draft.nominal_frequency_hz
    if not draft.ders:
        raise UsageError(f"no column of these files could be mapped; {_BY_HAND}")
    if nominal.grounds.confirmed and nominal.value != site.nominal_frequency_hz:
        raise UsageError(
            f"these files are of a {nominal.value:g} Hz grid, and {site.name!r} is not; "
            "give another --name"
        )
    columns = [
        each.column.waveform or each.column
        for source in draft.used_sources
        for each in source.found.columns.values()
    ]
    for der in site.ders:
        anywhere = [c for spec in der.channels.values() if not spec.source for c in spec.columns]
        for name in find_mapped(anywhere, list(dict.fromkeys(columns))):
            raise UsageError(
                f"DER {der.name!r} would read its column {name!r} from the new files too; first "
                "give its source a name, and its channels that name as their source"
            )


def _value(mapping: yaml.Node, key: str) -> yaml.Node | None:
    pairs = mapping.value if isinstance(mapping, yaml.MappingNode) else ()
    return next((value for name, value in pairs if name.value == key), None)


def _entry_named(root: yaml.Node, name: str) -> yaml.Node | None:
    entries = _value(root, "microgrids")
    listed = entries.value if isinstance(entries, yaml.SequenceNode) else ()
    return next(
        (each for each in listed if (own := _value(each, "name")) and own.value == name), None
    )


def _with_entries(text: str, mapping: yaml.MappingNode, key: str, entries: Iterable[str]) -> str:
    """The text, with these lines at the end of the mapping's list `key`."""
    newline = "\r\n" if "\r\n" in text else "\n"
    lines = (text if text.endswith("\n") else text + newline).splitlines(keepends=True)
    listed = _value(mapping, key)
    if mapping.flow_style or (listed and not _is_own_block_list(listed, mapping, key)):
        raise UsageError(f"its {key} are not written as a list of lines with dashes; {_BY_HAND}")
    if listed:
        # The list may start with an anchor, so its first dash is looked for.
        own = lines[listed.start_mark.line :]
        column = next(len(dash[1]) for line in own if (dash := re.match(r"( *)-\s", line)))
        end, added = _end_of(listed, lines, column), [" " * column + line for line in entries]
    else:
        column = mapping.start_mark.column
        end = _end_of(mapping, lines, -1)
        added = [" " * column + line for line in (f"{key}:", *(f"  {each}" for each in entries))]
    return "".join([*lines[:end], *(line + newline for line in added), *lines[end:]])


def _is_own_block_list(node: yaml.Node, mapping: yaml.MappingNode, key: str) -> bool:
    """An alias stands for a list that is written earlier."""
    [name] = (name for name, _ in mapping.value if name.value == key)
    is_own = node.start_mark.index > name.start_mark.index
    return isinstance(node, yaml.SequenceNode) and not node.flow_style and is_own


def _end_of(node: yaml.Node, lines: Sequence[str], column: int) -> int:
    """The lines up to its end. A comment that is indented no further heads what follows it."""
    mark = node.end_mark
    end = len(lines) if mark.index == len(mark.buffer or "") - 1 else mark.line
    while not lines[end - 1].strip() or lines[end - 1][: column + 1].lstrip().startswith("#"):
        end -= 1
    return end
