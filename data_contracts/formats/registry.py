"""The formats, in the order in which they are tried on a file's content."""

from collections.abc import Iterator

from data_contracts.errors import ArchiveError
from data_contracts.formats import delimited, parquet
from data_contracts.formats.base import Content, Request, Rows
from data_contracts.formats.containers import head_of

FORMATS = (
    parquet.FORMAT,
    delimited.FORMAT,
)

_HEAD_BYTES = 1 << 18


def read_content(content: Content, request: Request) -> Iterator[Rows]:
    head = head_of(content, _HEAD_BYTES)
    if not head:
        raise ArchiveError("it is empty")
    for format_ in FORMATS:
        named = request.source.format
        if named in format_.names if named else format_.recognises(content, head):
            request.log.format = format_.names[0]
            return format_.read(content, request)
    raise ArchiveError("its format is unknown")
