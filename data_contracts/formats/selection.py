"""Finding the columns that a fleet file names among those that a file has."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from data_contracts.errors import ArchiveError
from data_contracts.formats.base import Column
from data_contracts.names import fold, nearest


def find_columns(names: Iterable[str], columns: Sequence[Column]) -> dict[str, Column]:
    """The column for each name that has one: by exact name, else loosely, else by alias."""
    exact = {column.name: column for column in columns}
    loose: list[dict[str, dict[Column, None]]] = []
    found = {}
    for name in names:
        if name in exact:
            found[name] = exact[name]
            continue
        loose = loose or _loose_indices(columns)
        matches = next((list(index[_key(name)]) for index in loose if _key(name) in index), [])
        if len(matches) > 1:
            choices = " or ".join(repr(column.name) for column in matches[:4])
            raise ArchiveError(f"column {name!r} could be {choices}; name one of them in full")
        if matches:
            found[name] = matches[0]
    return found


def suggest_column(name: str, columns: Iterable[Column]) -> str:
    """The end of a message about a column that is not there."""
    by_name = {alias: column for column in columns for alias in (*column.aliases, column.name)}
    if match := nearest(name, by_name, likeness=0.5):
        return f"did you mean {by_name[match].name!r}?"
    names = list(dict.fromkeys(column.name for column in by_name.values()))
    return f"the columns are {', '.join(map(repr, names[:8]))}{', ...' * (len(names) > 8)}"


def _key(name: str) -> str:
    return fold(name).replace(" ", "")


def _loose_indices(columns: Sequence[Column]) -> list[dict[str, dict[Column, None]]]:
    by_name: dict[str, dict[Column, None]] = defaultdict(dict)
    by_alias: dict[str, dict[Column, None]] = defaultdict(dict)
    for column in columns:
        by_name[_key(column.name)][column] = None
        for alias in column.aliases:
            by_alias[_key(alias)][column] = None
    return [by_name, by_alias]
