"""Measurements as Parquet, which workers write and read without the warehouse.

One file holds a batch of archive files, told apart by `origin`. Each row group is of one DER and
one rate. A file never changes.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from data_contracts.archive.measurements import MeasurementBlock
from data_contracts.archive.rescaling import Route, routed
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
    """The rows of one origin that lie in `spans_ns` once they are shifted, and where they go."""

    origin: int
    source_index: int
    spans_ns: Sequence[tuple[int, int]]
    shift_ns: int
    routes: Sequence[Route]

    @property
    def stamped_ns(self) -> tuple[int, int]:
        """Its first and last time, as stored."""
        return self.spans_ns[0][0] - self.shift_ns, self.spans_ns[-1][1] - self.shift_ns

    def blocks_of(self, rows: pa.Table) -> Iterator[MeasurementBlock]:
        """What it takes of its origin's stored rows of one DER and rate."""
        time_ns = rows["time_ns"].to_numpy() + self.shift_ns
        edges_ns = np.ravel(np.array(self.spans_ns) + np.array([0, 1]))
        inside = np.searchsorted(edges_ns, time_ns, side="right") % 2 == 1
        if inside.any():
            der, rate_hz = rows["der"][0].as_py(), rows["rate_hz"][0].as_py()
            kept = slice(None) if inside.all() else inside
            names = {route.channel for route in self.routes if route.stored_der == der}
            channels = {name: rows[name].to_numpy()[kept] for name in names}
            block = MeasurementBlock(der, self.source_index, rate_hz, time_ns[kept], channels)
            yield from routed(block, self.routes)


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
                f"damage in the workspace: {self.path} cannot be read ({error}); "
                "the next run rebuilds it from the archive, as far as the files remain"
            ) from error

    def _blocks_of(self, file: pq.ParquetFile, group: int) -> Iterator[MeasurementBlock]:
        times = file.metadata.row_group(group).column(SCHEMA.get_field_index("time_ns")).statistics
        pieces = [
            piece
            for piece in self.pieces
            if piece.stamped_ns[0] <= times.max and piece.stamped_ns[1] >= times.min
        ]
        if not pieces:
            return
        names = {route.channel for piece in pieces for route in piece.routes}
        wanted = ["origin", "der", "rate_hz", "time_ns", *names]
        table = file.read_row_group(group, wanted, use_threads=False)
        origins = table["origin"].to_numpy()
        for piece in pieces:
            first, end = np.searchsorted(origins, [piece.origin, piece.origin + 1])
            yield from piece.blocks_of(table.slice(first, end - first))
