"""The run of each DER and method: its series, summaries, and what was assessed."""

import json
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

from duckdb import DuckDBPyConnection

from data_contracts.fleet import Microgrid
from flows.common.hashing import digest
from flows.tracking import der_files, runs
from flows.tracking.mlflow_store import Tracking
from flows.tracking.runs import Update
from flows.tracking.sampling import Sampling
from flows.warehouse.archive.catalog import code_version
from flows.warehouse.drift.baselines import Row
from flows.warehouse.mlflow import series as mlflow_series
from flows.warehouse.mlflow.logged import Ledger, Points
from flows.warehouse.mlflow.series import Description, Series
from flows.warehouse.results import costs as mlflow_costs
from pcsindy_core.results import NOISE_AWARE, PERSISTENCE, Status
from pcsindy_core.signals import NS_PER_S
from pcsindy_core.summaries import CandidateResults, Summary, columns_of, summarise

# Summaries are of the latest windows, an hour's worth by default, so that their cost is bounded.
SUMMARY_STEPS = 360
_ASSESSED = ("assessed/", "assessed_error/")


def key_of(series: Series) -> str:
    return json.dumps(series, ensure_ascii=False)


def owner(tracking: Tracking, microgrid: str) -> str:
    return digest([tracking.workspace_id, microgrid])


def plan_series(
    connection: DuckDBPyConnection,
    tracking: Tracking,
    sampling: Sampling,
    ledger: Ledger,
    logged: Mapping[str, Points],
) -> tuple[dict[Series, Update], set[str]]:
    """Each run's missing points, and the keys of the runs that are no longer true."""
    description = sampling.description
    name, ders = description.microgrid, description.settings["ders"]
    known = {tuple(json.loads(key)): key for key in ledger.runs if key.startswith("[")}
    wanted: dict[Series, set[int]] = {
        (der, NOISE_AWARE): set() for der in description.windows_by_der
    }
    wanted |= {series: set() for series in known}
    for der, method, firsts_ns, last_ns in mlflow_series.firsts_and_lasts(
        connection, name, sampling.from_ns, sampling.final_ns, sampling.spacing_ns
    ):
        run = ledger.runs.get(key_of((der, method)))
        wanted[der, method] = sampling.choose(
            firsts_ns, last_ns, run.last_point_ns if run else None
        )

    starts_ns = {start_ns for key in known.values() for _, start_ns in logged[key]}
    truth = mlflow_series.values_at(connection, name, starts_ns.union(*wanted.values()))
    outdated = {
        key
        for series, key in known.items()
        if ledger.settings_hash != description.settings_hash
        or series[0] not in description.windows_by_der
        or not runs.still_true(logged[key], truth.get(series, {}))
    }
    updates, version = {}, code_version()
    for series, wanted_ns in sorted(wanted.items()):
        if series[0] in ders and series[0] in description.windows_by_der:
            have = logged.get(key_of(series), {})
            updates[series] = _describe_run(tracking, description, series, version)
            updates[series].points = {
                point: value
                for point, value in truth.get(series, {}).items()
                if point[1] in wanted_ns and point not in have
            }
    return updates, outdated


def _describe_run(
    tracking: Tracking, description: Description, series: Series, version: str
) -> Update:
    (der, method), microgrid, settings = series, description.microgrid, description.settings
    names = {"microgrid": microgrid, "der": der, "method": method}
    birth_tags = names | {runs.OWNER_TAG: owner(tracking, microgrid)}
    if method != PERSISTENCE:
        birth_tags |= runs.table_tag(der_files.XI_FILE)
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
    counts = description.windows_by_der[der]
    tags = {f"windows_{status}": str(counts.get(status, 0)) for status in Status}
    return Update(
        f"{microgrid[:100]} / {der[:100]} / {method}",
        birth_tags,
        params,
        [runs.dataset(tracking, microgrid, description.data_hash, span)],
        tags=tags | {"code_version": version, "data_hash": description.data_hash},
    )


def add_assessed(
    updates: Mapping[Series, Update],
    ledger: Ledger,
    assessments: Sequence[Row],
    verdicts: Sequence[Row],
) -> None:
    """Put each DER's present settings, their laws and its verdicts on its `pcsindy` run."""
    by_der = {der: update for (der, method), update in updates.items() if method == NOISE_AWARE}
    for row in reversed(assessments):
        if row["closed_at"] is None and (update := by_der.get(row["der"])):
            for prefix, value in zip(_ASSESSED, (row["value"], row["std_error"]), strict=True):
                update.scalars[prefix + row["parameter"]] = value
            update.tags[f"law/{row['parameter']}"] = row["law"]
    for row in verdicts:
        if update := by_der.get(row["der"]):
            update.tags[f"verdict/{row['parameter']}"] = row["outcome"]
    for der, update in by_der.items():
        if run := ledger.runs.get(key_of((der, NOISE_AWARE))):
            update.withdrawn |= {key for key in run.scalars if key.startswith(_ASSESSED)}


def add_summaries(
    connection: DuckDBPyConnection,
    updates: Mapping[Series, Update],
    ledger: Ledger,
    microgrid: Microgrid,
    description: Description,
) -> None:
    from_ns = description.last_ns - (SUMMARY_STEPS - 1) * description.step_ns
    summaries = _summaries(connection, microgrid, list(updates), from_ns)
    for series, update in updates.items():
        update.scalars |= summaries.get(series, {})
        if run := ledger.runs.get(key_of(series)):
            update.withdrawn |= run.scalars.keys()


def _summaries(
    connection: DuckDBPyConnection, microgrid: Microgrid, wanted: Sequence[Series], from_ns: int
) -> dict[Series, Summary]:
    rows = mlflow_series.summary_rows(connection, microgrid.name, from_ns)
    columns = columns_of(rows, "der", "method", "is_estimate")
    usable = mlflow_series.usable_shares(connection, microgrid.name, from_ns)
    summaries: dict[Series, Summary] = {}
    for der in microgrid.core_ders():
        by_candidate = {
            series: CandidateResults(
                usable.get(der.name, 0.0),
                columns.get((*series, True), {}),
                columns.get((*series, False), {}),
                columns.get((der.name, PERSISTENCE, False), {}),
            )
            for series in wanted
            if series[0] == der.name
        }
        summaries |= summarise(der, by_candidate)
    for series, cpu_s in mlflow_costs.cpu_s_per_window(connection, microgrid.name, from_ns).items():
        if series in summaries:
            summaries[series]["cpu_s_per_window"] = cpu_s
    return summaries
