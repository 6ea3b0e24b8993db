"""What MLflow should hold of a microgrid's windows, read from the warehouse."""

import json
from collections.abc import Collection, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa
from duckdb import DuckDBPyConnection

from flows.common.batches import Tables
from flows.warehouse.database.connection import sql_list
from flows.warehouse.database.opening import open_in_memory
from flows.warehouse.mlflow.logged import Points
from pcsindy_core.signals import NS_PER_S
from pcsindy_core.summaries import METRICS

DAY_NS = 86_400 * NS_PER_S

Series = tuple[str, str]  # DER, method

# Every number of a window as (key, value). Keys hold only our own words, never a user's name.
_SERIES = """(
    SELECT microgrid, der, method, window_start_ns, 'parameter/' || parameter AS key, value
    FROM estimates
    UNION ALL
    SELECT microgrid, der, method, window_start_ns, 'std_error/' || parameter, std_error
    FROM estimates
    UNION ALL
    SELECT microgrid, der, method, window_start_ns,
        if(equation = 'frequency', 'prediction/' || metric, metric || '/' || equation), value
    FROM metrics)"""


@dataclass(frozen=True)
class Description:
    """A microgrid's settings and data. The times are starts of windows."""

    microgrid: str
    settings: dict[str, Any]
    settings_hash: str
    data_hash: str
    windows_by_der: dict[str, dict[str, int]]
    first_ns: int
    last_ns: int

    @property
    def step_ns(self) -> int:
        return round(self.settings["step_s"] * NS_PER_S)


def describe(connection: DuckDBPyConnection, microgrids: Collection[str]) -> dict[str, Description]:
    """Those of the microgrids that have settings in force."""
    rows = connection.execute(
        """
        WITH by_der AS (
            SELECT microgrid, der, histogram(status) AS counts,
                min(window_start_ns) AS first_ns, max(window_start_ns) AS last_ns
            FROM windows WHERE microgrid IN (SELECT unnest($1)) GROUP BY ALL),
        judged AS (
            SELECT microgrid, map(list(der), list(counts)) AS counts,
                min(first_ns) AS first_ns, max(last_ns) AS last_ns
            FROM by_der GROUP BY ALL)
        SELECT microgrid, settings, settings_hash, counts, first_ns, last_ns
        FROM microgrids JOIN settings USING (settings_hash) LEFT JOIN judged USING (microgrid)
        WHERE microgrid IN (SELECT unnest($1))
        """,
        [list(microgrids)],
    ).fetchall()
    hashes = data_hashes(connection, microgrids)
    return {
        name: Description(
            name,
            json.loads(text),
            digest,
            hashes.get(name, ""),
            counts or {},
            first or 0,
            last or 0,
        )
        for name, text, digest, counts, first, last in rows
    }


def data_hashes(connection: DuckDBPyConnection, microgrids: Collection[str]) -> dict[str, str]:
    """A fingerprint of each microgrid's files and of how they were read."""
    rows = connection.execute(
        """
        SELECT microgrid, sha256(string_agg(DISTINCT content_hash || reading_hash, ''
            ORDER BY content_hash || reading_hash))[:16]
        FROM readings WHERE state != 'replaced' AND microgrid IN (SELECT unnest(?)) GROUP BY ALL
        """,
        [list(microgrids)],
    ).fetchall()
    return dict(rows)


def firsts_and_lasts(
    connection: DuckDBPyConnection, microgrid: str, from_ns: int, until_ns: int, spacing_ns: int
) -> list[tuple[str, str, list[int], int]]:
    """For each DER and method: its first window in each multiple of the spacing, and its last."""
    fitted = " UNION ALL ".join(
        f"SELECT der, method, window_start_ns FROM {table} "
        f"WHERE microgrid = $1 AND window_start_ns BETWEEN {from_ns} AND {until_ns}"
        for table in ("estimates", "metrics")
    )
    return connection.execute(
        f"""
        SELECT der, method, list(first_ns), max(last_ns) FROM (
            SELECT der, method, min(window_start_ns) AS first_ns, max(window_start_ns) AS last_ns
            FROM ({fitted}) GROUP BY der, method, window_start_ns // {spacing_ns})
        GROUP BY ALL
        """,
        [microgrid],
    ).fetchall()


