"""Which recipient has been told of which alert."""

from collections.abc import Sequence

from duckdb import DuckDBPyConnection

from flows.warehouse.drift.alert_actions import IS_MUTED
from flows.warehouse.drift.alert_files import source_files
from flows.warehouse.drift.baselines import Row, fetch_rows

MAX_FILES_NAMED = 20
# The recipient that stands for what a run prints.
SUMMARY = "summary"

_IN_FLEET = "list_contains($microgrids, microgrid)"
# A nameplate alert that is already over only means that the nameplate was brought up to date.
# A muted alert is told when its mute ends, if it is still open then.
_UNTOLD = f"""
SELECT alert_id, microgrid, der, kind, parameter,
    make_timestamp(onset_ns // 1000) AS onset,
    make_timestamp(detected_at_ns // 1000) AS detected_at,
    before, before_low, before_high, after, after_low, after_high, state, message,
    before_percent, after_percent, onset_ns, detected_at_ns
FROM handled_alerts
WHERE {_IN_FLEET} AND NOT {IS_MUTED}
    AND (state = 'open'
        OR state = 'ended' AND kind <> 'nameplate_deviation' AND muted_until IS NULL)
    AND alert_id NOT IN (SELECT alert_id FROM alert_deliveries WHERE recipient = $recipient)
ORDER BY detected_at_ns, microgrid, der, kind, parameter
"""


def untold(connection: DuckDBPyConnection, microgrids: list[str], recipient: str) -> list[Row]:
    alerts = fetch_rows(connection, _UNTOLD, {"microgrids": microgrids, "recipient": recipient})
    for alert in alerts:
        span_ns = alert.pop("onset_ns"), alert.pop("detected_at_ns")
        files = source_files(connection, alert["microgrid"], *span_ns)
        alert["source_files"] = files[-MAX_FILES_NAMED:]
    return alerts


def not_yet_told(
    connection: DuckDBPyConnection, recipient: str, alerts: Sequence[Row]
) -> list[Row]:
    if not alerts:
        return []
    query = "SELECT alert_id FROM alert_deliveries WHERE recipient = ?"
    told = {alert_id for (alert_id,) in connection.execute(query, [recipient]).fetchall()}
    return [alert for alert in alerts if alert["alert_id"] not in told]


def count_open(connection: DuckDBPyConnection, microgrids: list[str]) -> int:
    [(count,)] = connection.execute(
        f"SELECT count(*) FROM handled_alerts WHERE state = 'open' AND {_IN_FLEET}",
        {"microgrids": microgrids},
    ).fetchall()
    return count


def recently_reported(connection: DuckDBPyConnection) -> set[str]:
    """The ids of the alerts that no summary had until a day ago."""
    rows = connection.execute(
        "SELECT alert_id FROM drift_alerts EXCEPT SELECT alert_id FROM alert_deliveries "
        "WHERE recipient = ? AND delivered_at_utc < now()::TIMESTAMP - INTERVAL 24 HOURS",
        [SUMMARY],
    ).fetchall()
    return {alert_id for (alert_id,) in rows}


def mark_told(connection: DuckDBPyConnection, recipient: str, alert_ids: Sequence[str]) -> None:
    connection.execute(
        "INSERT INTO alert_deliveries SELECT *, now()::TIMESTAMP FROM ("
        "SELECT unnest(?::VARCHAR[]), ? EXCEPT SELECT alert_id, recipient FROM alert_deliveries)",
        [alert_ids, recipient],
    )
