"""W/results, as pandas and DuckDB read it."""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from flows.warehouse.database.connection import Warehouse, insert_rows
from flows.warehouse.output import exports, publishing
from flows.warehouse.output.replaceable_parquet import write_parquet
from flows.warehouse.progress import changes

STEP_NS = 10**10
READER = """
import sys, duckdb, pandas as pd
folder, connection, sizes = sys.argv[1], duckdb.connect(), set()
print(flush=True)
while 400 not in sizes:
    for rows in (pd.read_parquet(folder), connection.sql(f"FROM '{folder}/*.parquet'").df()):
        assert not rows.duplicated(["microgrid", "window_start"]).any()
        sizes.add(len(rows))
print(len(sizes))
"""


class Site:
    def __init__(self, folder):
        self.warehouse, self.results = Warehouse(folder / "warehouse.duckdb"), folder / "results"
        self.warehouse.create_or_migrate()

    def store(self, microgrid, numbers, value=1.0):
        """Replace these windows' estimates; without a value, remove them."""
        starts_ns = [STEP_NS * number for number in numbers]
        rows = pd.DataFrame({"window_start_ns": starts_ns, "value": value}).dropna()
        with self.warehouse.write() as connection:
            connection.execute(
                "DELETE FROM estimates WHERE microgrid = ? AND window_start_ns IN ?",
                [microgrid, starts_ns],
            )
            names = {"der": "d", "method": "pcsindy", "parameter": "kp"}
            insert_rows(connection, "estimates", rows, microgrid=microgrid, **names)
            changes.log_change(connection, microgrid, min(starts_ns))

    def publish(self):
        """The names of the files that were written."""
        before = self.files()
        publishing.publish_results(self.warehouse, self.results)
        return sorted(path.name for path, _ in self.files() - before)

    def files(self):
        return {(path, path.stat().st_mtime_ns) for path in self.results.glob("*/*")}

    def assert_published(self, table="estimates"):
        exported = io.BytesIO()
        with self.warehouse.read() as connection:
            exports.write_rows(exports.select_table(connection, table), "parquet", exported)
        expected, found = pd.read_parquet(exported), pd.read_parquet(self.results / table)
        pd.testing.assert_frame_equal(found.sort_values(list(found), ignore_index=True), expected)


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr(publishing, "PART_ROWS", 100)
    monkeypatch.setattr(exports, "TABLES", {"estimates": exports.TABLES["estimates"]})
    return Site(tmp_path)


def part(microgrid, number):
    return f"part.{microgrid}.{number * STEP_NS}.parquet"


def test_a_table_without_rows_has_its_columns(tmp_path):
    site = Site(tmp_path)
    site.publish()
    for table in exports.TABLES:
        site.assert_published(table)


def test_only_what_changed_is_written(site):
    site.store("north", range(250))
    site.store("south", range(50))
    site.publish()
    assert site.publish() == []
    site.store("north", range(240, 320))
    assert site.publish() == [part("north", 200), part("north", 300)]
    site.store("north", range(320))
    site.store("north", [150], value=2.0)
    assert site.publish() == [part("north", 100)]
    site.assert_published()


def test_rows_stay_in_their_files_through_late_data_and_removals(site):
    random, homes = np.random.default_rng(0), {}
    microgrid = "_a.b/../c=d"
    for _ in range(12):
        first = int(random.integers(-300, 300))
        value = None if random.random() < 0.25 else random.random()
        site.store(microgrid, range(first, first + int(random.integers(1, 150))), value)
        site.publish()
        site.assert_published()
        for path in (site.results / "estimates").iterdir():
            assert all(
                homes.setdefault(t, path) == path for t in pq.read_table(path)[2].to_pylist()
            )
    assert 3 < len(set(homes.values())) < 12


def test_an_interrupted_or_deleted_data_set_is_made_whole(site, monkeypatch):
    site.store("north", range(250))
    site.publish()
    shutil.rmtree(site.results / "estimates")

    def fill_the_disk(path, *arguments, **options):
        if path.name == part("north", 200):
            raise OSError("No space left on device")
        write_parquet(path, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="space"):
        patch.setattr(publishing, "write_parquet", fill_the_disk)
        site.publish()
    assert part("north", 100) not in site.publish()
    site.assert_published()


def flip_a_byte(path):
    content, times = bytearray(path.read_bytes()), path.stat()
    content[20] ^= 1
    path.write_bytes(content)
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: os.truncate(path, 99), flip_a_byte])
def test_a_deleted_or_damaged_file_is_written_again_though_nothing_changed(site, damage):
    site.store("north", range(250))
    site.publish()
    for name in (part("north", 0), part("north", 100), "columns.parquet"):
        damage(site.results / "estimates" / name)
        before = site.files()
        assert publishing.publish_results(site.warehouse, site.results) == 1
        written = [path.name for path, _ in site.files() - before]
        assert written == [name] or (name == "columns.parquet" and name in written)
        site.assert_published()
    site.results.rename(site.results.with_name("moved"))
    shutil.copytree(site.results.with_name("moved"), site.results)
    assert site.publish() == []


def test_a_renamed_microgrid_leaves_no_part_under_its_former_name(site):
    site.store("north", range(150))
    site.publish()
    with site.warehouse.write() as connection:
        connection.execute("UPDATE estimates SET microgrid = 'quay'")
        changes.log_change(connection, "quay", changes.BEGINNING_NS)
    assert site.publish() == [part("quay", 0), part("quay", 100)]
    site.assert_published()
    assert publishing.publish_results(site.warehouse, site.results) == 0


def test_a_new_warehouse_leaves_no_row_of_the_old(site):
    site.store("north", range(50))
    site.publish()
    site.warehouse.path.unlink()
    site = Site(site.results.parent)
    site.store("south", range(5))
    site.publish()
    site.assert_published()


def test_readers_meet_no_error_and_no_row_twice_during_runs(site):
    site.publish()
    command = [sys.executable, "-c", READER, site.results / "estimates"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as reader:
        try:
            reader.stdout.readline()
            for end in range(40, 401, 40):
                site.store("north", range(end), value=end)
                site.publish()
            assert int(reader.communicate(timeout=120)[0]) > 1
        finally:
            reader.kill()


def test_who_has_read_the_former_footer_or_length_still_finds_whole_rows(tmp_path):
    path, random = tmp_path / "part.parquet", np.random.default_rng(0)
    former = pa.table({"value": pa.array([], pa.float64())})
    write_parquet(path, former, {}, tmp_path / "draft")
    for rows in [*range(500, 10_000, 500), *random.integers(0, 10_000, 60)]:
        footer, length = pq.read_metadata(path), path.stat().st_size
        table = pa.table({"value": random.random(rows)})
        write_parquet(path, table, {}, tmp_path / "draft")
        assert pq.ParquetFile(path, metadata=footer).read() == former
        assert pq.read_table(io.BytesIO(path.read_bytes()[:length])) in (former, table)
        assert duckdb.read_parquet(str(path)).to_arrow_table() == table
        former = table
    assert path.stat().st_size < 4 * 10 * 10_000


def test_the_same_change_in_two_rows_is_published(site):
    site.store("a", [1, 2])
    site.publish()
    with site.warehouse.write() as connection:
        connection.execute("UPDATE estimates SET std_error = 0.5")
        changes.log_change(connection, "a", 0)
    site.publish()
    site.assert_published()
