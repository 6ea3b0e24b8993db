"""A copy of the fleet's health in `status.json`, since a run locks readers out of the warehouse.

The copy is used while a run is active, and while the files that it describes are unchanged.
"""

import fcntl
import json
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flows.common.errors import describe_error
from flows.common.file_states import file_state, states_under
from flows.common.hashing import digest
from flows.common.health import Code, Finding, Health

if TYPE_CHECKING:
    from data_contracts.fleet import Fleet

_COPY = "status.json"
# It exists from a run's start to its good end. If the run fails, it holds the cause.
_UNFINISHED = "run-unfinished"
_KILLED = "it was stopped, or the disk is full"
# `status` has time to look at this many stored and published files. Runs look at all.
MOST_FILES_WATCHED = 30_000


def current_health(root: Path) -> tuple[Health, bool]:
    """The workspace's health, and whether a run is active. It waits for no run."""
    unfinished = _unfinished(root)
    is_running, copy = _is_locked(root / "run.lock"), _read_copy(root)
    if copy is None:
        health = _refreshed(root)
    elif is_running or copy[1] == _files_hash(root, copy[2]):
        health = copy[0]
    else:
        try:
            health = _refreshed(root)
        except Exception as error:  # a damaged warehouse fails in many ways
            message = f"the warehouse cannot be read: {describe_error(error)}"
            health = _with(copy[0], Finding(None, Code.FILE_DAMAGED, message))
    # Read twice, since a run may have started or ended in between.
    if unfinished is not None and _unfinished(root) is not None and (unfinished or not is_running):
        message = f"the last run did not finish: {unfinished or _KILLED}"
        health = _with(health, Finding(None, Code.RUN_UNFINISHED, message))
    return health, is_running


def _with(health: Health, *findings: Finding) -> Health:
    return replace(health, findings=[*findings, *health.findings])


def _refreshed(root: Path, fleet: "Fleet | None" = None) -> Health:
    # These load DuckDB and pandas, which the copy spares.
    from flows.warehouse.archive.catalog import microgrid_names, stored_fleet
    from flows.warehouse.database.workspace import Workspace
    from flows.warehouse.output.damage import damaged_files
    from flows.warehouse.output.site_health import read_health

    workspace = Workspace.existing(root)
    files = states_under([root / "measurements", workspace.results_dir])
    is_watching = len(files) <= MOST_FILES_WATCHED
    files_hash = _files_hash(root, is_watching)
    with workspace.warehouse.read() as connection:
        if not microgrid_names(connection) and not fleet:
            copy = _read_copy(root)
            return copy[0] if copy else Health([], [], None)
        health = read_health(connection, fleet or stored_fleet(connection), time.time())
        health = _with(health, *damaged_files(connection, workspace.results_dir))
    with suppress(OSError):  # the next reader asks the warehouse again
        _write_copy(root, asdict(health) | {"files": files_hash, "is_watching": is_watching})
    return health


def _files_hash(root: Path, is_watching: bool) -> str:
    states = states_under([root / "measurements", root / "results"] * is_watching)
    databases = [file_state(root / name) for name in ("warehouse.duckdb", "warehouse.duckdb.wal")]
    cut = len(str(root))
    return digest([databases, {path[cut:]: state for path, state in states.items()}])


def _read_copy(root: Path) -> tuple[Health, str, bool] | None:
    try:
        plain = json.loads((root / _COPY).read_bytes())
        return Health.from_plain(plain), plain["files"], plain["is_watching"]
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _write_copy(root: Path, plain: dict[str, Any]) -> None:
    draft = root / f".{uuid.uuid4().hex}.draft"
    try:
        draft.write_text(json.dumps(plain), encoding="utf-8")
        draft.replace(root / _COPY)
    finally:
        draft.unlink(missing_ok=True)


def _is_locked(path: Path) -> bool:
    """Unlike `filelock`, this needs no right to write."""
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        pass
    return False


def _unfinished(root: Path) -> str | None:
    try:
        return (root / _UNFINISHED).read_text(encoding="utf-8", errors="replace")
    except OSError:
        return None


def ensure_copy(root: Path, fleet: "Fleet") -> None:
    """So that `status` has an answer during a first run. The caller holds the run lock."""
    if _read_copy(root) is None:
        _refreshed(root, fleet)


@contextmanager
def noting_failure(root: Path) -> Iterator[None]:
    """Leave the cause of a failure for `status`, if a run has used this workspace before."""
    try:
        yield
    except Exception as error:
        with suppress(OSError):
            if os.path.exists(root / _COPY):  # noqa: PTH110  (Path's raises without permission)
                (root / _UNFINISHED).write_text(describe_error(error), encoding="utf-8")
        raise


@contextmanager
def recorded_run(root: Path, fleet: "Fleet") -> Iterator[None]:
    """Around a run's work, with the run lock held and the warehouse closed at both ends."""
    with noting_failure(root):
        if _unfinished(root) == "":
            (root / _UNFINISHED).write_text(_KILLED, encoding="utf-8")
        (root / _UNFINISHED).touch()
        ensure_copy(root, fleet)
        yield
        _refreshed(root, fleet)
        (root / _UNFINISHED).unlink(missing_ok=True)
