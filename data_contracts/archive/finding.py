"""Finding a microgrid's files: on disk, behind an fsspec URL, or as pieces of a SQL table."""

import glob
import hashlib
import os
import re
import stat
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from io import BytesIO
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from data_contracts.archive import remote
from data_contracts.archive.remote import Stat, is_url
from data_contracts.credentials import redact
from data_contracts.errors import TransportError
from data_contracts.fleet import Fleet, Microgrid
from data_contracts.fleet.sql import is_database_url
from data_contracts.formats.grouping import group_names, is_clutter
from pcsindy_core.errors import UsageError

if TYPE_CHECKING:  # SQLAlchemy is slow to import
    from data_contracts.archive.sql.pieces import Piece


@dataclass(frozen=True)
class ArchiveFile:
    """A file, with the others that are read along with it: a COMTRADE .cfg has its .dat.

    Size and time of last change cover them all.
    """

    url: str
    source_index: int
    size_bytes: int
    modified_ns: int
    companion_urls: tuple[str, ...] = ()
    # The rows of a table that stand in for a file.
    piece: "Piece | None" = field(default=None, compare=False, repr=False)
    # Where `fetched` has put each of the `urls`.
    copies: tuple[Path, ...] = field(default=(), compare=False, repr=False)

    @property
    def urls(self) -> tuple[str, ...]:
        return (self.url, *self.companion_urls)

    def open(self, url: str) -> IO[bytes]:
        """The bytes behind one of its `urls`."""
        if self.copies:
            return self.copies[self.urls.index(url)].open("rb")
        return BytesIO(self.piece.as_parquet()) if self.piece else open_url(url)

    @property
    def table_source(self) -> dict[str, Any] | None:
        """For a piece of a database's table: the fleet file's source that reads that table."""
        return self.piece.table.as_source() if self.piece else None


def list_files(
    fleet: Fleet, microgrid: Microgrid, known: Sequence[ArchiveFile] = ()
) -> list[ArchiveFile]:
    """Every source's files, in order of source and name.

    `known` is the last listing. With it, a database is asked for new and late rows only.
    """
    files = []
    for index, source in enumerate(microgrid.sources):
        if source.sql is None and is_database_url(source.path):
            raise UsageError(f"{redact(source.path)}: give the table as sql: {{table: NAME}}")
        if source.sql is None:
            files += find_files(source.path, fleet.directory, index, microgrid.joins_phases)
            continue
        from data_contracts.archive.sql.pieces import list_pieces

        columns = [
            column
            for der in microgrid.ders
            for period in der.periods()
            for spec in period.spec.channels.values()
            if spec.source in (None, source.name)
            for column in spec.columns
        ]
        seen = {f.url: (f.size_bytes, f.modified_ns) for f in known if f.source_index == index}
        pieces = list_pieces(source, fleet.directory, columns, seen)
        files += [ArchiveFile(piece.url, index, *piece.stat, piece=piece) for piece in pieces]
    return files


def find_files(
    pattern: str, directory: Path, source_index: int = 0, joins_phases: bool = False
) -> list[ArchiveFile]:
    """The files that a name, folder, glob or URL stands for.

    A database's URL, with #TABLE, stands for one sample of that table.
    """
    if is_database_url(pattern):
        from data_contracts.archive.sql.pieces import sample_piece

        piece = sample_piece(pattern, directory)
        return [ArchiveFile(piece.url, source_index, *piece.stat, piece=piece)]
    found = _matches(pattern, directory)
    for url in list(found):
        if (partners := _comtrade_partners(url)) and found.keys().isdisjoint(partners):
            found |= next(filter(None, map(_stat_if_present, partners)), {})
    return [
        ArchiveFile(
            urls[0],
            source_index,
            sum(found[url][0] for url in urls),
            max(found[url][1] for url in urls),
            tuple(urls[1:]),
        )
        for urls in group_names(found, joins_phases)
    ]


