"""The artifacts of a DER's runs: its latest Ξ, and every window's values."""

import io
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from datetime import UTC, datetime
from functools import partial

import pyarrow.parquet as pq
from duckdb import DuckDBPyConnection

from flows.common.batches import Tables
from flows.tracking import runs
from flows.tracking.heat_map import draw_heat_map
from flows.tracking.mlflow_store import Tracking
from flows.tracking.runs import Update
from flows.tracking.sampling import Sampling
from flows.warehouse.database.connection import Warehouse
from flows.warehouse.mlflow import series as mlflow_series
from flows.warehouse.mlflow.series import Series
from flows.warehouse.progress.changes import BEGINNING_NS
from pcsindy_core.signals import NS_PER_S

XI_FILE = "xi.json"
_NS_PER_US = 1000


def add_xi(
    connection: DuckDBPyConnection, updates: Mapping[Series, Update], sampling: Sampling
) -> None:
    description = sampling.description
    lasts = mlflow_series.firsts_and_lasts(
        connection,
        description.microgrid,
        sampling.from_ns,
        description.last_ns,
        sampling.spacing_ns,
    )
    # The last window may have metrics and no Ξ, so the spread ones stand by.
    starts_ns = {start for *_, firsts_ns, last_ns in lasts for start in (*firsts_ns, last_ns)}
    for der, method, start_ns, terms, equations, values in mlflow_series.latest_xi(
        connection, description.microgrid, starts_ns
    ):
        if update := updates.get((der, method)):
            xi = {term: dict.fromkeys(equations, math.nan) for term in terms}
            for term, equation, value in zip(terms, equations, values, strict=True):
                xi[term][equation] = math.nan if value is None else value
            title = f"{method}, window from {_time(start_ns):%Y-%m-%d %H:%M:%S} UTC"
            update.files[XI_FILE] = runs.table_file([{"term": t} | row for t, row in xi.items()])
            update.plots["xi.png"] = partial(draw_heat_map, xi, title)


def read_days(
    warehouse: Warehouse, microgrid: str, from_ns: int, has_new_runs: bool
) -> Iterator[Tables]:
    with warehouse.read() as connection:
        days_ns = mlflow_series.days_with_windows(
            connection, microgrid, BEGINNING_NS if has_new_runs else _day_ns(from_ns)
        )
    for day_ns in days_ns:
        with warehouse.read() as connection:
            day = mlflow_series.read_day(connection, microgrid, day_ns)
        yield day


def upload_days(
    tracking: Tracking,
    days: Iterable[Tables],
    run_ids: Mapping[Series, str],
    from_ns: int,
    new: Collection[Series],
) -> None:
    """A file a day: those from `from_ns` on, and for the `new` runs all of them."""
    for day in days:
        for series, table in mlflow_series.by_series(day):
            day_ns = _day_ns(table["window_start"][0].value * _NS_PER_US)
            if series in run_ids and (day_ns >= _day_ns(from_ns) or series in new):
                pq.write_table(table, file := io.BytesIO())
                name = f"{_time(day_ns):%Y-%m-%d}.parquet"
                runs.upload(tracking, run_ids[series], {name: file.getvalue()}, "windows")


def _day_ns(time_ns: int) -> int:
    return time_ns - time_ns % mlflow_series.DAY_NS


def _time(time_ns: int) -> datetime:
    return datetime.fromtimestamp(time_ns // NS_PER_S, UTC)
