"""Measurements as Parquet, which workers write and read without the warehouse.

One file holds a batch of archive files, told apart by `origin`. Each row group is of one DER and
one rate. A file never changes.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from data_contracts.archive.measurements import MeasurementBlock
from data_contracts.channels import CHANNELS
from pcsindy_core.errors import PcsindyError

_TEXT = pa.dictionary(pa.int32(), pa.string())
_LABELS = {"file": _TEXT, "origin": pa.int32(), "der": _TEXT, "rate_hz": pa.float64()}
SCHEMA = pa.schema(_LABELS | {"time_ns": pa.int64()} | dict.fromkeys(CHANNELS, pa.float64()))
_GROUP_ROWS = 100_000
# Bounds the memory of a file that holds many DERs.
_WAITING_ROWS = 1_000_000


class FrameWriter:
    def __init__(self, file: IO[bytes], name: str) -> None:
        self._name = name
        self._waiting: dict[tuple[str, float], list[pa.Table]] = defaultdict(list)
        self._rows: dict[tuple[str, float], int] = defaultdict(int)
        self._writer = pq.ParquetWriter(
            file,
            SCHEMA,
            use_dictionary=list(_LABELS),
            column_encoding={"time_ns": "DELTA_BINARY_PACKED"},
            write_statistics=["time_ns"],
            write_batch_size=_GROUP_ROWS,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._writer:
            self._flush(list(self._waiting))

    def write(self, block: MeasurementBlock, origin: int) -> None:
        key, count = (block.der, block.rate_hz), len(block.time_ns)
        first = np.zeros(count, np.int32)
        columns = {
            "file": pa.DictionaryArray.from_arrays(first, [self._name], safe=False),
            "origin": first + origin,
            "der": pa.DictionaryArray.from_arrays(first, [block.der], safe=False),
            "rate_hz": np.full(count, block.rate_hz, np.float64),
            "time_ns": block.time_ns,
        }
        columns |= dict.fromkeys(CHANNELS, pa.nulls(count, pa.float64()))
        columns |= {name: pa.array(v, from_pandas=True) for name, v in block.channels.items()}
        self._waiting[key].append(pa.table(columns, SCHEMA))
        self._rows[key] += count
        if sum(self._rows.values()) >= _WAITING_ROWS:
            self._flush(list(self._waiting))
        elif self._rows[key] >= _GROUP_ROWS:
            self._flush([key])

    def _flush(self, keys: Sequence[tuple[str, float]]) -> None:
        for key in keys:
            rows = pa.concat_tables(self._waiting.pop(key))
            if self._rows.pop(key):
                self._writer.write_table(rows, row_group_size=2 * _GROUP_ROWS)


class Piece(NamedTuple):
    """The rows of one origin from `first_ns` to `last_ns`, and its channels by DER."""

    origin: int
    source_index: int
    first_ns: int
    last_ns: int
    channels: Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class Excerpt:
    """What is wanted of one file."""

    path: Path
    pieces: list[Piece]

    def blocks(self) -> Iterator[MeasurementBlock]:
        try:
            with self.path.open("rb") as opened, pq.ParquetFile(opened) as file:
                for group in range(file.num_row_groups):
                    yield from self._blocks_of(file, group)
        except (OSError, pa.ArrowException) as error:
            raise PcsindyError(
                f"cannot read {self.path}: {error}. If it is damaged, delete it: "
                "the next run then reads its measurements from the archive again"
            ) from error

    def _blocks_of(self, file: pq.ParquetFile, group: int) -> Iterator[MeasurementBlock]:
        times = file.metadata.row_group(group).column(SCHEMA.get_field_index("time_ns")).statistics
        pieces = [p for p in self.pieces if p.first_ns <= times.max and p.last_ns >= times.min]
        if not pieces:
            return
        names = {name for piece in pieces for each in piece.channels.values() for name in each}
        wanted = ["origin", "der", "rate_hz", "time_ns", *names]
        table = file.read_row_group(group, wanted, use_threads=False)
        der, rate_hz = table["der"][0].as_py(), table["rate_hz"][0].as_py()
        origins, time_ns = table["origin"].to_numpy(), table["time_ns"].to_numpy()
        for piece in pieces:
            first, end = np.searchsorted(origins, [piece.origin, piece.origin + 1])
            inside = (time_ns[first:end] >= piece.first_ns) & (time_ns[first:end] <= piece.last_ns)
            if inside.any():
                rows = table.slice(first, end - first)
                kept = slice(None) if inside.all() else inside
                channels = {name: rows[name].to_numpy()[kept] for name in piece.channels[der]}
                yield MeasurementBlock(
                    der, piece.source_index, rate_hz, time_ns[first:end][kept], channels
                )
