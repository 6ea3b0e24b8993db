"""Deletes all that is stored of a site or unit which has left the fleet file."""

from duckdb import DuckDBPyConnection

from data_contracts.names import unknown_name
from flows.warehouse.archive.catalog import microgrid_names, stored_fleet
from flows.warehouse.archive.renames import columns_by_table, remove_checkpoints
from flows.warehouse.progress.changes import BEGINNING_NS, log_change
from pcsindy_core.errors import UsageError

# Ids of changes must keep rising, and tracking has yet to close the site's runs.
_KEPT = ("changes", "cursors", "mlflow_progress")
# By column, the table that says whose rows these are.
_OWNERS = {"alert_id": "drift_alerts", "reading_id": "readings"}


def count_rows(connection: DuckDBPyConnection, microgrid: str, der: str | None) -> dict[str, int]:
    """By table, what `delete` would remove. Raises UsageError if that is not allowed."""
    _check(connection, microgrid, der)
    counts = {
        table: connection.execute(f"SELECT count(*) {rows}", values).fetchall()[0][0]
        for table, rows, values in _selections(connection, microgrid, der)
    }
    return {table: count for table, count in counts.items() if count}


def delete(connection: DuckDBPyConnection, microgrid: str, der: str | None) -> None:
    _check(connection, microgrid, der)
    for _, rows, values in _selections(connection, microgrid, der):
        connection.execute(f"DELETE {rows}", values)
    log_change(connection, microgrid, BEGINNING_NS)
    if der is None:
        remove_checkpoints(connection, microgrid)


def _selections(
    connection: DuckDBPyConnection, microgrid: str, der: str | None
) -> list[tuple[str, str, list[str]]]:
    """Each table, its rows as SQL and their values. Those that hang on another table come first."""
    names = {"microgrid": microgrid} | ({} if der is None else {"der": der})
    own, values = " AND ".join(f"{column} = ?" for column in names), list(names.values())
    tables = columns_by_table(connection)
    named = [table for table, columns in tables.items() if names.keys() <= set(columns)]
    hanging = [
        (table, f"FROM {table} WHERE {key} IN (SELECT {key} FROM {owner} WHERE {own})", values)
        for table, columns in tables.items()
        for key, owner in _OWNERS.items()
        if table not in named and key in columns and owner in named
    ]
    return hanging + [
        (table, f"FROM {table} WHERE {own}", values) for table in named if table not in _KEPT
    ]


def _check(connection: DuckDBPyConnection, microgrid: str, der: str | None) -> None:
    if microgrid not in (sites := microgrid_names(connection)):
        raise UsageError(unknown_name(microgrid, sites, "microgrid"))
    declared = {one.name: one.ders for one in stored_fleet(connection).microgrids}
    if microgrid in declared and (der is None or der in (one.name for one in declared[microgrid])):
        raise UsageError(
            f"{der or microgrid} is in the fleet of the last run, so the next would bring it back. "
            "Take it out of the fleet file and run first; to keep its history, give it `retired`"
        )
    if der is not None:
        query = "SELECT der FROM units WHERE microgrid = $1 UNION "
        query += "SELECT der FROM windows WHERE microgrid = $1"
        ders = sorted(name for (name,) in connection.execute(query, [microgrid]).fetchall())
        if der not in ders:
            raise UsageError(unknown_name(der, ders, "DER"))
