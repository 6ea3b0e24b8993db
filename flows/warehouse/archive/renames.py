"""Moves all that is stored under a former name to the present one.

It goes through every table with a column `microgrid`, so a new table needs nothing here.
"""

import json
import shutil
from collections.abc import Collection

from duckdb import DuckDBPyConnection

from data_contracts.contracts.plain_names import plain_name
from data_contracts.fleet import Fleet
from flows.warehouse.database.connection import folder_beside, sql_list
from flows.warehouse.progress.changes import BEGINNING_NS, log_change
from pcsindy_core.results import Status

# Under its former name a site stays in MLflow's progress, until tracking has closed its runs.
# Stored frames keep the name that they were read under.
_KEEPS_SITE_NAME, _KEEPS_DER_NAME = "mlflow_progress", "early_measurements"
# Runs may have stored rows under both names before `former_names` was given. A table with one of
# these columns then keeps the newer of two rows that agree in it.
_KEYS = ("window_start_ns", "stretch_start_ns", "event_id", "url")
# One with any of these is a record, and keeps all rows. Any other keeps those of the newer name.
_RECORD_COLUMNS = {"alert_id", "sequence", "change_id", "content_hash", "revised_at", "scales"}


def columns_by_table(connection: DuckDBPyConnection) -> dict[str, list[str]]:
    rows = connection.sql(
        "SELECT table_name, list(column_name) FROM duckdb_columns() "
        "SEMI JOIN duckdb_tables() USING (table_oid) GROUP BY ALL ORDER BY ALL"
    ).fetchall()
    return dict(rows)


def follow_renames(connection: DuckDBPyConnection, fleet: Fleet) -> None:
    sites = {name for (name,) in connection.sql("SELECT microgrid FROM microgrids").fetchall()}
    for microgrid in fleet.microgrids:
        name = microgrid.name
        formers = [each for each in microgrid.former_names if each in sites - {name}]
        for former in formers:
            _rename_site(connection, former, name)
        ders = {old: der.name for der in microgrid.ders for old in der.former_names}
        for former in _stored_ders(connection, name, ders.keys() - ders.values()):
            _rename_der(connection, name, former, ders[former])
            formers.append(former)
        if formers:
            log_change(connection, name, BEGINNING_NS)
            connection.execute("DELETE FROM drift_progress WHERE microgrid = ?", [name])


def _stored_ders(connection: DuckDBPyConnection, site: str, names: Collection[str]) -> list[str]:
    if not names:
        return []
    query = " UNION ".join(
        f"SELECT der FROM {table} WHERE microgrid = $1 AND der IN $2"
        for table in ("units", "drift_alerts", "baseline_decisions")
    )
    return sorted(der for (der,) in connection.execute(query, [site, list(names)]).fetchall())


def _rename_site(connection: DuckDBPyConnection, former: str, name: str) -> None:
    names = {"former": former, "name": name}
    tables = columns_by_table(connection)
    del tables[_KEEPS_SITE_NAME]
    _drop_doubled_readings(connection, tables, former, name)
    _move(connection, tables, "microgrid", "true", names)
    remove_checkpoints(connection, former)


def _rename_der(connection: DuckDBPyConnection, site: str, former: str, name: str) -> None:
    names = {"site": site, "former": former, "name": name}
    tables = columns_by_table(connection)
    del tables[_KEEPS_DER_NAME]
    _move(connection, tables, "der", "microgrid = $site", names)
    for table, columns in tables.items():
        for column in (each for each in columns if each.endswith("_der")):
            own = f"microgrid = $site AND {column} = $former"
            connection.execute(f"UPDATE {table} SET {column} = $name WHERE {own}", names)
    query = "SELECT declared FROM handovers WHERE microgrid = ?"
    for (text,) in connection.execute(query, [site]).fetchall():
        declared = json.loads(text)
        for der in declared["ders"]:
            der["name"] = name if der["name"] == former else der["name"]
        query = "UPDATE handovers SET declared = ? WHERE microgrid = ?"
        connection.execute(query, [json.dumps(declared), site])


def _move(
    connection: DuckDBPyConnection,
    tables: dict[str, list[str]],
    column: str,
    scope: str,
    names: dict[str, str],
) -> None:
    old, new = (f"{scope} AND {column} = ${key}" for key in ("former", "name"))
    # Under the new name a window may only have lacked the frames that the archive has dropped.
    connection.execute(
        f"DELETE FROM windows WHERE {new} AND status = '{Status.BAD_DATA}' "
        f"AND window_start_ns IN (SELECT window_start_ns FROM windows WHERE {old})",
        names,
    )
    for table, columns in tables.items():
        if not {"microgrid", column} <= set(columns):
            continue
        if _RECORD_COLUMNS.isdisjoint(columns):
            key = next((each for each in _KEYS if each in columns), "1")
            newer = f"{key} IN (SELECT {key} FROM {table} WHERE {new})"
            connection.execute(f"DELETE FROM {table} WHERE {old} AND {newer}", names)
        connection.execute(f"UPDATE {table} SET {column} = $name WHERE {old}", names)


def _drop_doubled_readings(
    connection: DuckDBPyConnection, tables: dict[str, list[str]], former: str, name: str
) -> None:
    """Those of files that were read again under the new name."""
    doubled = connection.execute(
        "SELECT reading_id FROM readings WHERE microgrid = ? AND (url, content_hash) IN ("
        "SELECT (url, content_hash) FROM readings WHERE microgrid = ? AND state != 'replaced')",
        [former, name],
    ).fetchall()
    among = sql_list(each for (each,) in doubled)
    for table in (table for table, columns in tables.items() if "reading_id" in columns):
        connection.execute(f"DELETE FROM {table} WHERE reading_id IN {among}")


def remove_checkpoints(connection: DuckDBPyConnection, site: str) -> None:
    """They only save time, so this need not wait for the commit."""
    shutil.rmtree(folder_beside(connection, "checkpoints") / plain_name(site), ignore_errors=True)
