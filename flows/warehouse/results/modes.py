"""Keeps the table `modes` in step with the windows."""

from collections import defaultdict

import pyarrow as pa
from duckdb import DuckDBPyConnection

from data_contracts.chunks import WindowSettings
from flows.warehouse.database.connection import insert_rows
from flows.warehouse.drift import history
from pcsindy_core.mode_spans import ModeSpan, extend, reach_ns, rows_of_spans


def update_modes(
    connection: DuckDBPyConnection, microgrid: str, settings: WindowSettings, changed_from_ns: int
) -> None:
    """A span may be a year long, so only its last windows before the change are read again."""
    reach = max(reach_ns(settings.step_ns), settings.window_ns)
    from_ns = changed_from_ns - reach - 1
    spans: dict[str, list[ModeSpan]] = defaultdict(list)
    touched = connection.execute(
        "DELETE FROM modes WHERE microgrid = ? AND last_window_ns >= ? "
        "RETURNING der, start_ns, mode",
        [microgrid, from_ns],
    ).fetchall()
    for der, start_ns, mode in touched:
        if start_ns < from_ns:
            spans[der].append(ModeSpan(start_ns, from_ns, mode))
    for span in history.batches(connection, microgrid, from_ns).spans:
        windows = connection.execute(
            "SELECT der, list((window_start_ns, mode) ORDER BY window_start_ns) FROM windows "
            "WHERE microgrid = ? AND window_start_ns >= ? AND window_start_ns < ? "
            "AND mode IS NOT NULL GROUP BY der",
            [microgrid, *span],
        ).fetchall()
        for der, own in windows:
            extend(spans[der], own, settings.step_ns)
    rows = [
        {"der": der} | row
        for der, own in spans.items()
        for row in rows_of_spans(own, settings.window_ns)
    ]
    insert_rows(connection, "modes", pa.Table.from_pylist(rows), microgrid=microgrid)
