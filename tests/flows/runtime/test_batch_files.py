import pyarrow as pa
import pytest

from flows.runtime.batch_files import BatchFiles
from flows.runtime.scratch import Scratch

BATCHES = [
    {},
    {"a": pa.table({"ns": [2**62 + 1, None], "none": [None, None]}), "b": pa.table({"x": ["ü"]})},
    {"a": pa.table({"ns": pa.array([], pa.int64())})},
    {"b": pa.concat_tables([pa.table({"state": [b"\0" * 100_000]})] * 3)},
]


@pytest.fixture(params=["disk", "fsspec"])
def folder(request, tmp_path):
    return Scratch(str(tmp_path) if request.param == "disk" else f"memory://{tmp_path.name}")


def test_batches_come_back_as_they_were_until_they_are_removed(folder):
    files = BatchFiles(folder)
    written = files.add(iter(BATCHES))
    assert list(written) == list(written) == BATCHES
    files.remove()
    with pytest.raises(FileNotFoundError):
        list(written)
