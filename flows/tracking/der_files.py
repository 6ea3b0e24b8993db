"""The artifacts of a DER's runs: its latest Ξ, and every window's values."""

import io
import math
from collections import defaultdict
from collections.abc import Mapping
from datetime import UTC, datetime

import pyarrow.parquet as pq

from flows.tracking import runs, tables
from flows.tracking.heat_map import draw_heat_map
from flows.tracking.mlflow_store import Tracking
from flows.warehouse.mlflow import series as mlflow_series
from flows.warehouse.mlflow.series import Series
from pcsindy_core.signals import NS_PER_S


def upload_files(
    tracking: Tracking, microgrid: str, run_ids: Mapping[Series, str], from_ns: int
) -> None:
    """Bring these runs' files up to date, given that no window before `from_ns` has changed."""
    if not run_ids:
        return
    warehouse = tracking.workspace.warehouse
    with warehouse.read() as connection:
        latest = mlflow_series.latest_xi(connection, microgrid, from_ns)
        hours_ns = mlflow_series.hours_with_windows(connection, microgrid, from_ns)
    files: dict[Series, dict[str, bytes]] = defaultdict(dict)
    for der, method, start_ns, terms, equations, values in latest:
        if (der, method) in run_ids:
            xi = {term: dict.fromkeys(equations, math.nan) for term in terms}
            for term, equation, value in zip(terms, equations, values, strict=True):
                xi[term][equation] = math.nan if value is None else value
            title = f"{method}, window from {_time(start_ns):%Y-%m-%d %H:%M:%S} UTC"
            table = tables.json_file([{"term": term} | row for term, row in xi.items()])
            files[der, method] = {"xi.json": table, "xi.png": draw_heat_map(xi, title)}
    # A file an hour, so that new data cost the same at any time of day.
    for hour_ns in hours_ns:
        with warehouse.read() as connection:
            by_series = mlflow_series.read_hour(connection, microgrid, hour_ns)
        for series in by_series.keys() & run_ids.keys():
            pq.write_table(by_series[series], file := io.BytesIO())
            hour = {f"windows/{_time(hour_ns):%Y-%m-%dT%H}.parquet": file.getvalue()}
            runs.upload(tracking, run_ids[series], files.pop(series, {}) | hour)
    for series, left in files.items():
        runs.upload(tracking, run_ids[series], left)


def _time(time_ns: int) -> datetime:
    return datetime.fromtimestamp(time_ns // NS_PER_S, UTC)
