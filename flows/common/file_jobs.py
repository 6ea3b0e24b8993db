"""An archive file to read, and what became of it."""

from dataclasses import dataclass
from enum import StrEnum

from data_contracts.archive.blocks import Span
from data_contracts.archive.finding import ArchiveFile


class FileStatus(StrEnum):
    INGESTED = "ingested"
    DAMAGED = "damaged"  # cut short; the rows before the cut are kept
    REJECTED = "rejected"  # not tried again until it, its settings or pcsindy changes
    UNREACHABLE = "unreachable"  # tried again by every run
    GONE = "gone"  # no longer in the archive; its measurements and results are kept


@dataclass(frozen=True)
class FileJob:
    """A file to read, unless its content turns out to be the one already known."""

    file: ArchiveFile
    reading_hash: str
    known_content_hash: str | None = None


@dataclass(frozen=True)
class FileContents:
    content_hash: str
    format: str
    rows: int
    repairs: dict[str, int]
    channels: dict[str, list[str]]
    rate_hz: float
    spans: list[Span]


@dataclass(frozen=True)
class FileOutcome:
    """`status` is None for a file whose content is the known one."""

    job: FileJob
    status: FileStatus | None
    contents: FileContents | None = None
    error: str | None = None
