"""The fleet file's `defaults` and `templates`, written out into plain microgrids, sources and DERs.

An entry is its level's defaults, then its templates, then its own keys, each laid over the last.
In shared text, `<der>`, `<microgrid>` and the entry's `vars` stand for their values.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from data_contracts import limits
from data_contracts.fleet.places import (
    Place,
    PlacedDict,
    PlacedList,
    located,
    place_of,
    placed_entries,
    placed_items,
)
from data_contracts.names import unknown_name
from pcsindy_core.errors import UsageError

# The level of each list of entries, as `defaults` calls it.
LEVELS = {"microgrids": "microgrid", "sources": "source", "ders": "der"}
_PLACEHOLDER = re.compile(r"<(\w+)>")
_Entry = tuple[Any, Place | None]


class _SharedText(str):
    """Text that serves several entries. In any other, < and > are only characters."""


def written_out(document: dict[str, Any]) -> dict[str, Any]:
    """The document as it would be without defaults and templates. Raises UsageError."""
    whole = _without(document, "defaults", "templates")
    expansion = _Expansion(_shared(document, "defaults"), _shared(document, "templates"))
    return expansion.filled(whole, {}, None, ("microgrids",))


def overlaid(below: dict[str, Any], above: dict[str, Any]) -> PlacedDict:
    """Mappings merge, DERs merge by name, null removes a key, and any other value replaces."""
    merged = PlacedDict(placed_items(below))
    for key, value, place in placed_items(above):
        before = merged.get(key)
        if value is None and key in merged:
            del merged[key]
            continue
        if isinstance(before, dict) and isinstance(value, dict):
            value = overlaid(before, value)
        elif key == "ders" and isinstance(before, list) and isinstance(value, list):
            value = _overlaid_by_name(before, value)
        merged[key], merged.places[key] = value, place
    return merged


def _overlaid_by_name(below: list[Any], above: list[Any]) -> PlacedList:
    entries = list(_one_for_each_name(below))
    inherited = {_name(entry): at for at, (entry, _) in enumerate(entries) if _name(entry)}
    for entry, place in _one_for_each_name(above):
        if (at := inherited.pop(_name(entry), None)) is None:
            entries.append((entry, place))
        else:
            entries[at] = overlaid(entries[at][0], entry), place
    return PlacedList(entries)


def _name(entry: Any) -> str:
    name = entry.get("name") if isinstance(entry, dict) else None
    return name if isinstance(name, str) else ""


def _one_for_each_name(entries: list[Any]) -> Iterator[_Entry]:
    for entry, place in placed_entries(entries):
        if not isinstance(entry, dict) or "names" not in entry:
            yield entry, place
            continue
        names, at = entry["names"], place_of(entry, "names")
        if not isinstance(names, list) or not names or "name" in entry:
            raise UsageError(located(at, "names: must be a list, in place of name"))
        rest = placed_items(_marked(_without(entry, "names")))
        for name, own in placed_entries(names):
            yield PlacedDict([("name", name, own), *rest]), own


def _without(mapping: dict[str, Any], *keys: str) -> PlacedDict:
    return PlacedDict(item for item in placed_items(mapping) if item[0] not in keys)


def _mapped(value: Any, place: Place | None, change: Callable[[Any, Place | None], Any]) -> Any:
    """A copy in which `change` has replaced each scalar."""
    if isinstance(value, dict):
        return PlacedDict((k, _mapped(v, at, change), at) for k, v, at in placed_items(value))
    if isinstance(value, list):
        return PlacedList((_mapped(v, at, change), at) for v, at in placed_entries(value))
    return change(value, place)


def _marked(value: Any) -> Any:
    return _mapped(value, None, lambda one, _: _SharedText(one) if isinstance(one, str) else one)


def _shared(document: dict[str, Any], key: str) -> dict[str, Any]:
    section = document.get(key) or {}
    if not isinstance(section, dict):
        raise UsageError(located(place_of(document, key), f"{key}: must be a mapping"))
    for name, value, place in placed_items(section):
        if key == "defaults" and name not in LEVELS.values():
            fault = unknown_name(str(name), list(LEVELS.values()), "key")
            raise UsageError(located(place, f"defaults: {fault}"))
        if not isinstance(value, dict):
            raise UsageError(located(place, f"{key}.{name}: must be a mapping of keys to values"))
        if "names" in value:
            raise UsageError(located(place, f"{key}.{name}: names belongs in a list's entry"))
    return _marked(section)


class _Expansion:
    def __init__(self, defaults: dict[str, Any], templates: dict[str, Any]) -> None:
        self._defaults, self._templates = defaults, templates
        self._whole_templates: dict[str, PlacedDict] = {}
        self._values = 0

    def filled(
        self,
        keys: dict[str, Any],
        variables: Mapping[str, str],
        place: Place | None,
        lists: tuple[str, ...],
    ) -> PlacedDict:
        """The keys with their placeholders replaced, and the entries of `lists` written out."""

        def fill(value: Any, at: Place | None) -> Any:
            self._values += 1
            if self._values > limits.FLEET_FILE_VALUES:
                limit = f"the limit of {limits.FLEET_FILE_VALUES:,} values"
                raise UsageError(located(place, f"written out, the fleet is over {limit}"))
            return _replaced(value, variables, at, place)

        return PlacedDict(
            (key, self._entries(value, LEVELS[key], variables), at)
            if key in lists and isinstance(value, list)
            else (key, _mapped(value, at, fill), at)
            for key, value, at in placed_items(keys)
        )

    def _entries(self, entries: list[Any], level: str, variables: Mapping[str, str]) -> PlacedList:
        return PlacedList(
            (self._entry(entry, level, variables, at) if isinstance(entry, dict) else entry, at)
            for entry, at in _one_for_each_name(entries)
        )

    def _entry(
        self, own: dict[str, Any], level: str, outer: Mapping[str, str], place: Place | None
    ) -> PlacedDict:
        layers = [*self._layers(self._defaults.get(level, {}), ()), *self._layers(own, ())]
        keys = _stacked(layers)
        given = keys.pop("vars", None) or {}
        if not isinstance(given, dict) or not all(isinstance(v, str | int) for v in given.values()):
            raise UsageError(located(place_of(keys, "vars"), "vars: must give each name a text"))
        # Its name may use its own plain variables, and its other variables may use its name.
        variables = {**outer, **{k: str(v) for k, v in given.items() if "<" not in str(v)}}
        variables[level] = str(_replaced(keys.get("name", ""), variables, place, place))
        variables |= {
            name: str(_replaced(value, variables, at, place))
            for name, value, at in placed_items(given)
        }
        return self.filled(keys, variables, place, ("sources", "ders") * (level == "microgrid"))

    def _layers(self, keys: dict[str, Any], chain: tuple[str, ...]) -> Iterator[dict[str, Any]]:
        """The templates that these keys name, and then the keys."""
        named, place = keys.get("template") or [], place_of(keys, "template")
        for name in named if isinstance(named, list) else [named]:
            if not isinstance(name, str) or name not in self._templates:
                fault = unknown_name(str(name), list(map(str, self._templates)), "template")
                raise UsageError(located(place, fault))
            if name in chain or len(chain) > limits.FLEET_FILE_DEPTH:
                circle = " → ".join([*chain, name])
                raise UsageError(located(place, f"templates use each other without end: {circle}"))
            if name not in self._whole_templates:
                layers = list(self._layers(self._templates[name], (*chain, name)))
                self._whole_templates[name] = _stacked(layers)
            yield self._whole_templates[name]
        yield _without(keys, "template")


def _stacked(layers: list[dict[str, Any]]) -> PlacedDict:
    whole = PlacedDict()
    for layer in layers:
        whole = overlaid(whole, layer)
    return whole


def _replaced(
    value: Any, variables: Mapping[str, str], at: Place | None, user: Place | None
) -> Any:
    if not isinstance(value, _SharedText):
        return value

    def value_of(match: re.Match[str]) -> str:
        if match[1] not in variables:
            known = ", ".join(f"<{name}>" for name in variables)
            entry = f"the entry at {user}" if user else "its entry"
            fault = f"{match[0]} has no value; give {entry} vars: {{{match[1]}: TEXT}}"
            raise UsageError(located(at, fault + f", or use one of {known}" * bool(known)))
        return variables[match[1]]

    return _PLACEHOLDER.sub(value_of, str(value))
