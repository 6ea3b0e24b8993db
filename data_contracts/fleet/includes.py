"""The fleet file's key `include`: further files of microgrids, templates or settings."""

import glob
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from data_contracts import limits
from data_contracts.fleet.places import (
    Place,
    PlacedDict,
    PlacedList,
    files_of,
    located,
    place_of,
    placed_entries,
    placed_items,
)
from data_contracts.fleet.templates import overlaid
from data_contracts.fleet.yaml_file import read_document
from pcsindy_core.errors import UsageError


def with_included(document: dict[str, Any], directory: Path) -> dict[str, Any]:
    """One document of it and the files that it includes, each of them once.

    Their microgrids and templates add up. Any other key may stand in only one included file, and
    the fleet file's own value is laid over it. Raises UsageError.
    """
    if "include" not in document:
        return document
    # A pattern such as *.yaml matches the fleet file too.
    seen = {Path(file).resolve() for file in files_of(document)}
    microgrids: list[tuple[Any, Place | None]] = []
    templates, included, own = PlacedDict(), PlacedDict(), PlacedDict()
    for part in (document, *_included(document, directory, seen, 1)):
        for key, value, place in placed_items(part):
            if key == "microgrids":
                microgrids += placed_entries(_of_type(list, key, value, place))
            elif key == "templates":
                for entry in placed_items(_of_type(dict, key, value, place)):
                    _add_once(templates, *entry, "template")
            elif key != "include":
                _add_once(own if part is document else included, key, value, place, "key")
    whole = overlaid(included, own)
    whole["microgrids"], whole["templates"] = PlacedList(microgrids), templates
    return whole


def _included(
    document: dict[str, Any], directory: Path, seen: set[Path], depth: int
) -> Iterator[dict[str, Any]]:
    given, place = document.get("include") or [], place_of(document, "include")
    if depth > limits.FLEET_FILE_DEPTH:
        raise UsageError(located(place, f"includes nest deeper than {limits.FLEET_FILE_DEPTH}"))
    for pattern, own in placed_entries(given) if isinstance(given, list) else [(given, place)]:
        for path in _matches(pattern, directory, own or place):
            if path.resolve() not in seen:
                seen.add(path.resolve())
                yield (part := read_document(path, is_included=True))
                yield from _included(part, path.parent, seen, depth + 1)


def _matches(pattern: Any, directory: Path, place: Place | None) -> list[Path]:
    if not isinstance(pattern, str) or "\0" in pattern:
        raise UsageError(located(place, "include: must be a path or glob, or a list of them"))
    expanded = os.path.expanduser(pattern)  # noqa: PTH111  (Path's raises for a file named ~x)
    names = [expanded]
    if not os.path.isfile(directory / expanded):  # noqa: PTH113  (Path's raises for a long name)
        names = sorted(glob.glob(expanded, root_dir=directory, recursive=True))  # noqa: PTH207
    if paths := [path for name in names if (path := directory / name).is_file()]:
        return paths
    # Going on without it would take its microgrids out of the fleet.
    hint = "it is relative to the file that includes it, and a folder needs /*.yaml"
    raise UsageError(located(place, f"include: no file matches {pattern!r}; {hint}"))


def _of_type(kind: type, key: str, value: Any, place: Place | None) -> Any:
    if value is not None and not isinstance(value, kind):
        expected = "a list: start each entry with '- '" if kind is list else "a mapping"
        raise UsageError(located(place, f"{key}: must be {expected}"))
    return value or kind()


def _add_once(mapping: PlacedDict, key: Any, value: Any, place: Place | None, what: str) -> None:
    if key in mapping:
        other = mapping.places[key] or "the fleet file"
        raise UsageError(located(place, f"the {what} {key!r} is also in {other}; remove one"))
    mapping[key], mapping.places[key] = value, place
