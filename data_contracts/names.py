"""Finding the name that somebody meant."""

import difflib
import unicodedata
from collections.abc import Collection, Iterable


def nearest(name: str, candidates: Iterable[str], likeness: float = 0.6) -> str | None:
    """The candidate most like `name`, ignoring case, if any is at least `likeness` (0 to 1)."""
    by_folded = {candidate.casefold(): candidate for candidate in candidates}
    matches = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=likeness)
    return by_folded[matches[0]] if matches else None


def unknown_name(name: str, choices: Collection[str], what: str) -> str:
    """A message that offers the nearest choice, or else all of them."""
    if match := nearest(name, choices):
        return f"unknown {what} {name!r}; did you mean {match!r}?"
    return f"unknown {what} {name!r}; the choices are {', '.join(choices) or 'none'}"


def choose(name: str, choices: Collection[str], what: str) -> str:
    """`name`, if it is among the choices. Raises ValueError otherwise."""
    if name not in choices:
        raise ValueError(unknown_name(name, choices, what))
    return name


def fold(name: str) -> str:
    """A name without the differences that people overlook: case, blanks and underscores."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
