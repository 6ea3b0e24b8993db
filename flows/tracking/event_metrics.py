"""What a microgrid's runs say of its events and of its worst single loss."""

from collections import defaultdict
from collections.abc import Mapping
from statistics import fmean, median

from duckdb import DuckDBPyConnection

from flows.tracking import tables
from flows.tracking.runs import RunContent
from flows.warehouse.drift.baselines import Row
from flows.warehouse.events import queries
from flows.warehouse.mlflow.series import Series

MOST_EVENTS = 100
_OF_THE_LOSS = {
    "margin_hz": "shedding_margin_hz",
    "extreme_hz": "worst_loss_extreme_hz",
    "is_lost": "worst_loss_loses_island",
}


def add_events(
    connection: DuckDBPyConnection,
    microgrid: str,
    site_run: RunContent,
    der_runs: Mapping[Series, RunContent],
) -> None:
    """The site's run gets the margin and the tables, and each method's its errors of playback."""
    site_run.replaces += tuple(_OF_THE_LOSS.values())
    for loss in queries.worst_losses(connection, microgrid):
        site_run.metrics |= {
            key: float(loss[c]) for c, key in _OF_THE_LOSS.items() if loss[c] is not None
        }
    if not (events := queries.latest_events(connection, microgrid, MOST_EVENTS)):
        return
    ids = [event["event_id"] for event in events]
    found = {
        t: queries.rows_of_events(connection, t, microgrid, ids) for t in ("responses", "playbacks")
    }
    for name, rows in ({"events": events} | found).items():
        site_run.files |= tables.table_files(name, rows)
    played: dict[Series, list[Row]] = defaultdict(list)
    for row in found["playbacks"]:
        played[row["der"], row["method"]].append(row)
    for key in played.keys() & der_runs.keys():
        metrics, rows = der_runs[key].metrics, played[key]
        metrics["playback_events"] = len(rows)
        metrics["playback_failed_share"] = fmean(not row["passed"] for row in rows)
        metrics["playback_diverged_share"] = fmean(row["diverged"] for row in rows)
        for column in ("rmse_pu", "rmse_hz"):
            if errors := [row[column] for row in rows if row[column] is not None]:
                metrics[f"playback_{column}"] = median(errors)
