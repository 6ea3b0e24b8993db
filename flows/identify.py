"""Contracts → windows: fit each chunk, and commit it in one transaction."""

from collections.abc import Iterator, Sequence

from prefect import task

from flows.common.run_log import RunLog
from flows.common.validated import Assignment, ValidatedChunk
from flows.runtime import scratch
from flows.runtime.tasks import TASK_OPTIONS
from flows.runtime.workers import Workers
from flows.warehouse.archive.assignments import assign
from flows.warehouse.database.connection import Warehouse
from flows.warehouse.results.windows import store_chunk
from pcsindy_core.identification import add_methods, identify_microgrid
from pcsindy_core.results import Results


@task(
    name="identify-chunk",
    task_run_name="identify-chunk {work.validated.chunk.title}",
    **TASK_OPTIONS,
)
def identify_chunk(work: Assignment) -> Results:
    """The rows that the warehouse lacks."""
    validated, settings = work.validated, work.validated.chunk.settings
    ders, every = validated.chunk.microgrid.core_ders(), settings.intuitive_every
    signals, parts = scratch.read_signals(validated.signals_url), []
    if len(work.redone_ns):
        plan, rejections = validated.plan_of(work.redone_ns), validated.rejections
        parts.append(
            identify_microgrid(
                ders, signals, plan, rejections, settings.methods, every, work.settled
            )
        )
    for methods, gain in work.gaining.items():
        plan = validated.plan_of(gain.starts_ns)
        parts.append(add_methods(ders, signals, plan, gain.windows, gain.estimates, methods, every))
    return parts[0] if len(parts) == 1 else Results.combine(parts)


def identify(
    chunks: Sequence[ValidatedChunk],
    warehouse: Warehouse,
    run_id: int,
    workers: Workers,
    run_log: RunLog,
) -> None:
    """Identify each chunk's windows, and examine their segments."""
    assignments = _assignments(chunks, warehouse, run_log)
    for work, outcome in workers.submit_each(identify_chunk, assignments):
        with run_log.isolating(work.validated.chunk.microgrid.name):
            results = outcome()
            with warehouse.write() as connection:
                store_chunk(connection, work, results, run_id)
            run_log.summary.windows_computed += work.windows * len(
                work.validated.chunk.microgrid.ders
            )
        scratch.remove(work.validated.signals_url)


def _assignments(
    chunks: Sequence[ValidatedChunk], warehouse: Warehouse, run_log: RunLog
) -> Iterator[Assignment]:
    for validated in chunks:
        with run_log.isolating(validated.chunk.microgrid.name):
            with warehouse.read() as connection:
                work = assign(connection, validated)
            yield work
