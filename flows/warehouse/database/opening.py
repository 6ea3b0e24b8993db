"""Opens the DuckDB file, in turn with other processes.

DuckDB admits one writing process or many reading ones, never both. Whoever wants the file holds
`turn.lock` until it has it, so a process that keeps the file open can tell when to let go.
"""

import os
import re
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import duckdb
import filelock
from duckdb import DuckDBPyConnection

from flows.common.errors import FatalError
from flows.common.terminal import print_note

WAIT_S = 600.0
# Our own commands let go sooner than this, and are not worth a word.
_SILENT_WAIT_S = 1.0
_POLL_S = 0.02
_WATCH_S = 0.2
# Programs that know nothing of `turn.lock` get their chance when a run is busy elsewhere.
_IDLE_S = 10.0
_CONFIG: dict[str, Any] = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "memory_limit": "1GB",
    # A checkpoint compresses the last rows of every changed table again.
    "checkpoint_threshold": "64MB",
}


class WarehouseError(FatalError):
    """The warehouse cannot be used."""


def first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]


def open_in_turn(path: Path, read_only: bool) -> DuckDBPyConnection:
    """Wait for the file if need be, and say who holds it."""
    began, has_turn, told_of = time.monotonic(), False, None
    with ExitStack() as turn:
        while True:
            waited_s = time.monotonic() - began
            has_turn = has_turn or _take_turn(path, turn)
            # Only an attempt shows who holds it, so one is made even out of turn.
            if has_turn or waited_s > (WAIT_S if told_of else _SILENT_WAIT_S):
                try:
                    return _open(path, read_only)
                except duckdb.IOException as error:
                    holder = _holder(path, error)
                if waited_s > WAIT_S:
                    raise WarehouseError(f"{holder} still holds {path} open after {WAIT_S:.0f} s")
                if waited_s > _SILENT_WAIT_S and holder != told_of:
                    told_of = holder
                    print_note(
                        f"Waiting up to {WAIT_S:.0f} s for {holder} to close {path}", "yellow"
                    )
            time.sleep(_POLL_S if told_of is None else _WATCH_S)


def open_in_memory() -> DuckDBPyConnection:
    """An empty database, for queries on rows that have left the warehouse."""
    connection = _open(":memory:", read_only=False)
    connection.execute("SET temp_directory = ''")  # or it would spill into the current folder
    return connection


def _open(path: Path | str, read_only: bool) -> DuckDBPyConnection:
    connection = duckdb.connect(path, read_only=read_only, config=_CONFIG)
    connection.execute("SET GLOBAL TimeZone = 'UTC'; SET enable_progress_bar = false")
    return connection


def _holder(path: Path, error: duckdb.IOException) -> str:
    """Who holds the file, if that is why it did not open."""
    if "Conflicting lock" not in str(error):
        raise WarehouseError(f"cannot open {path}: {first_line(error)}") from error
    # The system gives 0 for a process in another container.
    found = re.search(r"held in (?:(.+?) \()?PID ([1-9]\d*)", str(error))
    if not found:
        return "another process"
    return f"process {found[2]}" + (f" ({found[1]})" if found[1] else "")


def _take_turn(path: Path, turn: ExitStack) -> bool:
    if not os.access(path.parent, os.W_OK):
        return True
    try:
        turn.enter_context(filelock.FileLock(path.with_name("turn.lock"), blocking=False))
    except filelock.Timeout:
        return False
    return True


class Keeper:
    """Keeps the file open between transactions, since opening and closing cost more than most."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._database: DuckDBPyConnection | None = None
        self._borrowers, self._returned_at, self._next_look_at = 0, 0.0, 0.0
        self._guard, self._closing = threading.Lock(), threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()

    @contextmanager
    def lend(self) -> Iterator[DuckDBPyConnection]:
        with self._guard:
            self._give_way()
            if self._database is None:
                self._database = open_in_turn(self._path, read_only=False)
                # A run's statements are small, and the other cores belong to its tasks.
                self._database.execute("SET threads = 1")
            connection = self._database.cursor()
            self._borrowers += 1
        try:
            with closing(connection):
                connection.execute("SET enable_progress_bar = false")
                yield connection
        finally:
            with self._guard:
                self._borrowers, self._returned_at = self._borrowers - 1, time.monotonic()

    def close(self) -> None:
        self._closing.set()
        self._watcher.join()
        self._let_go()

    def _watch(self) -> None:
        while not self._closing.wait(_WATCH_S):
            with self._guard:
                self._give_way()

    def _give_way(self) -> None:
        if self._database is None or self._borrowers or time.monotonic() < self._next_look_at:
            return
        self._next_look_at = time.monotonic() + _WATCH_S / 2
        with ExitStack() as turn:
            is_wanted = not _take_turn(self._path, turn)
        if is_wanted or time.monotonic() - self._returned_at > _IDLE_S:
            self._let_go()

    def _let_go(self) -> None:
        if self._database is not None:
            self._database.close()
            self._database = None
