"""Score each window against its DER's reference: the nameplate, or else the baseline in force."""

import json
from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest

import pandas as pd
from duckdb import DuckDBPyConnection

from data_contracts.fleet import Microgrid
from data_contracts.fleet.schedule import schedule_of
from flows.warehouse.database.connection import insert_rows
from flows.warehouse.drift import history
from flows.warehouse.drift.baselines import ReferencePeriod, reference_periods_by_der
from flows.warehouse.drift.history import LATEST_NS
from pcsindy_core.drift.schedule import Schedule
from pcsindy_core.metrics import reference_metrics
from pcsindy_core.results import INTUITIVE


def update_reference_metrics(
    connection: DuckDBPyConnection, microgrid: Microgrid, from_ns: int
) -> int:
    """Score the windows from this time on, or from where a reference has changed; say which."""
    name, periods = microgrid.name, reference_periods_by_der(connection, microgrid)
    schedules = [schedule_of(microgrid, der) for der in microgrid.ders]
    from_ns = min(from_ns, _replace_references(connection, name, periods))
    if from_ns == LATEST_NS:
        return from_ns
    connection.execute(
        "DELETE FROM metrics WHERE microgrid = ? AND window_start_ns >= ? AND der IN ? "
        "AND metric IN ('correlation', 'norm_ratio', 'relative_error')",
        [name, from_ns, list(periods)],
    )
    for span in history.batches(connection, name, from_ns).spans:
        estimates, coefficients = (
            connection.sql(
                f"SELECT * EXCLUDE (microgrid, window_start) FROM {table} WHERE microgrid = ? "
                f"AND window_start_ns >= ? AND window_start_ns < ? AND method != '{INTUITIVE}'",
                params=[name, *span],
            )
            .to_arrow_table()
            .to_pandas(strings_to_categorical=True, use_threads=False)
            for table in ("estimates", "coefficients")
        )
        parts = [
            rows
            for one in schedules
            for rows in _score(one, periods[one.name], estimates, coefficients)
        ]
        if parts:
            insert_rows(connection, "metrics", pd.concat(parts), microgrid=name)
    return from_ns


def _score(
    schedule: Schedule,
    periods: Sequence[ReferencePeriod],
    estimates: pd.DataFrame,
    coefficients: pd.DataFrame,
) -> Iterator[pd.DataFrame]:
    ends_ns = [*(start_ns for start_ns, _ in periods[1:]), LATEST_NS]
    for (start_ns, reference), end_ns in zip(periods, ends_ns, strict=False):
        inside = []
        for rows in (estimates, coefficients):
            starts_ns = rows["window_start_ns"].to_numpy()
            inside.append(rows[(starts_ns >= start_ns) & (starts_ns < end_ns)])
        if any(map(len, inside)):
            yield reference_metrics(schedule.at(start_ns), reference, *inside)


def _replace_references(
    connection: DuckDBPyConnection, microgrid: str, periods: Mapping[str, list[ReferencePeriod]]
) -> int:
    """Store what each DER is scored against, and say from when that differs from before."""
    own = "FROM metric_references WHERE microgrid = ?"
    before = dict(connection.execute(f"SELECT der, parameters {own}", [microgrid]).fetchall())
    differing_ns = [
        period[0]
        for der, now in periods.items()
        for pair in zip_longest(map(tuple, json.loads(before.get(der, "[]"))), now)
        for period in pair
        if period and pair[0] != pair[1]
    ]
    if differing_ns:
        connection.execute(f"DELETE {own}", [microgrid])
        texts = [json.dumps(each, sort_keys=True) for each in periods.values()]
        rows = pd.DataFrame({"der": list(periods), "parameters": texts})
        insert_rows(connection, "metric_references", rows, microgrid=microgrid)
    return min(differing_ns, default=LATEST_NS)
