"""Pydantic's findings as one line that names each key, its file and line, and its fix."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from data_contracts.fleet.places import Place, located, place_of
from data_contracts.names import nearest, unknown_name

Location = tuple[str | int, ...]

_MOST_SHOWN = 5
_EXPECTED = {
    "model_type": "must be a mapping of keys to values",
    "dict_type": "must be a mapping of keys to values",
    "list_type": "must be a list: start each entry with '- '",
    "too_short": "must not be empty",
    "string_pattern_mismatch": "must start with http:// or https://",
}


def describe_errors(
    error: ValidationError,
    document: Any,
    schema: Mapping[str, Any],
    narrowed: Callable[[Location, str], Location] = lambda location, text: location,
) -> str:
    """`narrowed` gives the key within a location that a message is about."""
    # Unknown keys come first: a misspelt key is also the cause of a missing one.
    findings = sorted(error.errors(), key=lambda finding: finding["type"] != "extra_forbidden")
    texts: dict[Location, str] = {}
    explained = set()
    for finding in findings:
        location = finding["loc"]
        if finding["type"] == "default_factory_not_called" or location in explained:
            continue
        if finding["type"] == "extra_forbidden":
            keys = _keys_at(location[:-1], schema)
            explained.add((*location[:-1], nearest(str(location[-1]), keys)))
            texts[location] = unknown_name(str(location[-1]), keys, "key")
        else:
            texts.setdefault(location, _describe(finding, schema))
    # A mistake in a template is found once for each entry that uses it.
    messages: dict[object, str] = {}
    for count, (location, text) in enumerate(texts.items()):
        if len(messages) == _MOST_SHOWN:
            return " | ".join([*messages.values(), f"and {len(texts) - count} more"])
        path, place = key_path(narrowed(location, text), document)
        message = located(place, f"{path}: {text}" if path else text)
        messages.setdefault((place, path.rpartition(".")[2], text) if place else path, message)
    return " | ".join(messages.values())


def _describe(finding: Mapping[str, Any], schema: Mapping[str, Any]) -> str:
    kind, location = finding["type"], finding["loc"]
    if kind == "missing":
        about = _keys_at(location[:-1], schema).get(location[-1], {}).get("description")
        return "this key is required; add it" + (f" ({about.rstrip('.')})" if about else "")
    if kind == "value_error":
        return str(finding["ctx"]["error"])
    if kind == "model_type" and location[-2:-1] == ("channels",):
        return "must look like {column: NAME, unit: UNIT}"
    if kind in _EXPECTED:
        return _EXPECTED[kind]
    given = f", not {finding['input'][:40]!r}" if isinstance(finding["input"], str) else ""
    return finding["msg"].replace("Input should", "must") + given


def key_path(location: Sequence[str | int], node: Any) -> tuple[str, Place | None]:
    """As `microgrids[campus].ders[pv1].kind`, and the place of the last step that is written."""
    path, place = "", None
    for step in location:
        place = place_of(node, step) or place
        if isinstance(node, list) and isinstance(step, int):
            node = node[step]
            name = node.get("name") if isinstance(node, dict) else None
            path += f"[{name[:40] if isinstance(name, str) and name.isprintable() else step}]"
        elif isinstance(node, dict):
            node = node.get(step)
            path += f".{step}"
    return path.lstrip("."), place


def _keys_at(location: Sequence[str | int], schema: Mapping[str, Any]) -> dict[Any, Any]:
    node = schema
    for step in location:
        if isinstance(step, int):
            node = node.get("items", {})
        else:
            node = node.get("properties", {}).get(step) or node.get("additionalProperties") or {}
        if "$ref" in node:
            node = schema["$defs"][node["$ref"].rpartition("/")[2]]
    return dict(node.get("properties", {}))
