"""Reads each frame of a file with the channels and bases that were in force at its time."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence, Set
from typing import Any, NamedTuple

from data_contracts.archive.finding import ArchiveFile, fetched
from data_contracts.archive.measurements import MeasurementBlock, within
from data_contracts.archive.reading import (
    Reading,
    read_measurements,
    reading_settings,
    unfound_columns,
)
from data_contracts.errors import ArchiveError
from data_contracts.fleet import DerSpec, Microgrid
from data_contracts.fleet.register import BEGINNING_NS, END_NS
from data_contracts.timing.clocks import DAY_NS


class MappingPeriod(NamedTuple):
    """How a source is read from `start_ns` until before `end_ns`."""

    start_ns: int
    end_ns: int
    microgrid: Microgrid
    settings: dict[str, Any]


def mapping_periods(microgrid: Microgrid, source_index: int) -> list[MappingPeriod]:
    """Cut only at the changes that bear on what is read."""
    periods: list[MappingPeriod] = []
    for start_ns in (BEGINNING_NS, *microgrid.change_times_ns):
        then = microgrid.at(start_ns)
        settings = reading_settings(then, source_index)
        if not periods or settings != periods[-1].settings:
            periods[-1:] = [each._replace(end_ns=start_ns) for each in periods[-1:]]
            periods.append(MappingPeriod(start_ns, END_NS, then, settings))
    return periods


def dated_settings(microgrid: Microgrid, source_index: int) -> dict[str, Any]:
    """All that decides what is read from a source's files, at any time."""
    first, *later = mapping_periods(microgrid, source_index)
    changes = [[each.start_ns, each.settings["ders"]] for each in later]
    return first.settings | ({"changes": changes} if changes else {})


def columns_of(ders: Iterable[DerSpec]) -> set[str]:
    """Those that are mapped at any time."""
    dated = (period.spec for der in ders for period in der.periods())
    return {column for der in dated for spec in der.channels.values() for column in spec.columns}


def unfound_in_force(
    microgrid: Microgrid, files: Sequence[ArchiveFile], now_ns: int, proven: Set[str] | None = None
) -> dict[str, str]:
    """A message for each column that should be in some file, and is in none.

    The column of a period that has ended may have left the archive with its files, so it is sought
    only if `proven` lists the columns that have been read before, and it is not one of them.
    """
    ders = []
    for der in microgrid.ders:
        retired_ns = min(microgrid.retired_ns, der.retired_ns)
        for start_ns, end_ns, spec in der.periods():
            holds = now_ns < min(end_ns, retired_ns)
            channels = {
                name: channel
                for name, channel in spec.channels.items()
                if start_ns <= now_ns and (holds or (proven and set(channel.columns) - proven))
            }
            ders.append(spec.model_copy(update={"channels": channels}))
    return unfound_columns(microgrid.model_copy(update={"ders": ders}), files)


class DatedReading:
    """Like a `Reading`, but one pass over the file for each mapping that its time may need."""

    def __init__(self, file: ArchiveFile, periods: Sequence[MappingPeriod]) -> None:
        self._file, self._periods = file, periods
        self._seen_ns = END_NS, BEGINNING_NS
        self.format = ""
        self.rows = 0
        self.repairs: Counter[str] = Counter()
        self.damage: str | None = None

    def __iter__(self) -> Iterator[MeasurementBlock]:
        refusals = []
        with fetched(self._file) as file:
            # New files are the most common, and the first pass tells the file's time.
            for period in reversed(self._periods):
                # Beyond a change, its columns may be empty, and so hide how far the file reaches.
                if not self._may_reach(period, margin_ns=DAY_NS):
                    continue
                reading, has_blocks = read_measurements(file, period.microgrid), False
                try:
                    for block in self._inside(reading, period):
                        has_blocks = True
                        yield block
                except ArchiveError as error:
                    if has_blocks:
                        raise
                    refusals.append((period, error))
                if has_blocks:
                    self.format, self.rows = reading.format, max(self.rows, reading.rows)
                    self.repairs |= reading.repairs
                    self.damage = self.damage or reading.damage
        for period, refusal in refusals:
            if self._may_reach(period):
                if not self.rows:
                    raise refusal
                self.damage = self.damage or str(refusal).removeprefix(f"{self._file.url}: ")

    def _inside(self, reading: Reading, period: MappingPeriod) -> Iterator[MeasurementBlock]:
        for block in reading:
            if len(block.time_ns):
                first_ns, last_ns = int(block.time_ns.min()), int(block.time_ns.max())
                self._seen_ns = min(self._seen_ns[0], first_ns), max(self._seen_ns[1], last_ns)
                yield from within([block], period.start_ns, period.end_ns - 1)

    def _may_reach(self, period: MappingPeriod, margin_ns: int = 0) -> bool:
        first_ns, last_ns = self._seen_ns
        overlaps = first_ns - margin_ns < period.end_ns and last_ns + margin_ns >= period.start_ns
        return overlaps or first_ns > last_ns


def read_dated(file: ArchiveFile, periods: Sequence[MappingPeriod]) -> Reading | DatedReading:
    """`periods` are those of the file's source."""
    if len(periods) == 1:
        return read_measurements(file, periods[0].microgrid)
    return DatedReading(file, periods)
