"""Faults of archive files."""

from pcsindy_core.errors import PcsindyError


class ArchiveError(PcsindyError):
    """A file cannot be used. It costs that file only."""

    exit_status = 3


class TimeError(ArchiveError):
    """A file's values can be read, but not the time they belong to."""


class TruncatedError(ArchiveError):
    """A file ends early or is corrupt from some point on. What came before is good."""
