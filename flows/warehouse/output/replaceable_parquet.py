"""Parquet files that can be replaced under their readers.

Renaming a new file over the old is enough for pandas, which opens a file once. DuckDB reads the
footer and then opens the path again for the rows, and Spark seeks the footer by a length that it
listed earlier. So a replacement keeps the former rows at their offsets, where its own footer does
not point, and either keeps the length or keeps the former footer too. A reader of either version
finds all of that version. The room is used again, so a file stays within a few times its content.

The footer holds the SHA-256 of the whole file, taken with zeros in its own place.
"""

import hashlib
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

_MAGIC = b"PAR1"
_NOTES = "pcsindy"
_CHECKSUM_KEY = b'"sha256": "'
_NO_CHECKSUM = "0" * 64
# Lets a later, slightly longer footer take this one's place.
_FOOTER_SLACK_BYTES = 512


class _Encoded(NamedTuple):
    start: int
    rows: bytes
    footer: bytes

    @property
    def end(self) -> int:
        return self.start + len(self.rows)


def read_notes(path: Path) -> dict[str, Any]:
    """What `write_parquet` noted in the file; nothing if it is absent, damaged or not ours."""
    try:
        return json.loads((pq.read_metadata(path).metadata or {})[_NOTES.encode()])
    except (OSError, ValueError, KeyError):
        return {}


def is_intact(path: Path) -> bool:
    """Whether it is there, and byte for byte as `write_parquet` left it."""
    try:
        content = path.read_bytes()
    except OSError:
        return False
    return _CHECKSUM_KEY in content and content == _with_checksum(content)


def _with_checksum(content: bytes) -> bytes:
    head, key, rest = content.rpartition(_CHECKSUM_KEY)
    tail = rest[len(_NO_CHECKSUM) :]
    checksum = hashlib.sha256(head + key + _NO_CHECKSUM.encode() + tail).hexdigest()
    return head + key + checksum.encode() + tail


def write_parquet(path: Path, table: pa.Table, notes: dict[str, Any], draft: Path) -> None:
    """Create or replace the file in one step. `draft` lies where no reader looks."""
    notes = notes | {"sha256": _NO_CHECKSUM}
    if is_intact(path) and (former_span := read_notes(path).get("bytes")):
        start, end = former_span
        content = _beside_former(path.read_bytes(), start, end, table, notes)
    else:
        new = _encode(table, notes, len(_MAGIC))
        content = _MAGIC + new.rows + new.footer
    with draft.open("wb") as file:
        file.write(_with_checksum(content))
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def _beside_former(
    former: bytes, start: int, end: int, table: pa.Table, notes: dict[str, Any]
) -> bytes:
    for first, limit in ((len(_MAGIC), start), (end, len(former))):
        if limit - first < end - start:  # tables seldom shrink, so this spares an attempt
            continue
        new = _encode(table, notes, first)
        footer_start = len(former) - len(new.footer)
        if new.end <= limit and max(new.end, end) <= footer_start:
            return former[:first] + new.rows + former[new.end : footer_start] + new.footer
    new = _encode(table, notes, len(former))
    return former + new.rows + bytes(_FOOTER_SLACK_BYTES) + new.footer


def _encode(table: pa.Table, notes: dict[str, Any], start: int) -> _Encoded:
    """The table's bytes, for rows that will lie at offset `start` of a file."""
    sink = pa.BufferOutputStream()
    repeating = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    with pq.ParquetWriter(
        sink, table.schema, use_dictionary=repeating, store_schema=False
    ) as writer:
        sink.write(bytes(start - len(_MAGIC)))
        if len(table):
            writer.write_table(table)
        end = sink.tell()
        writer.add_key_value_metadata({_NOTES: json.dumps(notes | {"bytes": [start, end]})})
    content = sink.getvalue()
    return _Encoded(start, content[start:end].to_pybytes(), content[end:].to_pybytes())
