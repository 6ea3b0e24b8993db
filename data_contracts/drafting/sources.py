"""Sorting files into sources: sets with the same columns that follow each other in time."""

import glob
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Any

from data_contracts.archive.finding import ArchiveFile, find_files, is_url
from data_contracts.drafting.inspection import Inspection, inspect_files, inspect_phasors
from data_contracts.drafting.settings import Ask, Question, Setting
from data_contracts.errors import ArchiveError
from data_contracts.fleet import Source, TimeSpec
from data_contracts.formats.grouping import base_name
from pcsindy_core.signals import NS_PER_S

_FILES_TRIED = 3
_DATE_IN_NAME = re.compile(r"(?<!\d)(?:19|20)\d\d[-_]?\d\d[-_]?\d\d(?:[T_:-]?\d)*Z?")
_DATE_ORDER = Question(
    "Do its dates put the day or the month first? Both fit", ("day_first", "month_first")
)


@dataclass(eq=False)
class DraftSource:
    """`found` describes the start of `sampled`, its first readable file."""

    files: list[ArchiveFile]
    found: Inspection
    sampled: ArchiveFile
    # Whether day or month comes first, where the dates do not tell.
    date_order: Setting | None = None
    spans: list[tuple[int, int]] = field(default_factory=list)
    # Set when another source has the same columns.
    name: str | None = None

    @property
    def table(self) -> dict[str, Any] | None:
        """Its keys in the fleet file, if it is a database's table."""
        return self.sampled.table_source

    @property
    def settings(self) -> Source:
        time = dict(self.table["time"]) if self.table else {}
        time |= {"format": self.date_order.value} if self.date_order else {}
        return Source(path=self.sampled.url, time=TimeSpec(**time))


def sort_into_series(files: Sequence[ArchiveFile]) -> list[list[ArchiveFile]]:
    """The files whose names differ only in a date or a running number."""
    series = defaultdict(list)
    for file in files:
        series[re.sub(r"\d[\d_T:-]{3,}", "#", file.url)].append(file)
    return list(series.values())


def sort_into_sources(
    files: Sequence[ArchiveFile], ask: Ask
) -> tuple[list[DraftSource], list[str]]:
    """The sources, and what is wrong with the files that fit none."""
    sources: list[DraftSource] = []
    faults: list[str] = []
    ask_once = cache(ask)
    for members in sort_into_series(files):
        new = _first_readable(members, faults, ask_once)
        if new is None:
            continue
        found = new.found
        span = (found.first_ns or 0, found.last_ns or 0)
        alike = [each for each in sources if each.found.columns.keys() == found.columns.keys()]
        source = next((each for each in alike if _continues(each, found, span)), None)
        if source is None:
            sources.append(source := new)
        source.files += members
        source.spans.append(span)
    _name_lookalikes(sources)
    return sources, faults


def _first_readable(
    files: Sequence[ArchiveFile], faults: list[str], ask: Ask
) -> DraftSource | None:
    for file in files[:_FILES_TRIED]:
        source = DraftSource([], Inspection(), file)
        try:
            found = _inspect(file, source)
            if "day_first" in (found.time_fault or ""):
                source.date_order = order = Setting("")
                order.value = order.grounds.settle(_DATE_ORDER, ask)
                found = _inspect(file, source)
            if found.holds_waveforms:
                found = inspect_phasors(file, source.settings)
        except ArchiveError as error:
            faults.append(str(error))
            continue
        source.found = found
        return source
    return None


def _inspect(file: ArchiveFile, source: DraftSource) -> Inspection:
    return inspect_files([file], source.settings, first_rows_only=True)


def is_continued(source: DraftSource) -> bool:
    """Whether the recording goes on after what was inspected, in that file or the next."""
    found, later = source.found, source.files[source.files.index(source.sampled) + 1 :]
    with suppress(ArchiveError):
        # Waveforms were sampled for longer than any window.
        if (
            not found.holds_waveforms
            and inspect_files([source.sampled], source.settings).rows > found.rows
        ):
            return True
        following = _inspect(later[0], source).first_ns if later else None
        if following is not None and found.last_ns is not None:
            return 0 <= following - found.last_ns < NS_PER_S
    return False


def _continues(source: DraftSource, found: Inspection, span: tuple[int, int]) -> bool:
    """Files that cover the same time with other values are of another device."""
    overlaps = any(min(b, span[1]) - max(a, span[0]) > (b - a) / 2 for a, b in source.spans)
    if not overlaps:
        return source.found.format == found.format
    firsts = zip(source.found.columns.values(), found.columns.values(), strict=True)
    return all(a.total == b.total for a, b in firsts)


def _name_lookalikes(sources: Sequence[DraftSource]) -> None:
    clashing = [
        source
        for source in sources
        if any(
            other is not source and not other.found.columns.keys().isdisjoint(source.found.columns)
            for other in sources
        )
    ]
    shared = len(re.sub(r"[^/\\]*$", "", _shared_start([s.files[0].url for s in clashing])))
    for number, source in enumerate(clashing, 1):
        name = re.sub(r"\d[\d_T:-]{3,}|\.\w+(\.gz)?$", "", source.files[0].url[shared:])
        name = re.sub(r"\W+", "_", name).strip("_")[:100]
        is_free = name and all(other.name != name for other in clashing)
        source.name = name if is_free else f"{name}_{number}".lstrip("_")


def paths_for(files: Sequence[ArchiveFile], directory: Path | None) -> list[str]:
    """One glob that matches just these files, or else each of them; relative to `directory`."""
    urls = sorted(file.url for file in files)
    for pattern in _patterns(urls):
        if [file.url for file in find_files(pattern, Path())] == urls:
            return [_relative(pattern, directory)]
    return [_relative(url, directory) for url in urls]


def _patterns(urls: Sequence[str]) -> Iterator[str]:
    """First without the digits that the names share, so that tomorrow's files match too."""
    start = _shared_start(urls)
    folder = start[: len(start) - len(base_name(start))]
    if len(urls) > 1:
        end = _shared_start([base_name(url[len(start) :])[::-1] for url in urls])[::-1]
        loose, end = re.sub(r"[\d_T:-]*\d[\d_T:-]*$", "", start), re.sub(r"^[\dZ_T:-]+", "", end)
        for head, middle in ((loose, "*"), (start, "*"), (folder, "**/*")):
            yield glob.escape(head) + middle + glob.escape(end)
    elif not is_url(start) and _DATE_IN_NAME.search(name := base_name(start)):
        yield glob.escape(folder) + "*".join(map(glob.escape, _DATE_IN_NAME.split(name)))


def relative_database_url(url: str, directory: Path | None) -> str:
    start, mark, file = url.partition(":///")
    return start + mark + _relative(file, directory) if start.startswith("sqlite") else url


def _shared_start(texts: Sequence[str]) -> str:
    alike = takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    return "".join(letters[0] for letters in alike)


def _relative(path: str, directory: Path | None) -> str:
    if directory is None or is_url(path) or not Path(path).is_relative_to(directory):
        return path
    return Path(path).relative_to(directory).as_posix()