def unmatched_sources(microgrid: Microgrid, files: Sequence[ArchiveFile]) -> list[str]:
    matched = {file.source_index for file in files}
    return [
        f"the table {source.sql.table!r} of {redact(source.path)} has no rows to read"
        if source.sql
        else f"no file matches the source path {source.path!r}; "
        "paths are relative to the fleet file"
        for index, source in enumerate(microgrid.sources)
        if index not in matched
    ]


@contextmanager
def fetched(file: ArchiveFile) -> Iterator[ArchiveFile]:
    """The file with all its bytes at hand, so that a lost connection never looks like damage."""
    if file.copies or not is_url(file.url):
        yield file
        return
    with tempfile.TemporaryDirectory(prefix="pcsindy-") as folder:
        copies = tuple(Path(folder, str(number)) for number in range(len(file.urls)))
        for url, copy in zip(file.urls, copies, strict=True):
            if file.piece:
                copy.write_bytes(file.piece.as_parquet())
            else:
                remote.download(url, copy)
        # A transfer that announces no length can end early without any error.
        size_bytes = sum(copy.stat().st_size for copy in copies)
        if not file.piece and size_bytes < file.size_bytes:
            arrived = f"only {size_bytes:,} of its {file.size_bytes:,} bytes arrived"
            raise TransportError(f"{redact(file.url)}: it cannot be fetched ({arrived})")
        yield replace(file, copies=copies)


def content_hash(file: ArchiveFile) -> str:
    """SHA-256 of the file's bytes, followed by those of its companions."""
    digest = hashlib.sha256()
    for url in file.urls:
        with file.open(url) as stream:
            while block := stream.read(1 << 20):
                digest.update(block)
    return digest.hexdigest()


def open_url(url: str) -> IO[bytes]:
    return remote.open_remote(url) if is_url(url) else Path(url).open("rb")


def _matches(pattern: str, directory: Path) -> dict[str, Stat]:
    if is_url(pattern):
        return remote.remote_matches(pattern)
    pattern = os.path.expanduser(pattern)  # noqa: PTH111  (Path's raises for a file named ~x)
    literal = directory / pattern
    if literal.is_file():
        return _stat_if_present(os.path.normpath(literal))
    matches = [pattern] if literal.exists() else _local_glob(pattern, directory)
    found: dict[str, Stat] = {}
    for match in matches:
        for path in _files_under(os.path.normpath(directory / match)):
            found |= _stat_if_present(path)
    return found


def _local_glob(pattern: str, directory: Path) -> Iterable[str]:
    # Path.glob refuses absolute patterns, and root_dir keeps brackets in the folder's name literal.
    return glob.iglob(pattern, root_dir=directory, recursive=True)  # noqa: PTH207


def _files_under(path: str) -> Iterator[str]:
    if is_clutter(path):
        return
    if not os.path.isdir(path):  # noqa: PTH112  (Path objects double the time of a listing)
        yield path
        return
    for folder, subfolders, names in os.walk(path):
        subfolders[:] = [name for name in subfolders if not is_clutter(name)]
        yield from (f"{folder}{os.sep}{name}" for name in names if not is_clutter(name))


def _stat_if_present(url: str) -> dict[str, Stat]:
    if is_url(url):
        return {url: found} if (found := remote.remote_stat(url)) else {}
    try:
        status = os.stat(url)  # noqa: PTH116
    except FileNotFoundError:
        return {}
    is_regular = stat.S_ISREG(status.st_mode)  # reading a pipe would never end
    # A correction copied in with its old modification time still has a new change time.
    changed_ns = max(status.st_mtime_ns, status.st_ctime_ns)
    return {url: (status.st_size, changed_ns)} if is_regular else {}


def _comtrade_partners(url: str) -> list[str]:
    """The names that the other half of a record may have, in any usual letter case."""
    if not (match := re.fullmatch(r"(?i)(.*\.)(cfg|dat)(\.gz)?", url)):
        return []
    other = "dat" if match[2].lower() == "cfg" else "cfg"
    spellings = [other, other.upper(), other.title()]
    spellings.sort(key=lambda spelling: spelling.isupper() != match[2].isupper())
    return [f"{match[1]}{spelling}{match[3] or ''}" for spelling in spellings]
