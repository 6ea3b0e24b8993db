"""Mappings and lists that know the file and line of each entry, so that an error can name them."""

from collections.abc import Iterable
from typing import Any, NamedTuple


class Place(NamedTuple):
    file: str
    line: int

    def __str__(self) -> str:
        return f"{self.file}, line {self.line}"


class PlacedDict(dict[Any, Any]):
    def __init__(self, entries: Iterable[tuple[Any, Any, Place | None]] = ()) -> None:
        self.places: dict[Any, Place | None] = {}
        for key, value, place in entries:
            self[key], self.places[key] = value, place


class PlacedList(list[Any]):
    def __init__(self, entries: Iterable[tuple[Any, Place | None]] = ()) -> None:
        self.places: dict[int, Place | None] = {}
        for index, (value, place) in enumerate(entries):
            self.append(value)
            self.places[index] = place


def place_of(parent: Any, key: Any) -> Place | None:
    """None in a plain mapping or list, which no file holds."""
    return getattr(parent, "places", {}).get(key)


def placed_items(mapping: dict[Any, Any]) -> list[tuple[Any, Any, Place | None]]:
    return [(key, value, place_of(mapping, key)) for key, value in mapping.items()]


def placed_entries(entries: list[Any]) -> list[tuple[Any, Place | None]]:
    return [(value, place_of(entries, index)) for index, value in enumerate(entries)]


def files_of(value: Any) -> set[str]:
    """The files in which any part of it is written."""
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    own = {place.file for place in getattr(value, "places", {}).values() if place}
    return own.union(*map(files_of, parts))


def located(place: Place | None, message: str) -> str:
    return f"{place}: {message}" if place else message
