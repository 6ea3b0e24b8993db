"""Files that carry arrays between the coordinator and its workers, at any fsspec location.

Measurements that will be kept travel as Parquet. Any other file is a series of Arrow streams, one
per block, each described by its schema's metadata.
"""

import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import fsspec
import numpy as np
import pyarrow as pa

from data_contracts.archive.measurements import MeasurementBlock
from data_contracts.credentials import redact
from flows.common.frame_files import FrameWriter
from flows.warehouse.archive.catalog import workspace_id
from flows.warehouse.database.workspace import Workspace
from pcsindy_core.errors import PcsindyError, UsageError
from pcsindy_core.signals import Signals


@dataclass(frozen=True)
class Scratch:
    """A folder that belongs to one workspace, and holds nothing that outlasts a run."""

    url: str

    def new_url(self, suffix: str = ".arrows") -> str:
        """A task names its own output: Dask may run it again while the first is being read."""
        return f"{self.url}/{uuid.uuid4().hex}{suffix}"

    def clear(self) -> None:
        filesystem, path = fsspec.url_to_fs(self.url)
        filesystem.invalidate_cache()
        for leftover in filesystem.find(path):
            filesystem.rm_file(leftover)


@contextmanager
def open_scratch(workspace: Workspace, shared_url: str | None) -> Iterator[Scratch]:
    """A folder under `shared_url` or in the workspace, emptied of what a killed run left."""
    with workspace.warehouse.read() as connection:
        folder = f"pcsindy-{workspace_id(connection)}"
    base = shared_url or str(workspace.scratch_dir)
    scratch = Scratch(f"{base.rstrip('/') if '://' in base else Path(base).absolute()}/{folder}")
    try:
        with open_file(scratch.new_url(), "wb") as probe:
            probe.write(b"probe")
    except (OSError, ValueError, ImportError) as error:
        failure = UsageError if shared_url else PcsindyError
        raise failure(redact(f"cannot write to the scratch folder {base}: {error}")) from error
    scratch.clear()
    try:
        yield scratch
    finally:
        scratch.clear()


def open_file(url: str, mode: str) -> IO[bytes]:
    # Not fsspec.open, which would take brackets or a star in the workspace's path for a glob.
    filesystem, path = fsspec.url_to_fs(url, use_listings_cache=False)
    if mode == "wb" and "file" in filesystem.protocol:
        filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
    return filesystem.open(path, mode)


def remove(url: str) -> None:
    filesystem, path = fsspec.url_to_fs(url)
    filesystem.rm_file(path)


@contextmanager
def writing_frames(url: str) -> Iterator[FrameWriter]:
    with open_file(url, "wb") as file, FrameWriter(file, _name_of(url)) as writer:
        yield writer


def move_into(folder: Path, url: str) -> str:
    """Put a scratch file on the disk for good, and return its name."""
    filesystem, path = fsspec.url_to_fs(url, use_listings_cache=False)
    target = folder / _name_of(url)
    folder.mkdir(exist_ok=True)
    if "file" in filesystem.protocol:
        shutil.move(path, target)
    else:
        filesystem.get_file(path, str(target))
        filesystem.rm_file(path)
    for each in (target, folder):
        descriptor = os.open(each, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    return target.name


def _name_of(url: str) -> str:
    return url.rpartition("/")[2]


def _write_arrays(file: IO[bytes], arrays: Mapping[str, Any], labels: Mapping[str, Any]) -> None:
    table = pa.table(dict(arrays), metadata={"labels": json.dumps(labels)})
    with pa.ipc.new_stream(file, table.schema) as writer:
        writer.write_table(table)


def _read_arrays(url: str) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    with open_file(url, "rb") as file:
        size = file.seek(0, 2)
        file.seek(0)
        while file.tell() < size:
            table = pa.ipc.open_stream(file).read_all()
            arrays = {name: np.array(table[name]) for name in table.column_names}
            yield arrays, json.loads(table.schema.metadata[b"labels"])


def write_blocks(url: str, blocks: Iterable[MeasurementBlock]) -> None:
    with open_file(url, "wb") as file:
        for block in blocks:
            labels = {
                "der": block.der,
                "source_index": block.source_index,
                "rate_hz": float(block.rate_hz),
            }
            _write_arrays(file, {"time_ns": block.time_ns, **block.channels}, labels)


def read_blocks(url: str) -> Iterator[MeasurementBlock]:
    for arrays, labels in _read_arrays(url):
        time_ns = arrays.pop("time_ns")
        yield MeasurementBlock(**labels, time_ns=time_ns, channels=arrays)


def write_signals(url: str, signals_by_der: Mapping[str, Signals]) -> None:
    with open_file(url, "wb") as file:
        for der, signals in signals_by_der.items():
            labels = {
                "der": der,
                "start_ns": int(signals.start_ns),
                "rate_hz": float(signals.rate_hz),
                "clocks": dict(signals.clocks),
            }
            _write_arrays(file, signals.channels, labels)


def read_signals(url: str) -> dict[str, Signals]:
    signals_by_der = {}
    for arrays, labels in _read_arrays(url):
        der = labels.pop("der")
        signals_by_der[der] = Signals(**labels, channels=arrays)
    return signals_by_der
