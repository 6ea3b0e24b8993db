"""From an alert back to the files that it rests on."""

from duckdb import DuckDBPyConnection

from data_contracts.credentials import redact


def source_files(
    connection: DuckDBPyConnection, microgrid: str, onset_ns: int, detected_at_ns: int
) -> list[str]:
    """The files behind the windows from an alert's onset to its detection, oldest first."""
    rows = connection.execute(
        "SELECT url FROM window_files WHERE microgrid = ? "
        "AND window_start_ns >= ? AND window_start_ns < ? "
        "GROUP BY url ORDER BY min(window_start_ns), url",
        [microgrid, onset_ns, detected_at_ns],
    ).fetchall()
    return [redact(url) for (url,) in rows]
