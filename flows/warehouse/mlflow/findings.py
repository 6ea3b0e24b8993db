"""What MLflow should hold of a microgrid's assessments, verdicts, drift scores and alerts."""

import json
from collections.abc import Collection
from typing import NamedTuple

from duckdb import DuckDBPyConnection

from flows.warehouse.drift.baselines import Row, fetch_rows
from flows.warehouse.mlflow.series import Sampling, sql_windows

_MAX_ROWS = 1000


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


class AlertSpan(NamedTuple):
    """`raised_ns` is the start of the window in which the alert was raised."""

    der: str
    kind: str
    raised_ns: int
    closed_ns: int | None


def alert_spans(connection: DuckDBPyConnection, microgrid: str, from_ns: int) -> list[AlertSpan]:
    """Of the alerts that were still open at this time or came later; the latest first."""
    rows = connection.execute(
        "SELECT der, kind, last_window_ns, closed_at_ns FROM drift_alerts "
        "WHERE microgrid = ? AND coalesce(closed_at_ns > ?, true) ORDER BY last_window_ns DESC",
        [microgrid, from_ns],
    ).fetchall()
    return [AlertSpan(*row) for row in rows]


def sampled_score_windows(
    connection: DuckDBPyConnection, microgrid: str, sampling: Sampling
) -> set[int]:
    rows = connection.execute(
        "SELECT max(window_start_ns) FROM drift_scores "
        f"WHERE microgrid = ? AND {sampling.sql_within} GROUP BY {sampling.sql_bin}",
        [microgrid],
    ).fetchall()
    return {start_ns for (start_ns,) in rows}


def scores_at(
    connection: DuckDBPyConnection, microgrid: str, starts_ns: Collection[int]
) -> list[tuple[str, int, float]]:
    """(der, start, the highest score of its detectors) in each of these windows."""
    if not starts_ns:
        return []
    return connection.execute(
        "SELECT der, window_start_ns, max(score) FROM drift_scores "
        f"WHERE microgrid = ? AND {sql_windows(starts_ns)} GROUP BY ALL",
        [microgrid],
    ).fetchall()


def last_scores(connection: DuckDBPyConnection, microgrid: str, from_ns: int) -> dict[str, float]:
    """By DER, the highest score in its last window from this time on."""
    rows = connection.execute(
        "SELECT der, arg_max(score, (window_start_ns, score)) FROM drift_scores "
        "WHERE microgrid = ? AND window_start_ns >= ? GROUP BY der",
        [microgrid, from_ns],
    ).fetchall()
    return dict(rows)
