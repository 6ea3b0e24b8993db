"""Events and the worst single loss, as the report and MLflow show them."""

from typing import NamedTuple

from duckdb import DuckDBPyConnection

from flows.warehouse.database.connection import sql_checksum
from flows.warehouse.drift.baselines import Row, fetch_rows


class EventDetails(NamedTuple):
    event: Row
    responses: list[Row]
    playbacks: list[Row]
    curves: list[Row]


def event_ids(connection: DuckDBPyConnection) -> set[str]:
    return {event_id for (event_id,) in connection.sql("SELECT event_id FROM events").fetchall()}


def latest_events(
    connection: DuckDBPyConnection, microgrid: str | None, most: int, among: set[str] | None = None
) -> list[Row]:
    """The latest first, each with the units that `failed` to respond. None is every microgrid."""
    chosen = "" if among is None else "AND event_id IN (SELECT unnest($3::VARCHAR[]))"
    events = fetch_rows(
        connection,
        f"FROM events WHERE microgrid = coalesce($1, microgrid) {chosen} "
        "ORDER BY start_ns DESC, microgrid LIMIT $2",
        [microgrid, most] + ([] if among is None else [sorted(among)]),
    )
    if not events:
        return []
    rows = connection.execute(
        "SELECT microgrid, event_id, list(der ORDER BY der) FROM responses "
        "WHERE event_id IN (SELECT unnest(?)) AND outcome IN ('none', 'short') GROUP BY ALL",
        [[event["event_id"] for event in events]],
    ).fetchall()
    failed = {(name, event_id): ders for name, event_id, ders in rows}
    return [row | {"failed": failed.get((row["microgrid"], row["event_id"]))} for row in events]


def rows_of_events(
    connection: DuckDBPyConnection, table: str, microgrid: str, event_ids: list[str]
) -> list[Row]:
    """Of `responses`, `playbacks` or `event_curves`."""
    query = f"FROM {table} WHERE microgrid = ? AND list_contains(?, event_id) ORDER BY ALL"
    return fetch_rows(connection, query, [microgrid, event_ids]) if event_ids else []


def event_details(connection: DuckDBPyConnection, microgrid: str, event_id: str) -> EventDetails:
    query = "FROM events WHERE microgrid = ? AND event_id = ?"
    [event] = fetch_rows(connection, query, [microgrid, event_id])
    tables = ("responses", "playbacks", "event_curves")
    return EventDetails(
        event, *(rows_of_events(connection, t, microgrid, [event_id]) for t in tables)
    )


def event_versions(connection: DuckDBPyConnection) -> dict[tuple[str, str], str]:
    """By microgrid and event, a text that changes with what is known of it."""
    sums = (
        f"SELECT microgrid, event_id, {sql_checksum('t')} AS part FROM {table} t GROUP BY ALL"
        for table in ("events", "responses", "playbacks")
    )
    query = (
        "SELECT microgrid, event_id, string_agg(part, ' ' ORDER BY part) "
        f"FROM ({' UNION ALL '.join(sums)}) GROUP BY ALL"
    )
    return {(name, id_): text for name, id_, text in connection.sql(query).fetchall()}


def worst_losses(connection: DuckDBPyConnection, microgrid: str | None = None) -> list[Row]:
    """The least margin first, and then the lowest frequency."""
    query = (
        "FROM shedding_checks WHERE microgrid = coalesce(?, microgrid) "
        "ORDER BY is_lost DESC, margin_hz, extreme_hz, microgrid"
    )
    return fetch_rows(connection, query, [microgrid])
