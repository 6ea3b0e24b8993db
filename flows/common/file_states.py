"""Tells whether files have changed, without reading them."""

import os
from collections.abc import Iterable
from pathlib import Path

FileState = tuple[int, int]


def file_state(path: str | Path) -> FileState | None:
    """Its size in bytes and its time of last change in ns, or None if it is absent."""
    try:
        found = os.stat(path)  # noqa: PTH116  (Path objects double the time of a listing)
    except FileNotFoundError:
        return None
    # A file put back with its old modification time still has a new change time.
    return found.st_size, max(found.st_mtime_ns, found.st_ctime_ns)


def states_under(folders: Iterable[Path]) -> dict[str, FileState | None]:
    walks = (step for folder in folders for step in os.walk(folder))
    paths = (f"{folder}{os.sep}{name}" for folder, _, names in walks for name in names)
    return {path: file_state(path) for path in paths}
