"""Reads archive files on a worker, and says what each held or why it was refused."""

import errno
from collections import defaultdict
from contextlib import ExitStack

from data_contracts.archive.blocks import (
    Span,
    blamed_on,
    blocks_of,
    describe_damage,
    merged_spans,
    spans_of,
)
from data_contracts.archive.dated import MappingPeriod, mapping_periods, read_dated
from data_contracts.archive.finding import ArchiveFile, content_hash, fetched
from data_contracts.archive.reading import reads_secondary_power
from data_contracts.credentials import redact
from data_contracts.errors import AccessError, ArchiveError, TransportError
from data_contracts.fleet import Microgrid
from flows.common.file_jobs import FileContents, FileJob, FileOutcome, FileStatus
from flows.common.frame_files import FrameWriter
from flows.runtime import scratch

_TRANSIENT_ERRNOS = {errno.EIO, errno.ESTALE, errno.EAGAIN, errno.EBUSY}


def is_transient(error: BaseException | None) -> bool:
    """Whether the error, or one that caused it, may well pass if we try again shortly."""
    if error is None or isinstance(error, AccessError):
        return False
    if isinstance(error, ConnectionError | TimeoutError | TransportError):
        return True
    return getattr(error, "errno", None) in _TRANSIENT_ERRNOS or is_transient(error.__cause__)


def parse_files(
    microgrid: Microgrid, jobs: list[FileJob], url: str, last_attempt: bool
) -> list[FileOutcome]:
    """Write the files' measurements to `url`, each marked with its file's place in `jobs`."""
    outcomes = []
    periods = {i: mapping_periods(microgrid, i) for i in {job.file.source_index for job in jobs}}
    with scratch.writing_frames(url) as output:
        for origin, job in enumerate(jobs):
            try:
                with ExitStack() as stack:
                    with blamed_on(job.file):
                        file = stack.enter_context(fetched(job.file))
                    own = periods[job.file.source_index]
                    outcomes.append(_parse(own, job, file, output, origin))
            except ArchiveError as error:
                if is_transient(error) and not last_attempt:
                    raise ConnectionError(redact(str(error))) from None
                unread = isinstance(
                    error.__cause__ or error, OSError | MemoryError | TransportError
                )
                status = FileStatus.UNREACHABLE if unread else FileStatus.REJECTED
                outcomes.append(FileOutcome(job, status, error=redact(str(error))))
    return outcomes


def _parse(
    periods: list[MappingPeriod], job: FileJob, file: ArchiveFile, output: FrameWriter, origin: int
) -> FileOutcome:
    with blamed_on(job.file):
        # Hashed before it is read: a file that grows meanwhile then differs on the next run.
        file_hash = content_hash(file)
        is_known = file_hash == job.known_content_hash
        if is_known and not any(reads_secondary_power(file, each.microgrid) for each in periods):
            return FileOutcome(job, status=None)
        reading = read_dated(file, periods)
    channels: dict[str, set[str]] = defaultdict(set)
    spans: list[Span] = []
    rate_hz = 0.0
    for block in blocks_of(job.file, reading):
        output.write(block, origin)
        channels[block.der].update(block.channels)
        spans += spans_of(block)
        rate_hz = max(rate_hz, block.rate_hz)
    contents = FileContents(
        content_hash=file_hash,
        format=reading.format,
        rows=reading.rows,
        repairs={name: int(count) for name, count in reading.repairs.items() if count},
        channels={der: sorted(names) for der, names in channels.items()},
        rate_hz=rate_hz,
        spans=merged_spans(spans),
    )
    if reading.damage:
        return FileOutcome(
            job, FileStatus.DAMAGED, contents, describe_damage(job.file, reading.damage)
        )
    return FileOutcome(job, FileStatus.INGESTED, contents)
