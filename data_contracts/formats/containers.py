"""Opening gzip and zip, within the limits on expansion."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from typing import IO, Any

from data_contracts import limits
from data_contracts.errors import ArchiveError, TruncatedError
from data_contracts.formats.base import Content
from data_contracts.formats.grouping import group_names, is_clutter

ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\x00": lzma.open,
}
# Expansion is also watched in parts of this size.
_PART_BYTES = 2 * limits.MIB


class _SmallReads:
    """Keeps a decompressor from reading far ahead, so that its position shows what it has used."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream

    def read(self, size: int) -> bytes:
        return self._stream.read(min(size, _PART_BYTES // limits.EXPANSION_RATIO // 2))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class _Decompressed(io.RawIOBase):
    """Gives all that comes before a cut, then raises; and stops a file that expands too far."""

    def __init__(
        self,
        stream: Any,
        packed_bytes: Callable[[], int],
        look_ahead: Callable[[], None] = lambda: None,
    ) -> None:
        """`look_ahead` is called wherever a part expands too far, to judge the whole at once."""
        self._stream, self._packed_bytes, self._look_ahead = stream, packed_bytes, look_ahead
        self._part_start = (0, 0)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            while self.read(limits.MIB):
                pass
            whence = io.SEEK_CUR
        return self._stream.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        try:
            block = self._stream.read1(len(buffer))
        except EOFError:
            raise TruncatedError("it is truncated: the compressed data end early") from None
        except (zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile) as error:
            # A checksum is all that guards the earlier bytes, so none of them can be trusted.
            raise ArchiveError(f"the compressed data are corrupt ({error})") from None
        expanded, packed = self._stream.tell(), self._packed_bytes()
        check_expansion(expanded, packed)
        if not 0 <= (part := expanded - self._part_start[0]) < _PART_BYTES:
            if part > limits.EXPANSION_RATIO * (packed - self._part_start[1]):
                self._look_ahead()
            self._part_start = expanded, packed
        buffer[: len(block)] = block
        return len(block)


def check_expansion(expanded_bytes: int, packed_bytes: int) -> None:
    allowed = max(limits.EXPANSION_ALLOWANCE_BYTES, limits.EXPANSION_RATIO * packed_bytes)
    if expanded_bytes > allowed:
        raise ArchiveError(
            f"it expands to over the limit of {limits.EXPANSION_RATIO} times its compressed size; "
            "if it is real data, unpack it first"
        )


def blocks_of(stream: IO[bytes], size: int) -> Iterator[bytes]:
    """Blocks of about `size` bytes. Those before a cut come out before its error does."""
    pieces: list[bytes] = []
    gathered = 0
    read = getattr(stream, "read1", stream.read)
    try:
        while piece := read(size - gathered):
            pieces.append(piece)
            gathered += len(piece)
            if gathered >= size:
                yield b"".join(pieces)
                pieces, gathered = [], 0
    except TruncatedError:
        if pieces:
            yield b"".join(pieces)
        raise
    if pieces:
        yield b"".join(pieces)


def head_of(content: Content, size: int) -> bytes:
    with content.open() as stream:
        return next(blocks_of(stream, size), b"")


def unpack(group: Sequence[Content], joins_phases: bool, depth: int = 0) -> Iterator[Content]:
    """The plain contents of a file and its companions: itself, or each member of a zip."""
    first, *others = (_decompressed(content) for content in group)
    if not head_of(first, 4).startswith(ZIP_MARKS):
        yield replace(first, companions=others)
        return
    with open_zip(first) as archive:
        members = {info.filename: info for info in archive.infolist() if not info.is_dir()}
        if "xl/workbook.xml" in members:
            yield first
            return
        if depth >= limits.ZIP_DEPTH:
            raise ArchiveError(f"zip archives are nested deeper than {limits.ZIP_DEPTH}")
        names = [name for name in members if not any(map(is_clutter, name.split("/")))]
        if not names:
            raise ArchiveError("the zip archive holds no data file")
        for inner in group_names(names, joins_phases):
            contents = [
                Content(f"{first.name}/{name}", partial(_open_member, archive, members[name]))
                for name in inner
            ]
            yield from unpack(contents, joins_phases, depth + 1)


@contextmanager
def open_zip(content: Content) -> Iterator[zipfile.ZipFile]:
    with content.open() as stream:
        try:
            archive = zipfile.ZipFile(stream)
        except (zipfile.BadZipFile, NotImplementedError, ValueError):
            raise ArchiveError("the zip archive or workbook is truncated or corrupt") from None
        members = archive.infolist()
        if len(members) > limits.ZIP_MEMBERS:
            raise ArchiveError(f"it has over the limit of {limits.ZIP_MEMBERS:,} zip members")
        # zipfile never gives more than a member's declared size.
        check_expansion(sum(info.file_size for info in members), stream.seek(0, io.SEEK_END))
        with archive:
            yield archive


@contextmanager
def _open_member(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    if info.flag_bits & 1:
        raise ArchiveError("the zip archive is encrypted; unpack it first")
    try:
        member = archive.open(info)
    except (zipfile.BadZipFile, NotImplementedError) as error:
        raise ArchiveError(f"the zip member cannot be unpacked ({error})") from None
    with member:
        yield io.BufferedReader(_Decompressed(member, lambda: info.compress_size))


def _decompressed(content: Content) -> Content:
    head = head_of(content, 6)
    for mark, decompress in _DECOMPRESSORS.items():
        if head.startswith(mark):
            name = re.sub(r"\.(gz|gzip|bz2|xz)$", "", content.name, flags=re.IGNORECASE)
            look_ahead = cache(partial(_expand_unparsed, content, decompress))
            return Content(name, partial(_open_compressed, content, decompress, look_ahead))
    return content


def _expand_unparsed(content: Content, decompress: Callable[[Any], Any]) -> None:
    """Raises ArchiveError past the limit, which parsing could take minutes to reach."""
    with suppress(TruncatedError), _open_compressed(content, decompress, lambda: None) as stream:
        while stream.read(limits.MIB):
            pass


@contextmanager
def _open_compressed(
    content: Content, decompress: Callable[[Any], Any], look_ahead: Callable[[], None]
) -> Iterator[IO[bytes]]:
    with content.open() as packed, decompress(_SmallReads(packed)) as stream:
        yield io.BufferedReader(_Decompressed(stream, packed.tell, look_ahead))
