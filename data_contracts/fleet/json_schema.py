"""The fleet file's JSON Schema."""

from typing import Any

from data_contracts.channels import CHANNELS
from data_contracts.fleet.model import Fleet
from data_contracts.fleet.templates import LEVELS
from pcsindy_core.devices import KINDS
from pcsindy_core.results import METHODS

_MODELS = {"microgrid": "Microgrid", "source": "Source", "der": "DerSpec"}
_TEXTS = {"type": ["string", "array"], "items": {"type": "string"}}
_ENTRY_KEYS = {
    "template": _TEXTS | {"description": "The templates whose keys it takes."},
    "names": {"type": "array", "description": "In place of name: one entry for each."},
    "vars": {"type": "object", "description": "What <NAME> stands for in its templates."},
}
_PARTS = {level: {"$ref": f"#/$defs/{model}Part"} for level, model in _MODELS.items()}
# As in an included file, whose templates are in another.
_NAMES_ONE = {"contains": {"required": ["template"]}}
_DER_NAMES_ONE = {"contains": {"required": ["ders"], "properties": {"ders": _NAMES_ONE}}}
_USES_TEMPLATE = {
    "allOf": [{"properties": {"microgrids": {"anyOf": [_NAMES_ONE, _DER_NAMES_ONE]}}}]
}
_TOP_KEYS = {
    "include": _TEXTS | {"description": "Further files, as paths or globs relative to this one."},
    "defaults": {
        "type": "object",
        "description": "Keys that every microgrid, source or DER starts from.",
        "properties": _PARTS,
        "additionalProperties": False,
    },
    "templates": {
        "type": "object",
        "description": "Named sets of keys, for the microgrids, sources and DERs that name them.",
        "additionalProperties": {"anyOf": list(_PARTS.values())},
    },
}


def every_key() -> dict[str, Any]:
    """The schema of a fleet that is written out, with the keys for sharing beside its own."""
    schema = Fleet.model_json_schema()
    der = schema["$defs"]["DerSpec"]["properties"]
    der["kind"]["enum"] = list(KINDS)
    der["channels"]["propertyNames"] = {"enum": list(CHANNELS)}
    schema["properties"]["methods"]["items"]["enum"] = list(METHODS)
    schema["properties"] |= _TOP_KEYS
    for model in _MODELS.values():
        schema["$defs"][model]["properties"] |= _ENTRY_KEYS
    return schema


def fleet_schema() -> dict[str, Any]:
    """For editors. In a file that shares keys, an entry need not have all that it requires."""
    schema = every_key()
    for model in _MODELS.values():
        schema["$defs"][f"{model}Part"] = _part_of(schema["$defs"][model])
    whole = {"microgrids": schema["properties"]["microgrids"]}
    schema["properties"]["microgrids"] = {"type": "array"}
    schema["anyOf"] = [
        {"properties": whole, "required": schema.pop("required")},
        {
            "anyOf": [*({"required": [key]} for key in _TOP_KEYS), _USES_TEMPLATE],
            "allOf": [{"properties": {"microgrids": {"items": _PARTS["microgrid"]}}}],
        },
    ]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def _part_of(whole: dict[str, Any]) -> dict[str, Any]:
    """Any of the model's keys. Their values may be parts, placeholders or null."""
    keys: dict[str, Any] = {
        key: {"description": about["description"]} if "description" in about else {}
        for key, about in whole["properties"].items()
    }
    for key in LEVELS.keys() & keys.keys():
        keys[key]["items"] = _PARTS[LEVELS[key]]
    return {"type": "object", "properties": keys, "additionalProperties": False}
