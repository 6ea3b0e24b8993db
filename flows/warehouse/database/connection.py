"""Transactions on the DuckDB file, and helpers for their statements."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
from duckdb import DuckDBPyConnection

from flows.warehouse.database import schema
from flows.warehouse.database.opening import Keeper, first_line, open_in_turn
from flows.warehouse.database.opening import WarehouseError as WarehouseError
from pcsindy_core.errors import UsageError
from pcsindy_core.signals import IntArray

# By path, since DuckDB lets a process open a file in only one way at a time.
_KEEPERS: dict[Path, Keeper] = {}


@dataclass(frozen=True)
class Warehouse:
    """The warehouse file. Keep each `read` and `write` short, and never nest them."""

    path: Path

    @contextmanager
    def read(self) -> Iterator[DuckDBPyConnection]:
        """A read-only connection."""
        with self._connect(read_only=True) as connection:
            if self.path in _KEEPERS:
                connection.execute("BEGIN TRANSACTION READ ONLY")
            yield connection

    @contextmanager
    def write(self) -> Iterator[DuckDBPyConnection]:
        """A connection in one transaction, which commits unless the block raises."""
        try:
            with self._connect(read_only=False) as connection:
                connection.begin()
                yield connection
                connection.commit()
        except (duckdb.IOException, duckdb.TransactionException, duckdb.FatalException) as error:
            raise WarehouseError(f"cannot write to {self.path}: {first_line(error)}") from error

    @contextmanager
    def kept_open(self) -> Iterator[None]:
        """Make each `read` and `write` in the block cheap. The caller holds the run lock."""
        _KEEPERS[self.path] = Keeper(self.path)
        try:
            yield
        finally:
            _KEEPERS.pop(self.path).close()

    def is_current(self) -> bool:
        """Whether it exists with today's schema. One from a newer version is refused, untouched."""
        if not self.path.exists():
            return False
        with self.read() as connection:
            return self._known_version(connection) == len(schema.MIGRATIONS)

    def create_or_migrate(self) -> None:
        """Bring the schema up to date. The caller holds the workspace's run lock."""
        if self.path.exists():
            with self.write() as connection:
                self._known_version(connection)
                schema.migrate(connection)
            return
        # Built under another name, so that a kill cannot leave half a warehouse.
        draft = Warehouse(self.path.with_name(f"new-{self.path.name}"))
        for leftover in self.path.parent.glob(f"{draft.path.name}*"):
            leftover.unlink()
        with draft.write() as connection:
            schema.migrate(connection)
            connection.commit()
            connection.execute("CHECKPOINT")
            connection.begin()
        draft.path.rename(self.path)

    def _known_version(self, connection: DuckDBPyConnection) -> int:
        try:
            version = schema.schema_version(connection)
        except duckdb.CatalogException as error:
            raise UsageError(f"{self.path} is not a pcsindy warehouse") from error
        if version > len(schema.MIGRATIONS):
            raise WarehouseError(
                f"{self.path} comes from a newer pcsindy (schema {version}; this version knows up "
                f"to {len(schema.MIGRATIONS)}). Upgrade pcsindy; the workspace was not changed"
            )
        return version

    def _connect(self, read_only: bool) -> AbstractContextManager[DuckDBPyConnection]:
        keeper = _KEEPERS.get(self.path)
        return keeper.lend() if keeper else closing(open_in_turn(self.path, read_only))


def folder_beside(connection: DuckDBPyConnection, name: str) -> Path:
    query = "SELECT path FROM duckdb_databases() WHERE database_name = current_database()"
    return Path(connection.execute(query).fetchall()[0][0]).with_name(name)


def insert_rows(connection: DuckDBPyConnection, table: str, rows: Any, **constants: Any) -> None:
    """Append a DataFrame or Arrow table by column name, with `constants` as further columns.

    NaN in a DataFrame becomes NULL.
    """
    if not len(rows):
        return
    extra = "".join(f", ${name} AS {name}" for name in constants)
    # DuckDB finds `rows` by its name. A registered view would hold on to it until the commit.
    connection.execute(f'INSERT INTO {table} BY NAME SELECT *{extra} FROM "rows"', constants)


def sql_checksum(columns: str) -> str:
    """SQL: an aggregate that changes with any of these values, whatever the order of the rows.

    DuckDB joins the last column's hash by XOR, so hashed once, a like change in two rows cancels.
    """
    return f"bit_xor(hash(hash({columns})))"


def sql_list(integers: Iterable[int]) -> str:
    """Integers for `IN`. Written out, unlike a parameter, they let DuckDB skip row groups."""
    return f"({', '.join(str(int(value)) for value in sorted(integers)) or 'NULL'})"


def sql_among(column: str, integers: IntArray) -> str:
    """SQL: whether the column holds one of these sorted integers, however many they are."""
    steps = np.unique(np.diff(integers))
    between = f"{column} BETWEEN {int(integers[0])} AND {int(integers[-1])}"
    if len(steps) <= 1:
        return f"{between} AND ({column} - ({int(integers[0])})) % {int(steps.max(initial=1))} = 0"
    return f"{between} AND {column} IN {sql_list(integers)}"
