"""Batches of rows that wait in the scratch folder, as a series of Arrow streams."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import pyarrow as pa

from flows.common.batches import Tables
from flows.runtime import scratch

_OPTIONS = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)


@dataclass(frozen=True)
class BatchFile:
    """Small enough to be a task's argument or result. `names` are those of each batch's tables."""

    url: str
    names: list[list[str]]

    def __iter__(self) -> Iterator[Tables]:
        with scratch.open_file(self.url, "rb") as file:
            for names in self.names:
                yield {name: pa.ipc.open_stream(file).read_all() for name in names}

    def remove(self) -> None:
        scratch.remove(self.url)


def write_batches(folder: scratch.Scratch, batches: Iterable[Tables]) -> BatchFile:
    url, names = folder.new_url(), []
    with scratch.open_file(url, "wb") as file:
        for batch in batches:
            names.append(list(batch))
            for table in batch.values():
                with pa.ipc.new_stream(file, table.schema, options=_OPTIONS) as writer:
                    writer.write_table(table)
    return BatchFile(url, names)


@dataclass(frozen=True)
class BatchFiles:
    """The files of one job, which are removed together."""

    folder: scratch.Scratch
    _made: list[BatchFile] = field(default_factory=list)

    def add(self, batches: Iterable[Tables]) -> BatchFile:
        self._made.append(write_batches(self.folder, batches))
        return self._made[-1]

    def remove(self) -> None:
        while self._made:
            self._made.pop().remove()
