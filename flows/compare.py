"""The comparison: archive → DuckDB → each variant's windows → scores → MLflow.

It stores no window, assessment, alert or baseline.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from prefect import flow, task
from prefect.runtime import flow_run

from data_contracts.chunks import WindowSettings
from data_contracts.fleet import Fleet, load_fleet
from flows.common.frame_files import Excerpt
from flows.common.hashing import digest
from flows.common.period import Period
from flows.common.run_log import RunLog
from flows.common.summary import RunSummary
from flows.comparison.scoring import Score, ScoreTable
from flows.comparison.trials import Outcomes, Trial, plan_trials, run_trial
from flows.comparison.variants import Variant, make_variants
from flows.ingest import ingest
from flows.runtime import scratch
from flows.runtime.final_state import final_state, log_summary
from flows.runtime.resources import open_resources
from flows.runtime.task_runners import one_thread
from flows.runtime.tasks import TASK_OPTIONS
from flows.runtime.workers import Workers
from flows.tracking.comparison_runs import Logged, log_comparison
from flows.tracking.mlflow_store import open_tracking
from flows.warehouse.archive import catalog, measurements
from flows.warehouse.database.connection import Warehouse
from flows.warehouse.database.workspace import Workspace
from flows.warehouse.mlflow import trials as mlflow_trials
from flows.warehouse.output import overview

# By microgrid, then in the order of the variants.
Plan = dict[str, list[list[Trial]]]


@dataclass(frozen=True)
class Comparison:
    """`logged` is None if MLflow could not take it."""

    scores: list[Score]
    logged: Logged | None
    chunks: int
    chunks_computed: int
    summary: RunSummary


class Job(NamedTuple):
    trial: Trial
    excerpts: list[Excerpt]
    blocks_url: str

    @property
    def load(self) -> float:
        return self.trial.chunk.load


@task(name="compare-chunk", task_run_name="compare-chunk {job.trial.chunk.title}", **TASK_OPTIONS)
def compare_chunk(job: Job) -> pd.DataFrame:
    blocks = chain(scratch.read_blocks(job.blocks_url), *(each.blocks() for each in job.excerpts))
    return run_trial(job.trial, list(blocks))


@flow(name="compare", task_runner=one_thread(), persist_result=False)
def compare_flow(
    fleet: Path,
    vary: list[str],
    workspace: Path = Path("workspace"),
    start: datetime | None = None,
    end: datetime | None = None,
    scratch: str | None = None,
) -> Any:
    """Rank methods and settings on the same data, leaving the production results alone.

    Args:
        fleet: The fleet file.
        vary: Settings with their values, such as `window_s=5,30`. Every combination is tried.
        workspace: The folder that holds the measurements.
        start: Only windows from this time on. Without a zone it is UTC.
        end: Only windows that start before this time.
        scratch: A folder or fsspec URL that a Dask cluster's workers share with the flow.

    Returns:
        The `Comparison`, in a state whose name tells of rejections and warnings.
    """
    loaded, variants, place = load_fleet(fleet), make_variants(fleet, vary), Workspace(workspace)
    period = Period.between(start, end)
    with place.locked(), open_resources(place, scratch) as (workers, run_log):
        comparison = compare(loaded, variants, place, period, workers, run_log)
    log_summary(run_log.summary)
    return final_state(run_log.summary, f"Compared {len(variants)} variants.", comparison)


def compare(
    fleet: Fleet,
    variants: Sequence[Variant],
    workspace: Workspace,
    period: Period,
    workers: Workers,
    run_log: RunLog,
) -> Comparison:
    """Identify the same data with each variant's settings, and rank them."""
    warehouse, outcomes = workspace.warehouse, Outcomes(workspace.root / "comparisons")
    with warehouse.write() as connection:
        to_ingest = mlflow_trials.fleet_to_ingest(connection, fleet)
        run_id = catalog.start_run(connection, flow_run.id)
    ingest(to_ingest, warehouse, period, run_id, workers, run_log)
    with warehouse.write() as connection:
        run_log.summary.problems += overview.unresolved_problems(connection, fleet)
        catalog.finish_run(connection, run_id)

    plan = _plan(fleet, variants, warehouse, period, run_log)
    trials = {each.key: each for by_variant in plan.values() for own in by_variant for each in own}
    due = [trial for trial in trials.values() if not outcomes.has(trial)]
    bar = run_log.progress.add_task(
        "Comparing", total=len(trials), completed=len(trials) - len(due)
    )
    for job, outcome in workers.submit_each(compare_chunk, _jobs(due, warehouse, workers, run_log)):
        with run_log.isolating(job.trial.chunk.microgrid.name):
            outcomes.store(job.trial, outcome())
        scratch.remove(job.blocks_url)
        run_log.progress.advance(bar)

    table = _score(fleet, variants, plan, outcomes)
    scores, logged = table.scores(), None
    if scores:
        with run_log.tolerating("MLflow lacks this comparison; repeat the command to log it"):
            tracking = open_tracking(workspace, fleet.mlflow_experiment)
            logged = log_comparison(tracking, table, scores, period, digest(list(trials)))
    return Comparison(scores, logged, len(trials), len(due), run_log.summary)


def _plan(
    fleet: Fleet,
    variants: Sequence[Variant],
    warehouse: Warehouse,
    period: Period,
    run_log: RunLog,
) -> Plan:
    settings = [WindowSettings.of(variant.fleet) for variant in variants]
    spacing_ns, plan = max(each.step_ns for each in settings), {}
    for at, microgrid in enumerate(fleet.microgrids):
        with warehouse.read() as connection:
            stored = mlflow_trials.stored_data(connection, microgrid)
        if stored.has_dropped(period.start_ns, period.end_ns):
            run_log.warn(f"{microgrid.name}: data that retention_days has dropped are left out")
        plan[microgrid.name] = [
            list(plan_trials(variant.fleet.microgrids[at], own, stored, period, spacing_ns))
            for variant, own in zip(variants, settings, strict=True)
        ]
    return plan


def _jobs(
    trials: Sequence[Trial], warehouse: Warehouse, workers: Workers, run_log: RunLog
) -> Iterator[Job]:
    """Find each trial's measurements, and copy those that the workers cannot reach."""
    for trial in trials:
        with run_log.isolating(name := trial.chunk.microgrid.name):
            with warehouse.read() as connection:
                excerpts, blocks = measurements.locate(connection, name, *trial.span_ns)
                if not workers.are_local:
                    excerpts, blocks = [], chain(blocks, *(each.blocks() for each in excerpts))
                scratch.write_blocks(url := workers.scratch.new_url(), blocks)
            yield Job(trial, excerpts, url)


def _score(fleet: Fleet, variants: Sequence[Variant], plan: Plan, outcomes: Outcomes) -> ScoreTable:
    """A microgrid on which any variant failed counts for none of them."""
    table = ScoreTable(variants)
    for microgrid in fleet.microgrids:
        by_variant = plan[microgrid.name]
        trials = [trial for own in by_variant for trial in own]
        if trials and all(map(outcomes.has, trials)):
            data_hash = digest([trial.data_hash for trial in trials])
            table.add(microgrid, [outcomes.read(own) for own in by_variant], data_hash)
    return table
