import pyarrow as pa
import pytest

from flows.runtime.scratch import Scratch
from flows.runtime.spool import Spools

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
    spools = Spools(folder)
    spooled = spools.add(iter(BATCHES))
    assert list(spooled) == list(spooled) == BATCHES
    spools.remove()
    with pytest.raises(FileNotFoundError):
        list(spooled)
