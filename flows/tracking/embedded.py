"""The workspace's own MLflow database: made once, and kept in step with MLflow and its folder."""

import sqlite3
import subprocess
import sys
import uuid
import zlib
from contextlib import closing
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from urllib.parse import quote

import filelock

from flows.warehouse.database.workspace import Workspace
from pcsindy_core.errors import PcsindyError

_WAIT_S = 20


def embedded_database(workspace: Workspace) -> Path:
    return workspace.mlflow_dir / "mlflow.db"


def checkpointed_database(workspace: Workspace) -> Path:
    """The database with its write-ahead log moved in, so that it changes only with its content."""
    database = embedded_database(workspace)
    if database.exists():
        with closing(sqlite3.connect(database, timeout=_WAIT_S)) as live:
            live.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    return database


def artifact_root(workspace: Workspace) -> str:
    return (workspace.mlflow_dir / "artifacts").as_uri()


def sqlite_uri(database: Path) -> str:
    return f"sqlite:///{quote(str(database))}"


def prepare_store(workspace: Workspace) -> None:
    """Make the database, or migrate one that an earlier MLflow made."""
    database = embedded_database(workspace)
    database.parent.mkdir(parents=True, exist_ok=True)
    # `pcsindy ui` comes here too, without the run lock.
    with filelock.FileLock(database.with_name("prepare.lock")):
        if not database.exists():
            _create(database)
        try:
            with closing(sqlite3.connect(database, timeout=_WAIT_S)) as live:
                if live.execute("PRAGMA user_version").fetchone() != (_stamp(live),):
                    _migrate(database, live)
        except sqlite3.DatabaseError as error:
            raise PcsindyError(f"cannot use {database}: {error}") from error


def _revision(database: sqlite3.Connection) -> list[tuple[str]]:
    return database.execute("SELECT version_num FROM alembic_version").fetchall()


def _stamp(database: sqlite3.Connection) -> int:
    """Kept in the file's header once this MLflow is known to suit this schema.

    MLflow itself cannot be asked: opening a store that lacks a table migrates it, with no backup.
    """
    return zlib.crc32(f"{version('mlflow')} {_revision(database)}".encode()) >> 1


def _mark(database: sqlite3.Connection) -> None:
    database.execute(f"PRAGMA user_version = {_stamp(database)}")


def _create(database: Path) -> None:
    """In memory first: the migrations are faster there, and a kill cannot leave half of them."""
    from mlflow import MlflowClient

    name = f"file:{uuid.uuid4().hex}?mode=memory&cache=shared"
    with closing(sqlite3.connect(name, uri=True)) as memory:
        uri = f"sqlite:///{name}&uri=true"
        MlflowClient(uri, uri).get_experiment_by_name("Default")
        _mark(memory)
        _save_as(memory, database)


def _save_as(source: sqlite3.Connection, path: Path) -> None:
    draft = path.with_name("draft.db")
    for leftover in path.parent.glob(f"{draft.name}*"):
        leftover.unlink()
    with closing(sqlite3.connect(draft)) as copy:
        source.backup(copy)
        copy.execute("PRAGMA journal_mode = WAL")  # so that the UI can read while a run writes
    draft.rename(path)


def _migrate(database: Path, live: sqlite3.Connection) -> None:
    """MLflow's migrations are no transaction, so they run on a copy that then takes its place."""
    trial = database.with_name("migrating.db")
    try:
        _remove(trial)
        _save_as(live, trial)
        command = [sys.executable, "-P", "-m", "mlflow", "db", "upgrade", sqlite_uri(trial)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            cause = (done.stderr.strip() or "unknown").splitlines()[-1]
            raise PcsindyError(
                f"MLflow {version('mlflow')} cannot migrate {database}, which was left as it "
                f"is. If a newer MLflow has used it, upgrade MLflow. The cause: {cause}"
            )
        with closing(sqlite3.connect(trial)) as migrated:
            if _revision(migrated) != _revision(live):
                _save_as(live, database.with_name(f"backup-{datetime.now(UTC):%Y%m%dT%H%M%SZ}.db"))
                migrated.backup(live)
        _mark(live)
    finally:
        _remove(trial)


def _remove(database: Path) -> None:
    for part in database.parent.glob(f"{database.name}*"):
        part.unlink()


def follow_move(workspace: Workspace, old_root: str) -> None:
    """Point a moved or copied store at the artifacts that came with it.

    MLflow stores absolute locations, and has no call that changes them.
    """
    places = {
        "experiments": ["artifact_location"],
        "runs": ["artifact_uri"],
        "model_versions": ["source", "storage_location"],
    }
    with (
        closing(sqlite3.connect(embedded_database(workspace), timeout=_WAIT_S)) as database,
        database,
    ):
        for table, columns in places.items():
            for column in columns:
                database.execute(
                    f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                    f"WHERE substr({column}, 1, length(:old)) = :old",
                    {"old": old_root, "new": artifact_root(workspace)},
                )
