"""Which recipient has been told of which alert."""

from collections.abc import Sequence

from duckdb import DuckDBPyConnection

from flows.warehouse.drift.alert_files import source_files
from flows.warehouse.drift.baselines import Row, fetch_rows

MAX_FILES_NAMED = 20

_IN_FLEET = "list_contains($microgrids, microgrid)"
# A nameplate alert that is already over only means that the nameplate was brought up to date.
_UNTOLD = f"""
SELECT alert_id, microgrid, der, kind, parameter,
    make_timestamp(onset_ns // 1000) AS onset,
    make_timestamp(detected_at_ns // 1000) AS detected_at,
    before, before_low, before_high, after, after_low, after_high, state, message,
    onset_ns, detected_at_ns
FROM drift_alerts
WHERE {_IN_FLEET} AND (state = 'open' OR state = 'ended' AND kind <> 'nameplate_deviation')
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


def count_open(connection: DuckDBPyConnection, microgrids: list[str]) -> int:
    [(count,)] = connection.execute(
        f"SELECT count(*) FROM drift_alerts WHERE state = 'open' AND {_IN_FLEET}",
        {"microgrids": microgrids},
    ).fetchall()
    return count


def mark_told(connection: DuckDBPyConnection, recipient: str, alert_ids: Sequence[str]) -> None:
    connection.execute(
        "INSERT INTO alert_deliveries SELECT unnest(?), ?, now()::TIMESTAMP", [alert_ids, recipient]
    )
