"""The workspace folder: what lies where, and the lock that admits one run at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from flows.warehouse.database.connection import Warehouse
from pcsindy_core.errors import PcsindyError, UsageError

# `status` holds the lock for an instant, to see whether a run does.
_LOCK_WAIT_S = 0.3


class WorkspaceBusyError(PcsindyError):
    """Another run holds the workspace's lock."""


class Workspace:
    def __init__(self, root: Path) -> None:
        self.root = root.absolute()
        if "?" in str(self.root):
            raise UsageError(f"DuckDB cannot write to a path with '?' in it, as {self.root} has")
        self.warehouse = Warehouse(self.root / "warehouse.duckdb")
        self.mlflow_dir = self.root / "mlflow"
        self.prefect_dir = self.root / "prefect"
        self.data_docs_dir = self.root / "data_docs"
        self.report_dir = self.root / "report"
        self.results_dir = self.root / "results"
        self.scratch_dir = self.root / "scratch"

    @classmethod
    def existing(cls, root: Path) -> "Workspace":
        workspace = cls(root)
        if not workspace.warehouse.path.is_file():
            raise UsageError(
                f"{root} is not a workspace: make one with `pcsindy run FLEET`, "
                "or name another with --workspace"
            )
        if not workspace.warehouse.is_current():
            workspace.prepare()
        return workspace

    def prepare(self) -> None:
        """Create or migrate it."""
        with self.locked():
            pass

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Become the only run on this workspace, creating or migrating it first."""
        if self.root.exists() and not self.root.is_dir():
            raise UsageError(f"the workspace {self.root} is a file, not a folder")
        self.warehouse.is_current()  # refuses a newer one before anything is written
        self.root.mkdir(parents=True, exist_ok=True)
        # The system releases the lock when its process ends, however it ends.
        lock = filelock.FileLock(self.root / "run.lock")
        try:
            lock.acquire(timeout=_LOCK_WAIT_S)
        except filelock.Timeout as error:
            raise WorkspaceBusyError(
                f"another run is using the workspace {self.root}; try again when it has finished"
            ) from error
        try:
            self.warehouse.create_or_migrate()
            yield
        finally:
            lock.release()
