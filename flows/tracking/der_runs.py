"""The run of each DER and method: its series, summaries, and what was assessed."""

from collections.abc import Collection, Sequence
from datetime import UTC, datetime

from duckdb import DuckDBPyConnection

from data_contracts.fleet import Microgrid
from flows.tracking import runs
from flows.tracking.mlflow_store import Tracking
from flows.tracking.runs import RunContent
from flows.warehouse.archive.catalog import code_version
from flows.warehouse.drift.baselines import Row
from flows.warehouse.mlflow import series as mlflow_series
from flows.warehouse.mlflow.progress import Points
from flows.warehouse.mlflow.series import Description, Sampling, Series
from flows.warehouse.results import costs
from pcsindy_core.results import NOISE_AWARE, PERSISTENCE, Status
from pcsindy_core.signals import NS_PER_S
from pcsindy_core.summaries import CandidateResults, Summary, columns_of, summarise

# Summaries are of the latest windows, an hour's worth by default, so that their cost is bounded.
SUMMARY_STEPS = 360
# The beginnings of the metrics and tags that may cease to be known.
_REPLACED = (
    *("median_", "scatter_percent/", "nameplate_error_percent/", "cpu_s_per_window"),
    *("one_step_", "free_run_", "persistence_"),
    *("assessed/", "assessed_error/", "law/", "verdict/"),
)


def summaries_from_ns(description: Description) -> int:
    return description.last_ns - (SUMMARY_STEPS - 1) * description.step_ns


def sampled_points(
    connection: DuckDBPyConnection, microgrid: str, sampling: Sampling
) -> dict[Series, Points]:
    sampled = mlflow_series.sampled_windows(connection, microgrid, sampling)
    values = mlflow_series.values_at(connection, microgrid, set().union(*sampled.values()))
    return {
        series: {point: x for point, x in values.get(series, {}).items() if point[1] in starts_ns}
        for series, starts_ns in sampled.items()
    }


def describe_run(tracking: Tracking, description: Description, series: Series) -> RunContent:
    """Its name, tags, parameters and dataset."""
    (der, method), microgrid, settings = series, description.microgrid, description.settings
    names = {"microgrid": microgrid, "der": der, "method": method}
    counts = description.windows_by_der[der]
    tags = {
        **names,
        runs.OWNER_TAG: runs.owner(tracking, microgrid),
        "code_version": code_version(),
        "data_hash": description.data_hash,
        **{f"windows_{status}": str(counts.get(status, 0)) for status in Status},
    }
    params = {
        **names,
        "settings_hash": description.settings_hash,
        **{key: value for key, value in settings.items() if key not in ("ders", "methods")},
        **settings["ders"][der],
    }
    span = {
        f"{end}_window": datetime.fromtimestamp(start_ns / NS_PER_S, UTC)
        for end, start_ns in (("first", description.first_ns), ("last", description.last_ns))
    }
    data = [runs.dataset(tracking, microgrid, description.data_hash, span)]
    name = f"{microgrid[:100]} / {der[:100]} / {method}"
    return RunContent(name, tags, params, data, replaces=_REPLACED)


def add_assessed(
    content: RunContent, der: str, assessments: Sequence[Row], verdicts: Sequence[Row]
) -> None:
    """Put the DER's present settings, their laws and its verdicts on its run."""
    for row in reversed(assessments):
        if row["der"] == der and row["closed_at"] is None:
            content.metrics[f"assessed/{row['parameter']}"] = row["value"]
            content.metrics[f"assessed_error/{row['parameter']}"] = row["std_error"]
            content.tags[f"law/{row['parameter']}"] = row["law"]
    for row in verdicts:
        if row["der"] == der:
            content.tags[f"verdict/{row['parameter']}"] = row["outcome"]


def summaries(
    connection: DuckDBPyConnection,
    microgrid: Microgrid,
    description: Description,
    known: Collection[Series],
) -> dict[str, dict[str, Summary]]:
    """By DER and method, for the `known` series and those with recent windows.

    Every DER that has windows has the method `pcsindy`, whose run also holds its assessments.
    """
    name, from_ns = microgrid.name, summaries_from_ns(description)
    rows = mlflow_series.summary_rows(connection, name, from_ns)
    columns = columns_of(rows, "der", "method", "is_estimate")
    usable = mlflow_series.usable_shares(connection, name, from_ns)
    every, found = sorted({*known, *(key[:2] for key in columns)}), {}
    for der in (der for der in microgrid.core_ders() if der.name in description.windows_by_der):
        by_method = {
            method: CandidateResults(
                usable.get(der.name, 0.0),
                columns.get((der.name, method, True), {}),
                columns.get((der.name, method, False), {}),
                columns.get((der.name, PERSISTENCE, False), {}),
            )
            for method in (NOISE_AWARE, *(method for own, method in every if own == der.name))
        }
        found[der.name] = summarise(der, by_method)
    for (own, method), cpu_s in costs.cpu_s_per_window(connection, name, from_ns).items():
        if method in found.get(own, {}):
            found[own][method]["cpu_s_per_window"] = cpu_s
    return found
