"""The formats, in the order in which they are tried on a file's content."""

from collections.abc import Iterator
from dataclasses import replace

from data_contracts.errors import ArchiveError
from data_contracts.formats import c37118, comtrade, delimited, parquet, pdat, xlsx
from data_contracts.formats.base import Content, Format, Request, Rows
from data_contracts.formats.channel_files import side_by_side
from data_contracts.formats.containers import head_of

FORMATS = (
    parquet.FORMAT,
    xlsx.FORMAT,
    comtrade.FORMAT,
    pdat.FORMAT,
    c37118.FORMAT,
    delimited.FORMAT,
)

_HEAD_BYTES = 1 << 18
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as .xlsx or CSV",
    b"\x89HDF": "HDF5, which is not supported; export it as Parquet or CSV",
    b"MATLAB ": "a MATLAB file, which is not supported; export it as Parquet or CSV",
    b"ARROW1": "an Arrow file, which is not supported; export it as Parquet",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it, or use gzip or zip",
    b"7z\xbc\xaf": "a 7-Zip archive; unpack it, or use gzip or zip",
    b"%PDF": "a PDF document, not a table",
}


def read_content(content: Content, request: Request) -> Iterator[Rows]:
    format_ = _format_of(content, request.source.format)
    request.log.format = format_.names[0]
    if content.companions and format_ is not comtrade.FORMAT:
        parts = (replace(content, companions=()), *content.companions)
        return side_by_side([format_.read(part, request) for part in parts])
    return format_.read(content, request)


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
    if found in (None, delimited.FORMAT) and comtrade.is_lone_data_file(content, head):
        raise ArchiveError("these COMTRADE data cannot be read without their .cfg file beside them")
    if found is None and c37118.is_ieee_1344(head):
        raise ArchiveError(
            "it holds IEEE 1344 frames, which are not supported; set the PMU to C37.118, "
            "or export CSV from the historian"
        )
    if found is None:
        raise ArchiveError(
            "its format is not supported: it is not CSV, Parquet, xlsx, COMTRADE, C37.118 or .pdat"
        )
    return found