def values_at(
    connection: DuckDBPyConnection, microgrid: str, starts_ns: Collection[int]
) -> dict[Series, Points]:
    if not starts_ns:
        return {}
    rows = connection.execute(
        f"""
        SELECT der, method, key, window_start_ns, value FROM {_SERIES}
        WHERE microgrid = ? AND {_among(starts_ns)} AND isfinite(value)
        """,
        [microgrid],
    ).fetchall()
    points: dict[Series, Points] = {}
    for der, method, key, start_ns, value in rows:
        points.setdefault((der, method), {})[key, start_ns] = value
    return points


def _among(starts_ns: Collection[int]) -> str:
    """The bounds let DuckDB skip the rest of the history."""
    return (
        f"window_start_ns BETWEEN {min(starts_ns)} AND {max(starts_ns)} "
        f"AND window_start_ns IN {sql_list(starts_ns)}"
    )


def latest_xi(
    connection: DuckDBPyConnection, microgrid: str, starts_ns: Collection[int]
) -> list[tuple[str, str, int, list[str], list[str], list[float | None]]]:
    """(der, method, start, terms, equations, values) in the latest of these windows with any."""
    if not starts_ns:
        return []
    return connection.execute(
        f"""
        SELECT der, method, window_start_ns, list(term ORDER BY rowid),
            list(equation ORDER BY rowid), list(value ORDER BY rowid)
        FROM coefficients WHERE microgrid = ? AND {_among(starts_ns)}
        GROUP BY der, method, window_start_ns
        QUALIFY window_start_ns = max(window_start_ns) OVER (PARTITION BY der, method)
        """,
        [microgrid],
    ).fetchall()


def summary_rows(connection: DuckDBPyConnection, microgrid: str, from_ns: int) -> pd.DataFrame:
    """(der, method, is_estimate, name, window_start_ns, value): what summaries are made of."""
    return connection.execute(
        """
        FROM (
            SELECT microgrid, der, method, true AS is_estimate, parameter AS name,
                window_start_ns, value
            FROM estimates
            UNION ALL
            SELECT microgrid, der, method, false, metric, window_start_ns, value
            FROM metrics WHERE list_contains(?, metric))
        SELECT * EXCLUDE microgrid WHERE microgrid = ? AND window_start_ns >= ?
        """,
        [list(METRICS), microgrid, from_ns],
    ).df()


def usable_shares(connection: DuckDBPyConnection, microgrid: str, from_ns: int) -> dict[str, float]:
    query = (
        "SELECT der, avg((status = 'ok')::INTEGER) FROM windows "
        "WHERE microgrid = ? AND window_start_ns >= ? GROUP BY der"
    )
    return dict(connection.execute(query, [microgrid, from_ns]).fetchall())


def days_with_windows(connection: DuckDBPyConnection, microgrid: str, from_ns: int) -> list[int]:
    """The start of each UTC day that has windows from this time on."""
    rows = connection.execute(
        f"SELECT DISTINCT window_start_ns // {DAY_NS} FROM windows "
        "WHERE microgrid = ? AND window_start_ns >= ? ORDER BY 1",
        [microgrid, from_ns],
    ).fetchall()
    return [day * DAY_NS for (day,) in rows]


def read_day(connection: DuckDBPyConnection, microgrid: str, day_ns: int) -> Tables:
    return {
        table: connection.sql(
            f"SELECT * EXCLUDE window_start FROM {table} WHERE microgrid = ? "
            f"AND window_start_ns >= {day_ns} AND window_start_ns < {day_ns + DAY_NS}",
            params=[microgrid],
        ).to_arrow_table()
        for table in ("estimates", "metrics", "coefficients")
    }


def by_series(tables: Tables) -> Iterator[tuple[Series, pa.Table]]:
    """Every value of a `read_day`, with Ξ as keys `xi/EQUATION/TERM`. It needs no warehouse."""
    with closing(open_in_memory()) as connection:
        for name, rows in tables.items():
            connection.register(name, rows)
        every = " UNION ".join(f"SELECT der, method FROM {name}" for name in tables)
        # One at a time, since sorting takes several times the rows' memory.
        for series in sorted(connection.execute(every).fetchall()):
            values = connection.sql(
                f"""
                SELECT make_timestamp(window_start_ns // 1000)::TIMESTAMPTZ AS window_start,
                    key, value
                FROM (
                    FROM {_SERIES} UNION ALL
                    SELECT microgrid, der, method, window_start_ns,
                        'xi/' || equation || '/' || term, value
                    FROM coefficients)
                WHERE der = ? AND method = ? AND value IS NOT NULL ORDER BY window_start, key
                """,
                params=list(series),
            ).to_arrow_table()
            if len(values):
                yield series, values
