"""What MLflow should hold of a microgrid's assessments, verdicts, drift scores and alerts."""

import json
from collections.abc import Collection

from duckdb import DuckDBPyConnection

from flows.warehouse.database.connection import sql_list
from flows.warehouse.drift.baselines import Row, fetch_rows

_MAX_ROWS = 1000
_MARKED_ALERTS = 16


def assessments(connection: DuckDBPyConnection, microgrid: str) -> list[Row]:
    """The latest first, so the first row of a DER and parameter is its present setting, if open."""
    return fetch_rows(
        connection,
        f"""
        SELECT der, span_start, span_end, parameter, value, std_error, law, closed_at
        FROM assessments WHERE microgrid = ?
        QUALIFY row_number() OVER (ORDER BY span_end_ns DESC, der, parameter) <= {_MAX_ROWS}
            OR span_end_ns = max(span_end_ns) OVER (PARTITION BY der, parameter)
            OR span_end_ns = min(span_end_ns) OVER (PARTITION BY der, parameter)
        ORDER BY span_end_ns DESC, der, parameter
        """,
        [microgrid],
    )


def verdicts(connection: DuckDBPyConnection, microgrid: str) -> list[Row]:
    return fetch_rows(
        connection,
        "SELECT der, parameter, outcome, declared, value, std_error, since, detail, "
        "reason_code, more_data_help FROM verdicts WHERE microgrid = ? ORDER BY der, parameter",
        [microgrid],
    )


def coefficients(connection: DuckDBPyConnection, microgrid: str) -> dict[str, dict[str, float]]:
    """By DER, its frequency law as last fitted."""
    rows = connection.execute(
        "SELECT der, pictures -> '$.frequency.coefficients' FROM standings WHERE microgrid = ?",
        [microgrid],
    ).fetchall()
    return {der: json.loads(text) for der, text in sorted(rows) if text}


def latest_alerts(connection: DuckDBPyConnection, microgrid: str) -> list[Row]:
    return fetch_rows(
        connection,
        "SELECT * EXCLUDE microgrid FROM alerts WHERE microgrid = ? "
        f"ORDER BY state <> 'open', detected_at DESC, alert_id LIMIT {_MAX_ROWS}",
        [microgrid],
    )


def alert_spans_ns(connection: DuckDBPyConnection, microgrid: str) -> list[tuple[int, int | None]]:
    """The window in which each alert was raised, and when it closed; the latest first."""
    return connection.execute(
        "SELECT last_window_ns, closed_at_ns FROM drift_alerts WHERE microgrid = ? ORDER BY 1 DESC",
        [microgrid],
    ).fetchall()


def marked_ns(spans_ns: list[tuple[int, int | None]]) -> set[int]:
    return {raised_ns for raised_ns, _ in spans_ns[:_MARKED_ALERTS]}


def scores(
    connection: DuckDBPyConnection,
    microgrid: str,
    from_ns: int,
    spacing_ns: int,
    starts_ns: Collection[int],
) -> list[tuple[str, int, float, bool]]:
    """(der, start, highest score, whether it is the first in a multiple of the spacing).

    It gives those firsts, the last window, and the windows named.
    """
    return connection.execute(
        f"""
        SELECT der, window_start_ns, max(score),
            window_start_ns = min(window_start_ns)
                OVER (PARTITION BY window_start_ns // {spacing_ns}) AS is_first
        FROM drift_scores WHERE microgrid = ? AND window_start_ns >= {from_ns}
        GROUP BY der, window_start_ns
        QUALIFY is_first OR window_start_ns = max(window_start_ns) OVER ()
            OR window_start_ns IN {sql_list(starts_ns)}
        """,
        [microgrid],
    ).fetchall()
