"""What MLflow should hold of a microgrid's windows, read from the warehouse."""

import json
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
from duckdb import DuckDBPyConnection

from flows.warehouse.database.connection import sql_list
from flows.warehouse.mlflow.progress import Points
from flows.warehouse.progress.changes import BEGINNING_NS
from pcsindy_core.signals import NS_PER_S
from pcsindy_core.summaries import METRICS

HOUR_NS = 3600 * NS_PER_S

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


class Sampling(NamedTuple):
    """The last window of each `spacing_ns`, counted back from `until_ns` to `from_ns`."""

    from_ns: int
    until_ns: int
    spacing_ns: int

    @property
    def sql_within(self) -> str:
        return f"window_start_ns BETWEEN {self.from_ns} AND {self.until_ns}"

    @property
    def sql_bin(self) -> str:
        return f"({self.until_ns} - window_start_ns) // {self.spacing_ns}"


def stored_experiment_name(connection: DuckDBPyConnection) -> str | None:
    """The name that the last run's fleet file gave MLflow's experiment, if it gave one."""
    query = "SELECT max(fleet ->> 'mlflow_experiment') FROM fleet"
    return connection.sql(query).fetchall()[0][0]


def stored_microgrids(connection: DuckDBPyConnection) -> list[str]:
    """The names in the last run's fleet file."""
    query = "SELECT unnest(fleet ->> '$.microgrids[*].name') FROM fleet"
    return [name for (name,) in connection.sql(query).fetchall()]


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


def sampled_windows(
    connection: DuckDBPyConnection, microgrid: str, sampling: Sampling
) -> dict[Series, list[int]]:
    """For each DER and method, the starts of the sampled windows among those that it fitted.

    A sample of the whole history also has the first window.
    """
    fitted = " UNION ALL ".join(
        f"SELECT der, method, window_start_ns FROM {table} "
        f"WHERE microgrid = $1 AND {sampling.sql_within}"
        for table in ("estimates", "metrics")
    )
    rows = connection.execute(
        f"""
        SELECT der, method, min(first_ns), list(last_ns) FROM (
            SELECT der, method, min(window_start_ns) AS first_ns, max(window_start_ns) AS last_ns
            FROM ({fitted}) GROUP BY der, method, {sampling.sql_bin})
        GROUP BY ALL
        """,
        [microgrid],
    ).fetchall()
    is_whole = sampling.from_ns == BEGINNING_NS
    return {(der, method): [first] * is_whole + lasts for der, method, first, lasts in rows}


def values_at(
    connection: DuckDBPyConnection, microgrid: str, starts_ns: Collection[int]
) -> dict[Series, Points]:
    if not starts_ns:
        return {}
    rows = connection.execute(
        f"""
        SELECT der, method, key, window_start_ns, value FROM {_SERIES}
        WHERE microgrid = ? AND {sql_windows(starts_ns)} AND isfinite(value)
        """,
        [microgrid],
    ).fetchall()
    points: dict[Series, Points] = {}
    for der, method, key, start_ns, value in rows:
        points.setdefault((der, method), {})[key, start_ns] = value
    return points


def sql_windows(starts_ns: Collection[int]) -> str:
    """SQL: whether a row is of one of these windows. The bounds let DuckDB skip the rest."""
    return (
        f"window_start_ns BETWEEN {min(starts_ns)} AND {max(starts_ns)} "
        f"AND window_start_ns IN {sql_list(starts_ns)}"
    )


def latest_xi(
    connection: DuckDBPyConnection, microgrid: str, from_ns: int
) -> list[tuple[str, str, int, list[str], list[str], list[float | None]]]:
    """(der, method, start, terms, equations, values) of each last window from this time on."""
    return connection.execute(
        """
        WITH recent AS NOT MATERIALIZED (
            SELECT *, rowid AS place FROM coefficients
            WHERE microgrid = ? AND window_start_ns >= ?),
        latest AS (
            SELECT der, method, max(window_start_ns) AS window_start_ns FROM recent GROUP BY ALL)
        SELECT der, method, window_start_ns, list(term ORDER BY place),
            list(equation ORDER BY place), list(value ORDER BY place)
        FROM recent SEMI JOIN latest USING (der, method, window_start_ns) GROUP BY ALL
        """,
        [microgrid, from_ns],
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


def hours_with_windows(connection: DuckDBPyConnection, microgrid: str, from_ns: int) -> list[int]:
    """The start of each UTC hour that has windows from this time on."""
    # DuckDB's `//` and `%` round towards zero, which is upwards before 1970.
    rows = connection.execute(
        "SELECT DISTINCT window_start_ns - (window_start_ns % $1 + $1) % $1 FROM windows "
        "WHERE microgrid = $2 AND window_start_ns >= $3 ORDER BY 1",
        [HOUR_NS, microgrid, from_ns],
    ).fetchall()
    return [hour_ns for (hour_ns,) in rows]


def read_hour(
    connection: DuckDBPyConnection, microgrid: str, hour_ns: int
) -> dict[Series, pa.Table]:
    """Every value of the hour's windows as (window_start, key, value); Ξ is `xi/EQUATION/TERM`."""
    rows = connection.sql(
        f"""
        SELECT der, method, make_timestamp(window_start_ns // 1000)::TIMESTAMPTZ AS window_start,
            key, value
        FROM (
            FROM {_SERIES} UNION ALL
            SELECT microgrid, der, method, window_start_ns, 'xi/' || equation || '/' || term, value
            FROM coefficients)
        WHERE microgrid = ? AND window_start_ns >= {hour_ns}
            AND window_start_ns < {hour_ns + HOUR_NS} AND value IS NOT NULL
        ORDER BY ALL
        """,
        params=[microgrid],
    ).to_arrow_table()
    groups = rows.select(["der", "method"]).to_pandas().groupby(["der", "method"]).indices
    values = rows.drop_columns(["der", "method"])
    return {series: values.slice(places[0], len(places)) for series, places in groups.items()}
