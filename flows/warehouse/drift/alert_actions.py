"""What people do about alerts: acknowledge, dismiss, mute and reopen them, and look them up."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import Literal

from duckdb import DuckDBPyConnection

from flows.warehouse.drift.baselines import Row, fetch_rows
from flows.warehouse.progress import drift_progress
from pcsindy_core.errors import UsageError

Action = Literal["acknowledge", "dismiss", "mute", "reopen"]
SHORTEST_ID = 4
IS_MUTED = "coalesce(muted_until > now()::TIMESTAMP, false)"
# Open, and nobody has taken it up.
IS_WAITING = f"(state = 'open' AND acknowledged_at IS NULL AND NOT {IS_MUTED})"


def record(
    connection: DuckDBPyConnection,
    action: Action,
    ids: Sequence[str],
    note: str,
    by: str,
    until: datetime | None = None,
) -> list[str]:
    """Returns the whole ids. An id may be given by its start. `until` is UTC, without a zone."""
    found = dict(_find(connection, given) for given in ids)
    for alert_id, microgrid in found.items():
        connection.execute(
            "INSERT INTO alert_actions SELECT coalesce(max(sequence), 0) + 1, ?, ?, ?, ?, ?, ?, "
            "now()::TIMESTAMP FROM alert_actions",
            [alert_id, microgrid, action, until, note, by],
        )
        drift_progress.mark_unpublished(connection, microgrid)
    return list(found)


def _find(connection: DuckDBPyConnection, given: str) -> tuple[str, str]:
    rows = connection.execute(
        "SELECT alert_id, microgrid FROM drift_alerts "
        "WHERE alert_id = $1 OR starts_with(alert_id, $1) AND length($1) >= $2",
        [given.strip(), SHORTEST_ID],
    ).fetchall()
    if len(rows) > 1:
        raise UsageError(f"the ids of {len(rows)} alerts start with {given!r}; give more of it")
    if not rows:
        raise UsageError(f"no alert has the id {given!r}; `pcsindy alerts list --all` shows them")
    return rows[0]


def listed(connection: DuckDBPyConnection, only_open: bool) -> list[Row]:
    """The latest first, each as it is exported and with the `actions` that bear on it."""
    alerts = fetch_rows(
        connection,
        f"SELECT *, {IS_MUTED} AS is_muted FROM alerts WHERE state = 'open' OR NOT ? "
        "ORDER BY detected_at DESC, microgrid, der, alert_id",
        [only_open],
    )
    actions = defaultdict(list)
    for row in fetch_rows(
        connection, "SELECT * EXCLUDE sequence FROM alert_history ORDER BY sequence"
    ):
        actions[row.pop("alert_id")].append(row)
    return [alert | {"actions": actions[alert["alert_id"]]} for alert in alerts]


def waiting(connection: DuckDBPyConnection, microgrids: Sequence[str]) -> list[Row]:
    """The open alerts that are neither acknowledged nor muted, the latest first."""
    return fetch_rows(
        connection,
        f"FROM alerts WHERE {IS_WAITING} AND list_contains(?, microgrid) "
        "ORDER BY detected_at DESC, microgrid, der, alert_id",
        [microgrids],
    )


def muted_ids(connection: DuckDBPyConnection) -> list[str]:
    rows = connection.sql(f"SELECT alert_id FROM alerts WHERE {IS_MUTED} ORDER BY ALL").fetchall()
    return [alert_id for (alert_id,) in rows]
