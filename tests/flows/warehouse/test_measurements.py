"""Measurements come back from their Parquet files as they went in."""

import numpy as np
import pytest

from data_contracts.archive.finding import ArchiveFile
from data_contracts.archive.measurements import MeasurementBlock
from data_contracts.chunks import WindowSettings
from data_contracts.fleet import Microgrid
from flows.common import frame_files
from flows.common.file_jobs import FileContents, FileJob, FileOutcome, FileStatus
from flows.runtime import scratch
from flows.warehouse.archive import catalog, files, measurements, placement, readings
from flows.warehouse.database.workspace import Workspace
from pcsindy_core.errors import PcsindyError
from pcsindy_core.signals import NS_PER_S
from tests.support.runs import sql

SETTINGS = WindowSettings(10, 10, 3, ("pcsindy",), 1)
DERS = {"a": ["frequency"], "b": ["angle", "frequency"]}
NORTH = Microgrid(
    name="north",
    nominal_frequency_hz=60,
    sources=[{"path": "*"}],
    ders=[{"name": "a", "kind": "gfm", "channels": {"frequency": {"column": "f", "unit": "Hz"}}}],
)


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    monkeypatch.setattr(frame_files, "_GROUP_ROWS", 8)
    workspace = Workspace(tmp_path / "work [1] *")
    workspace.prepare()
    with workspace.warehouse.write() as connection:
        catalog.start_run(connection, None)
    return workspace


def store(workspace, version="", **recordings):
    """Each recording has a frame a second, whose value is that second plus an offset."""
    url, outcomes = str(workspace.root / f"{min(recordings)}{version}.parquet"), []
    with scratch.writing_frames(url) as writer:
        for origin, (name, (seconds, offset)) in enumerate(recordings.items()):
            time_ns, values = np.array(seconds) * NS_PER_S, np.array(seconds) + offset
            for der, names in DERS.items():
                block = MeasurementBlock(der, 0, 1.0, time_ns, dict.fromkeys(names, values))
                writer.write(block, origin)
            span = (int(time_ns[0]), int(time_ns[-1]))
            contents = FileContents(name + version, "csv", len(seconds), {}, DERS, 1.0, [span])
            job = FileJob(ArchiveFile(name, 0, 1, 1), "")
            outcomes.append(FileOutcome(job, FileStatus.INGESTED, contents))
    with workspace.warehouse.write() as connection:
        file = scratch.move_into(measurements.folder_of(connection), url)
        readings.store_batch(connection, "north", outcomes, file, 1)
        placement.place(connection, NORTH, NORTH, SETTINGS)


def angles(workspace, first_s, last_s):
    with workspace.warehouse.read() as connection:
        span_ns = first_s * NS_PER_S, last_s * NS_PER_S
        blocks = list(measurements.load_blocks(connection, "north", *span_ns))
    assert all(sorted(block.channels) == DERS[block.der] for block in blocks)
    return sorted(v for block in blocks for v in block.channels.get("angle", []))


def test_a_span_comes_back_across_files_and_row_groups(workspace):
    store(workspace, x=(range(3), 0.0), y=(range(3, 40), 0.0))
    store(workspace, z=(range(40, 50), 0.0))
    assert angles(workspace, 2, 44) == list(range(2, 45))


def test_a_new_file_replaces_its_part_of_one_that_has_left_the_archive(workspace):
    store(workspace, old=(range(10), 0.0))
    with workspace.warehouse.write() as connection:
        files.mark_gone(connection, "north", [(0, "old")], 1)
    store(workspace, new=(range(3, 8), 0.5))
    expected = [0, 1, 2, 3.5, 4.5, 5.5, 6.5, 7.5, 8, 9]
    assert angles(workspace, 0, 9) == expected
    query = "SELECT list(angle ORDER BY time) FROM measurements WHERE der = 'b'"
    assert sql(workspace.root, query) == [(expected,)]


def test_a_corrected_file_leaves_nothing_of_its_earlier_content(workspace):
    store(workspace, x=(range(10), 0.0))
    store(workspace, "corrected", x=(range(100, 103), 0.0))
    assert angles(workspace, 0, 200) == [100, 101, 102]
    assert sql(workspace.root, "SELECT count(*) FROM measurement_files") == [(1,)]


def test_a_damaged_file_is_named_with_the_remedy(workspace):
    store(workspace, x=(range(3), 0.0))
    (workspace.root / "measurements/x.parquet").write_bytes(b"PAR1")
    with pytest.raises(PcsindyError, match=r"x\.parquet.*cannot be read.*rebuilds"):
        angles(workspace, 0, 9)
