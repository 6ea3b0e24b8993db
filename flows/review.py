"""Windows → assessments → alerts: pool the segments, look for changes, and score each window."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from prefect import task

from data_contracts.fleet import Fleet, Microgrid
from flows.common.run_log import RunLog
from flows.runtime.batch_files import BatchFile, BatchFiles, write_batches
from flows.runtime.tasks import TASK_OPTIONS
from flows.runtime.workers import Workers
from flows.warehouse.database.connection import Warehouse
from flows.warehouse.drift.baselines import Row
from flows.warehouse.results.review import (
    Review,
    awaiting_review,
    prepare_reviews,
    read_review,
    store_review,
)
from pcsindy_core.devices.grid_support import scale_of
from pcsindy_core.drift.alerts import customary


@dataclass(frozen=True)
class ReviewJob:
    review: Review
    files: BatchFiles


@task(
    name="review-microgrid",
    task_run_name="review-microgrid {job.review.microgrid.name}",
    **TASK_OPTIONS,
)
def replay_detectors(job: ReviewJob) -> BatchFile:
    """Replay a microgrid's pools and detectors from its first change, and write what they find."""
    return write_batches(job.files.folder, job.review.findings())


def review(fleet: Fleet, warehouse: Warehouse, workers: Workers, run_log: RunLog) -> None:
    """Review the microgrids whose results have changed."""
    with warehouse.write() as connection:
        prepare_reviews(connection)
        changed = awaiting_review(connection)
    due = [microgrid for microgrid in fleet.microgrids if microgrid.name in changed]
    outcomes = workers.submit_each(replay_detectors, _read(fleet, due, warehouse, workers, run_log))
    for job, outcome in run_log.progress.track(outcomes, len(due), description="Assessing"):
        with run_log.isolating(job.review.microgrid.name):
            findings = outcome()
            with warehouse.write() as connection:
                revised = store_review(connection, job.review, findings)
            findings.remove()
            least = fleet.drift.min_change_percent / 100
            if moved := [row for row in revised if _share(row) > least]:
                run_log.warn(_revision_warning(job.review.microgrid, moved))
        job.files.remove()


def _share(revision: Row) -> float:
    before = revision["before"]
    return abs(revision["after"] - before) / (scale_of(revision["parameter"], before) or 1)


def _revision_warning(microgrid: Microgrid, revised: Sequence[Row]) -> str:
    """The largest change is named, in customary units."""
    row = max(revised, key=_share)
    [der] = (one for one in microgrid.core_ders() if one.name == row["der"])
    name, factor = customary(der, row["parameter"])
    return (
        f"{microgrid.name}: earlier data arrived late and changed {len(revised):,} "
        f"baseline{'s' * (len(revised) > 1)}, most of all {name} of {der.name}, from "
        f"{factor * row['before']:.4g} to {factor * row['after']:.4g}; "
        "see `pcsindy baseline history`"
    )


def _read(
    fleet: Fleet,
    microgrids: Sequence[Microgrid],
    warehouse: Warehouse,
    workers: Workers,
    run_log: RunLog,
) -> Iterator[ReviewJob]:
    for microgrid in microgrids:
        with run_log.isolating(microgrid.name):
            files = BatchFiles(workers.scratch)
            with warehouse.read() as connection:
                due = read_review(connection, fleet, microgrid, files.add)
            yield ReviewJob(due, files)
