"""Finds the key that a check of a whole microgrid or DER has refused.

Such a check names no key, and the key may lie in a template far from the entry. So the check is
repeated with one DER, channel or setting at a time.
"""

from typing import Any

from pydantic import ValidationError

from data_contracts.fleet.errors import Location
from data_contracts.fleet.model import Microgrid

_DER_PARTS = ("channels", "nameplate", "changes")


def narrowed(document: dict[str, Any], location: Location, text: str) -> Location:
    """The location, or the one part within it that gives this message when it stands alone."""
    if location[:1] != ("microgrids",) or len(location) not in (2, 4):
        return location
    site = document["microgrids"][location[1]]
    if not isinstance(site, dict) or not isinstance(ders := site.get("ders"), list):
        return location

    def is_refused(der: Any) -> bool:
        try:
            Microgrid.model_validate(site | {"ders": [der]})
        except ValidationError as error:
            return any(str(one.get("ctx", {}).get("error")) == text for one in error.errors())
        return False

    units = range(len(ders)) if len(location) == 2 else [location[3]] * (location[2] == "ders")
    refused = [unit for unit in map(int, units) if is_refused(ders[unit])]
    if not refused or not isinstance(der := ders[refused[0]], dict):
        return location
    of_der = (*location[:2], "ders", refused[0])
    for key in (key for key in _DER_PARTS if isinstance(der.get(key), dict | list)):
        parts = _one_at_a_time(der[key])
        alone = [step for step, part in parts.items() if is_refused(der | {key: part})]
        # Leaving out `channels` would hide any fault.
        is_cause = len(alone) < len(parts) or (key != "channels" and not is_refused(_but(der, key)))
        if alone and is_cause:
            return (*of_der, key, alone[0])
    return of_der if len(refused) < len(ders) else location


def _one_at_a_time(whole: dict[str, Any] | list[Any]) -> dict[Any, Any]:
    if isinstance(whole, dict):
        return {key: {key: value} for key, value in whole.items()}
    return {index: [value] for index, value in enumerate(whole)}


def _but(der: dict[str, Any], key: str) -> dict[str, Any]:
    return {other: value for other, value in der.items() if other != key}
