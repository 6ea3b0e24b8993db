"""Archive → DuckDB: read the files that are new or changed, and queue their windows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from prefect import get_run_logger, task
from prefect.runtime import task_run
from prefect.utilities.annotations import opaque

from data_contracts.archive.finding import ArchiveFile, list_files, unmatched_sources
from data_contracts.archive.reading import missing_columns
from data_contracts.chunks import WindowSettings
from data_contracts.fleet import Fleet, Microgrid
from flows.common.file_jobs import FileJob, FileOutcome
from flows.common.period import Period
from flows.common.run_log import RunLog
from flows.common.summary import Problem
from flows.runtime import scratch
from flows.runtime.parsing import parse_files
from flows.runtime.tasks import RETRY_DELAYS_S, TASK_OPTIONS, redacted_errors
from flows.runtime.workers import Workers
from flows.warehouse.archive import files, measurements, readings
from flows.warehouse.database.connection import Warehouse

# A task has a fixed cost, so small files travel together.
_BATCH_BYTES = 64_000_000
_BATCH_FILES = 250


@dataclass(frozen=True)
class Batch:
    microgrid: Microgrid
    jobs: list[FileJob]
    folder: scratch.Scratch


@dataclass(frozen=True)
class Listing:
    microgrid: Microgrid
    files: list[ArchiveFile]
    jobs: list[FileJob]


@task(name="list-files", task_run_name="list-files {microgrid.name}", **TASK_OPTIONS)
def list_archive(fleet: Fleet, microgrid: Microgrid, known: list[ArchiveFile]) -> list[ArchiveFile]:
    """The microgrid's files as they are now. `known` is the last listing."""
    with redacted_errors():
        return list_files(fleet, microgrid, known)


@task(name="read-files", task_run_name="read-files {batch.microgrid.name}", **TASK_OPTIONS)
def read_batch(batch: Batch) -> tuple[list[FileOutcome], str]:
    """What became of each file, and where their measurements are."""
    last_attempt, url = task_run.run_count > len(RETRY_DELAYS_S), batch.folder.new_url(".parquet")
    with redacted_errors():
        return parse_files(batch.microgrid, batch.jobs, url, last_attempt), url


def ingest(
    fleet: Fleet,
    warehouse: Warehouse,
    period: Period,
    run_id: int,
    workers: Workers,
    run_log: RunLog,
) -> None:
    """Read what is new or changed, and again what the period's windows need of the dropped."""
    settings, listings = WindowSettings.of(fleet), []
    with warehouse.write() as connection:
        if lost := readings.expire_lost(connection):
            run_log.warn(
                f"The workspace has lost the measurements of {lost:,} files. Their results stand, "
                "and they are read again when needed"
            )
    for microgrid in fleet.microgrids:
        run_log.warn(*(f"{microgrid.name}: {note}" for note in microgrid.notes))
        with run_log.isolating(microgrid.name):
            listings.append(_compare_listing(fleet, microgrid, warehouse, run_log))
    _read(listings, warehouse, settings, run_id, workers, run_log)
    with warehouse.write() as connection:
        readings.expire_outdated(connection, [listing.microgrid for listing in listings])
        needed = readings.files_to_restore(connection, settings, period)
    if needed:
        again = [_only(listing, needed) for listing in listings]
        _read(again, warehouse, settings, run_id, workers, run_log)


def _compare_listing(
    fleet: Fleet, microgrid: Microgrid, warehouse: Warehouse, run_log: RunLog
) -> Listing:
    """Compare the archive with what the warehouse knows of it."""
    with warehouse.read() as connection:
        known = files.known_files(connection, microgrid.name)
    # These grow with the fleet and its history, so Prefect should not search them for futures.
    arguments = (fleet, microgrid, files.last_listing(known))
    listed = list_archive(*map(opaque, arguments))  # type: ignore[call-overload]
    run_log.summary.files_listed += len(listed)
    run_log.summary.problems += [
        Problem(microgrid.name, message) for message in unmatched_sources(microgrid, listed)
    ]
    jobs, gone = files.jobs_for(microgrid, listed, known), files.gone_files(listed, known)
    if jobs or gone:
        message = "%s: %d of %d files are new or changed, and %d have gone"
        get_run_logger().info(message, microgrid.name, len(jobs), len(listed), len(gone))
        problems = missing_columns(microgrid, listed)
        with warehouse.write() as connection:
            files.mark_gone(connection, microgrid.name, gone)
            files.set_archive_problems(connection, microgrid.name, problems)
    return Listing(microgrid, listed, jobs)


def _only(listing: Listing, needed: set[tuple[str, files.FileKey]]) -> Listing:
    """The listing with jobs for the needed files, whether or not they have changed."""
    microgrid, hashes = listing.microgrid, files.reading_hashes(listing.microgrid)
    jobs = [
        FileJob(file, hashes[file.source_index])
        for file in listing.files
        if (microgrid.name, files.key_of(file)) in needed
    ]
    return Listing(microgrid, listing.files, jobs)


def _batches(listings: Iterable[Listing], folder: scratch.Scratch) -> Iterator[Batch]:
    for listing in listings:
        batch: list[FileJob] = []
        size_bytes = 0
        for job in listing.jobs:
            batch.append(job)
            size_bytes += job.file.size_bytes
            if size_bytes >= _BATCH_BYTES or len(batch) == _BATCH_FILES or job is listing.jobs[-1]:
                yield Batch(listing.microgrid, batch, folder)
                batch, size_bytes = [], 0


def _read(
    listings: Sequence[Listing],
    warehouse: Warehouse,
    settings: WindowSettings,
    run_id: int,
    workers: Workers,
    run_log: RunLog,
) -> None:
    total = sum(len(listing.jobs) for listing in listings)
    bar = run_log.progress.add_task("Reading files", total=total, visible=total > 0)
    for batch, outcome in workers.submit_each(read_batch, _batches(listings, workers.scratch)):
        with run_log.isolating(name := batch.microgrid.name):
            outcomes, url = outcome()
            with warehouse.write() as connection:
                file = scratch.move_into(measurements.folder_of(connection), url)
                readings.store_batch(connection, name, settings, outcomes, file, run_id)
            for contents in (each.contents for each in outcomes if each.contents):
                run_log.summary.files_read += 1
                run_log.summary.repairs.update(contents.repairs)
        run_log.progress.advance(bar, len(batch.jobs))
