"""The CPU time that identification took, for MLflow's summaries."""

from collections.abc import Mapping

import pandas as pd
from duckdb import DuckDBPyConnection

from flows.warehouse.database.connection import insert_rows

Series = tuple[str, str]  # DER, method


def store_costs(
    connection: DuckDBPyConnection,
    microgrid: str,
    cpu_s: Mapping[Series, float],
    last_window_ns: int,
    windows: int,
) -> None:
    """Note one chunk's costs. `windows` is how many each DER had in it."""
    rows = pd.DataFrame([(*key, s) for key, s in cpu_s.items()], columns=["der", "method", "cpu_s"])
    chunk = {"microgrid": microgrid, "last_window_ns": last_window_ns, "windows": windows}
    insert_rows(connection, "costs", rows, **chunk)


def cpu_s_per_window(
    connection: DuckDBPyConnection, microgrid: str, from_ns: int
) -> dict[Series, float]:
    rows = connection.execute(
        "SELECT der, method, sum(cpu_s) / sum(windows) FROM costs "
        "WHERE microgrid = ? AND last_window_ns >= ? AND windows > 0 GROUP BY ALL",
        [microgrid, from_ns],
    ).fetchall()
    return {(der, method): cpu_s for der, method, cpu_s in rows}
