"""Archive → DuckDB: read the files that are new or changed, and queue their windows."""

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from prefect import get_run_logger, task
from prefect.runtime import task_run

from data_contracts.archive.dated import columns_of, unfound_in_force
from data_contracts.archive.finding import ArchiveFile, list_files, unmatched_sources
from data_contracts.chunks import WindowSettings
from data_contracts.fleet import Fleet, Microgrid
from flows.common.file_jobs import FileJob, FileOutcome
from flows.common.period import Period
from flows.common.run_log import RunLog
from flows.common.summary import Problem
from flows.runtime import scratch
from flows.runtime.parsing import parse_files
from flows.runtime.tasks import RETRY_DELAYS_S, TASK_OPTIONS, as_is, redacted_errors
from flows.runtime.workers import Workers
from flows.warehouse.archive import damage, files, mappings, measurements, placement, readings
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
    """`microgrid` is as its files are read: without the edits that they contradict."""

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
    """Read what is new or changed, and again what is damaged or was dropped and is needed."""
    settings, listings = WindowSettings.of(fleet), []
    with warehouse.write() as connection:
        damage.verify(connection)
        damaged = damage.damaged(connection)
    for microgrid in fleet.microgrids:
        run_log.warn(*(f"{microgrid.name}: {note}" for note in microgrid.notes))
        with run_log.isolating(microgrid.name):
            listings.append(_compare_listing(fleet, microgrid, warehouse, run_id, run_log))
    _read(listings, warehouse, run_id, workers, run_log)
    _place(fleet, listings, warehouse, run_log)
    with warehouse.write() as connection:
        damage.verify(connection, readings.awaited_files(connection, settings, period))
        damaged += damage.damaged(connection)
        needed = readings.files_to_restore(connection, settings, period)
    if again := [each for listing in listings if (each := _only(listing, needed)).jobs]:
        _read(again, warehouse, run_id, workers, run_log)
        _place(fleet, listings, warehouse, run_log)
    with warehouse.write() as connection:
        damage.note_problems(connection)
        left = {file for _, file, *_ in damage.damaged(connection)}
        for name, file, fault, _ in (each for each in damaged if each[1] not in left):
            found = damage.describe(connection, file, fault)
            run_log.warn(f"{name}: {found}, and has been rebuilt from the archive")


def _compare_listing(
    fleet: Fleet, declared: Microgrid, warehouse: Warehouse, run_id: int, run_log: RunLog
) -> Listing:
    """Compare the archive with what the warehouse knows of it."""
    name = declared.name
    with warehouse.write() as connection:
        before = mappings.adopted(connection, declared)
        if before and before is not declared:
            before = mappings.follow_edit(connection, before, declared)
        known, was_faulty = (
            files.known_files(connection, name),
            files.has_bad_mapping(connection, name),
        )
    listed = list_archive(as_is(fleet), as_is(declared), as_is(files.last_listing(known)))
    run_log.summary.files_listed += len(listed)
    if declared.retired_ns > time.time_ns():
        unmatched = unmatched_sources(declared, listed)
        run_log.summary.problems += [Problem(name, message) for message in unmatched]
    jobs, gone = files.jobs_for(declared, listed, known), files.gone_files(listed, known)
    if not (jobs or gone or was_faulty or before is not declared):
        return Listing(declared, listed, jobs)
    message = "%s: %d of %d files are new or changed, and %d have gone"
    get_run_logger().info(message, name, len(jobs), len(listed), len(gone))
    mapped, problems = _checked_mapping(declared, before, listed)
    with warehouse.write() as connection:
        mappings.remember(connection, mapped)
        mappings.spare_files(connection, mapped)
        files.mark_gone(connection, name, gone, run_id)
        files.set_archive_problems(connection, name, problems, "mapping")
        if before is not declared:
            jobs = files.jobs_for(mapped, listed, files.known_files(connection, name))
    return Listing(mapped, listed, jobs)


def _checked_mapping(
    declared: Microgrid, before: Microgrid | None, listed: Sequence[ArchiveFile]
) -> tuple[Microgrid, list[str]]:
    """The mapping to read with, and its problems. An edit that names no real column must wait."""
    proven = columns_of(before.ders) if before else set()
    unfound = unfound_in_force(declared, listed, time.time_ns(), proven)
    if not before or not (mistyped := unfound.keys() - proven):
        return declared, list(unfound.values())
    ders = {der.name for der in declared.ders if mistyped & columns_of([der])}
    return mappings.without_edits(declared, before, ders), [
        message + " (this edit of the DER's mapping is not applied)" * (column in mistyped)
        for column, message in unfound.items()
    ]


def _place(
    fleet: Fleet, listings: Sequence[Listing], warehouse: Warehouse, run_log: RunLog
) -> None:
    """Put the stored frames to use, also where the archive could not be listed."""
    listed = {listing.microgrid.name: listing.microgrid for listing in listings}
    for declared in fleet.microgrids:
        with run_log.isolating(declared.name), warehouse.write() as connection:
            before, mapped = mappings.adopted(connection, declared), listed.get(declared.name)
            edited = before if before is not declared else None
            # An edit that no file bears out must not rescale what is stored.
            if edited and (mapped is None or mappings.is_refuted(connection, mapped)):
                mapped = mappings.without_edits(declared, edited)
            if mapped and before is not mapped:
                mappings.adopt(connection, mapped)
            settings = WindowSettings.of(fleet)
            news = placement.place(connection, declared, mapped or declared, settings)
            run_log.warn(*(f"{declared.name}: {each}" for each in news))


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
                readings.store_batch(connection, name, outcomes, file, run_id)
            for contents in (each.contents for each in outcomes if each.contents):
                run_log.summary.files_read += 1
                run_log.summary.repairs.update(contents.repairs)
        run_log.progress.advance(bar, len(batch.jobs))
