"""Tells when earlier data that arrived late have changed a baseline."""

import math
from typing import NamedTuple

from duckdb import DuckDBPyConnection

from flows.warehouse.drift.baselines import Row, fetch_rows


class Judged(NamedTuple):
    """The starts of a DER's first and last windows that were scored, from a position on."""

    first_ns: int
    last_ns: int


class Before(NamedTuple):
    """How a microgrid stood before a replay. Only scores from its position on are read."""

    position_ns: int
    judged: dict[str, Judged]
    # By DER and parameter, for each baseline in force that the replay can change: its value, the
    # time before which its data lie, and how many windows had been scored before that.
    baselines: dict[tuple[str, str], tuple[float, int, int]]


def read_before(connection: DuckDBPyConnection, microgrid: str, position_ns: int) -> Before:
    judged = _judged(connection, microgrid, position_ns)
    baselines = {}
    for key, (value, end_ns) in _in_force(connection, microgrid).items():
        if key[0] in judged and position_ns < (until_ns := min(end_ns, judged[key[0]].last_ns)):
            scored = _scored(connection, microgrid, key[0], position_ns, until_ns)
            baselines[key] = value, until_ns, scored
    return Before(position_ns, judged, baselines)


def note_revisions(
    connection: DuckDBPyConnection, microgrid: str, before: Before, has_new_settings: bool
) -> list[Row]:
    """Record and return the baselines that differ now that there are more windows before their end.

    New settings can give more windows too, so then only those before the first one count.
    """
    if not before.baselines:
        return []
    from_ns, now, revised = before.position_ns, _in_force(connection, microgrid), []
    judged = _judged(connection, microgrid, from_ns)
    for (der, parameter), (value, until_ns, scored) in before.baselines.items():
        if (der, parameter) not in now or math.isclose(after := now[der, parameter][0], value):
            continue
        is_earlier = der in judged and judged[der].first_ns < before.judged[der].first_ns
        if is_earlier or (
            not has_new_settings and _scored(connection, microgrid, der, from_ns, until_ns) > scored
        ):
            revised.append({"der": der, "parameter": parameter, "before": value, "after": after})
            connection.execute(
                "INSERT INTO baseline_revisions VALUES (?, ?, ?, ?, ?, now()::TIMESTAMP)",
                [microgrid, der, parameter, value, after],
            )
    return revised


def revisions(connection: DuckDBPyConnection, microgrid: str | None, der: str | None) -> list[Row]:
    return fetch_rows(
        connection,
        "SELECT date_trunc('second', revised_at) AS revised_at, * EXCLUDE (revised_at) "
        "FROM baseline_revisions "
        "WHERE microgrid = coalesce($1, microgrid) AND der = coalesce($2, der) ORDER BY ALL",
        [microgrid, der],
    )


def _judged(connection: DuckDBPyConnection, microgrid: str, from_ns: int) -> dict[str, Judged]:
    rows = connection.execute(
        "SELECT der, min(window_start_ns), max(window_start_ns) FROM drift_scores "
        "WHERE microgrid = ? AND window_start_ns >= ? GROUP BY der",
        [microgrid, from_ns],
    ).fetchall()
    return {der: Judged(*span) for der, *span in rows}


def _in_force(
    connection: DuckDBPyConnection, microgrid: str
) -> dict[tuple[str, str], tuple[float, int]]:
    rows = connection.execute(
        "SELECT der, parameter, arg_max((value, period_end_ns), valid_from_ns) "
        "FROM drift_baselines WHERE microgrid = ? GROUP BY ALL ORDER BY ALL",
        [microgrid],
    ).fetchall()
    return {(der, parameter): latest for der, parameter, latest in rows}


def _scored(
    connection: DuckDBPyConnection, microgrid: str, der: str, from_ns: int, before_ns: int
) -> int:
    [(count,)] = connection.execute(
        "SELECT count(DISTINCT window_start_ns) FROM drift_scores "
        "WHERE microgrid = ? AND der = ? AND window_start_ns >= ? AND window_start_ns < ?",
        [microgrid, der, from_ns, before_ns],
    ).fetchall()
    return count
