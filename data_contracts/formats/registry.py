"""The formats, in the order in which they are tried on a file's content."""

from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module

from data_contracts.errors import ArchiveError
from data_contracts.formats.base import Content, Format, Request, Rows
from data_contracts.formats.channel_files import side_by_side
from data_contracts.formats.containers import head_of

# Modules of this package, each with a FORMAT.
_MODULES = (
    "parquet",
    "xlsx",
    "comtrade",
    "pcap",
    "pdat",
    "c37118",
    "influx",
    "delimited",
)
FORMATS: tuple[Format, ...] = tuple(
    import_module(f"{__package__}.{name}").FORMAT for name in _MODULES
)

_HEAD_BYTES = 1 << 18
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as .xlsx or CSV",
    b"\x89HDF": "HDF5, which is not supported; export it as Parquet or CSV",
    b"MATLAB ": "a MATLAB file, which is not supported; export it as Parquet or CSV",
    b"ARROW1": "an Arrow file, which is not supported; export it as Parquet",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it, or use gzip or zip",
    b"7z\xbc\xaf": "a 7-Zip archive; unpack it, or use gzip or zip",
    b"SQLite format 3": "a SQLite database; give its path as sqlite:///FILE#TABLE",
    b"%PDF": "a PDF document, not a table",
}


def names_by_spelling() -> dict[str, str]:
    """Each word that a source's `format` may take, and the name that it stands for."""
    return {
        word: name
        for format_ in FORMATS
        for name, others in format_.names.items()
        for word in (name, *others.split())
    }


def read_content(content: Content, request: Request) -> Iterator[Rows]:
    format_ = _format_of(content, request.source.format)
    request.log.format = next(iter(format_.names))
    readers = [format_.read(part, request) for part in _parts(content, format_)]
    return side_by_side(readers) if readers[1:] else readers[0]


def separate_parts(content: Content, named: str | None) -> list[Content]:
    """The content and its companions, as far as each can be read alone."""
    return _parts(content, _format_of(content, named)) if content.companions else [content]


def _parts(content: Content, format_: Format) -> list[Content]:
    if format_.needs_companions:
        return [content]
    return [replace(content, companions=()), *content.companions]


def _format_of(content: Content, named: str | None) -> Format:
    head = head_of(content, _HEAD_BYTES)
    if not head.strip():
        raise ArchiveError("it is empty")
    if named:
        return next(format_ for format_ in FORMATS if named in format_.names)
    for mark, what in _UNSUPPORTED.items():
        if head.startswith(mark):
            raise ArchiveError(f"it is {what}")
    if head[257:262] == b"ustar":
        raise ArchiveError("it is a tar archive; unpack it, or use zip")
    found = next((format_ for format_ in FORMATS if format_.recognises(content, head)), None)
    # The last format takes any text, so it too gives way to a better explanation.
    if found is None or found is FORMATS[-1]:
        for format_ in FORMATS:
            if cause := format_.refusal(content, head):
                raise ArchiveError(cause)
    if found is None:
        names = ", ".join(next(iter(format_.names)) for format_ in FORMATS)
        raise ArchiveError(f"its format is not supported: it is none of {names}")
    return found
