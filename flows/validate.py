"""DuckDB → contracts: join each chunk's measurements, and let the GX suites judge its windows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from prefect import task

from data_contracts.chunks import REPEATED_FRAMES, Chunk
from data_contracts.fleet.contracts import contracts_of
from flows.common.fingerprints import window_fingerprints
from flows.common.frame_files import Excerpt
from flows.common.run_log import RunLog
from flows.common.validated import ValidatedChunk
from flows.runtime import scratch
from flows.runtime.tasks import TASK_OPTIONS
from flows.runtime.workers import Workers
from flows.warehouse.archive import measurements
from flows.warehouse.database.connection import Warehouse

# Great Expectations takes seconds to import, so only a run with windows to judge does that.
if TYPE_CHECKING:
    from data_contracts.contracts.suites import SuiteRun


@dataclass(frozen=True)
class ExtractedChunk:
    """A chunk's measurements: `excerpts` of the workspace's files, and the rest at `blocks_url`."""

    chunk: Chunk
    excerpts: list[Excerpt]
    blocks_url: str
    folder: scratch.Scratch

    @property
    def load(self) -> float:
        return self.chunk.load


@dataclass(frozen=True)
class Verdict:
    validated: ValidatedChunk
    suite_run: "SuiteRun | None"
    repeated_frames: int
    notes: Sequence[str]


@task(name="validate-chunk", task_run_name="validate-chunk {extracted.chunk.title}", **TASK_OPTIONS)
def validate_chunk(extracted: ExtractedChunk) -> Verdict:
    from data_contracts.contracts import validation

    chunk, microgrid = extracted.chunk, extracted.chunk.microgrid
    blocks = list(scratch.read_blocks(extracted.blocks_url))
    blocks += [block for excerpt in extracted.excerpts for block in excerpt.blocks()]
    context, recordings = chunk.context_plan(blocks), chunk.join(blocks)
    del blocks
    ders, own_ns = microgrid.core_ders(), chunk.own_plan(context).starts_ns
    checked = validation.validate(
        microgrid.name, ders, recordings, context, contracts_of(microgrid), own_ns
    )
    signals_url, rejections = extracted.folder.new_url(), checked.rejections
    scratch.write_signals(signals_url, checked.signals)
    prints = window_fingerprints(chunk, checked.signals, context, rejections)
    return Verdict(
        ValidatedChunk(chunk, prints, rejections, checked.outcomes, checked.failures, signals_url),
        checked.suite_run,
        chunk.repeated_frames(recordings),
        [f"{microgrid.name}: {note}" for note in checked.notes],
    )


def validate(
    chunks: Sequence[Chunk],
    warehouse: Warehouse,
    data_docs_dir: Path,
    workers: Workers,
    run_log: RunLog,
) -> list[ValidatedChunk]:
    """Judge each chunk's windows by the contracts."""
    from data_contracts.contracts.project import store_runs

    verdicts: list[Verdict] = []
    extracted = _extract(chunks, warehouse, workers, run_log)
    for job, outcome in workers.submit_each(validate_chunk, extracted):
        with run_log.isolating(job.chunk.microgrid.name):
            verdicts.append(verdict := outcome())
            run_log.summary.repairs[REPEATED_FRAMES] += verdict.repeated_frames
            run_log.warn(*verdict.notes)
        scratch.remove(job.blocks_url)
    with run_log.tolerating("The validation results and Data Docs were not updated"):
        store_runs(data_docs_dir.parent, [each.suite_run for each in verdicts if each.suite_run])
    return [verdict.validated for verdict in verdicts]


def _extract(
    chunks: Sequence[Chunk], warehouse: Warehouse, workers: Workers, run_log: RunLog
) -> Iterator[ExtractedChunk]:
    """Find each chunk's measurements, and copy those that the workers cannot reach."""
    for chunk in chunks:
        url = workers.scratch.new_url()
        with run_log.isolating(name := chunk.microgrid.name):
            with warehouse.read() as connection:
                excerpts, blocks = measurements.locate(connection, name, *chunk.span_ns)
                if not workers.are_local:
                    excerpts, blocks = [], chain(blocks, *(each.blocks() for each in excerpts))
                scratch.write_blocks(url, blocks)
            yield ExtractedChunk(chunk, excerpts, url, workers.scratch)
