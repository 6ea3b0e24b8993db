"""Edits, wrong clocks and damage, in a workspace whose archive has dropped its oldest files."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
from prefect import flow

import pcsindy
from data_contracts.fleet import load_fleet
from flows.common.period import ALL_TIME
from flows.identify import identify
from flows.ingest import ingest
from flows.review import review
from flows.runtime.resources import open_resources
from flows.runtime.task_runners import one_thread
from flows.validate import validate
from flows.warehouse.archive import catalog, damage, measurements, readings
from flows.warehouse.database.workspace import Workspace
from flows.warehouse.output import exports, overview
from flows.warehouse.progress import pending
from pcsindy_core.errors import UsageError
from tests.support import runs, small_island
from tests.support.commands import answer, invoke
from tests.support.runs import editing, sql

ROLLOVER = pd.Timedelta(weeks=1024)
# The battery is retuned after four files. The workspace has read eight, and three of them are gone.
DROOPS, READ_S, GONE = ({0: 5, 480: 6}, {0: 4}), 960, 3
FRAMES = "SELECT der, time, frequency AS f, active_power AS p FROM measurements ORDER BY ALL"
ALERTS = "SELECT der, kind, parameter, onset, state, alert_id FROM alerts ORDER BY ALL"


@flow(task_runner=one_thread(), persist_result=False)
def stages(fleet_path, root, reviews):
    """A run without its events and outputs, which would take most of the time."""
    fleet, workspace = load_fleet(fleet_path), Workspace(root)
    with workspace.locked(), open_resources(workspace, None) as (workers, run_log):
        warehouse, summary = workspace.warehouse, run_log.summary
        with warehouse.write() as connection:
            run_id, known = catalog.start_run(connection, None), connection.sql(ALERTS).fetchall()
            catalog.adopt_settings(connection, fleet)
        ingest(fleet, warehouse, ALL_TIME, run_id, workers, run_log)
        with warehouse.read() as connection:
            chunks = pending.due_chunks(connection, fleet, ALL_TIME)
        validated = validate(chunks, warehouse, workspace.data_docs_dir, workers, run_log)
        identify(validated, warehouse, run_id, workers, run_log)
        if reviews:
            review(fleet, warehouse, workers, run_log)
        with warehouse.write() as connection:
            readings.expire_old(connection, fleet)
            measurements.tidy_folder(connection)
            summary.problems += overview.unresolved_problems(connection, fleet)
            ids = {row[-1] for row in connection.sql(ALERTS).fetchall()}
            summary.new_alerts = sorted(ids - {row[-1] for row in known})
    return summary


class Site:
    def __init__(self, folder):
        self.folder, self.fleet, self.workspace = (
            folder,
            folder / "fleet.yaml",
            folder / "workspace",
        )

    def run(self, reviews=True):
        return stages(self.fleet, self.workspace, reviews)

    def file(self, start_s):
        return self.folder / f"island/{start_s:05}.parquet"

    def arrive(self, start_s, change=lambda rows: rows):
        rows = pd.read_parquet(self.folder.parent / f"island/{start_s:05}.parquet")
        change(rows).to_parquet(self.file(start_s))

    def edit(self, change):
        with editing(self.fleet) as document:
            change(document["microgrids"][0])

    def command(self, *arguments):
        return invoke("files", *map(str, arguments), "-w", self.workspace)

    def state(self):
        with Workspace(self.workspace).warehouse.read() as connection:
            measurements.attach_view(connection)
            names = ("windows", "estimates", "assessments")
            tables = {name: exports.select_table(connection, name).df() for name in names}
            alerts = connection.sql(ALERTS).filter("state != 'withdrawn'").df()
            return tables | {"alerts": alerts, "frames": connection.sql(FRAMES).df()}

    def assert_as(self, expected, der=None):
        for name, rows in self.state().items():
            both = (t[t["der"] == der] if der else t for t in (rows, expected[name]))
            both = (each.reset_index(drop=True) for each in both)
            pd.testing.assert_frame_equal(*both, rtol=1e-5, atol=1e-8, obj=name)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The site, with a copy of its folder; and its state before and after the ninth file."""
    root = tmp_path_factory.mktemp("stored")
    (root / "island").mkdir()
    small_island.write_files(root, 0, READ_S + 120, *DROOPS)
    for path in root.glob("island/*"):
        rows = pd.read_parquet(path)
        rows.assign(battery=rows["battery"] * 2000, q=rows["pv"] / 5).to_parquet(path)
    site = Site(root / "site")
    small_island.write_fleet(site.folder, window_s=30)
    in_kw = {"active_power": {"column": "battery", "unit": "kW"}}
    site.edit(lambda grid: (battery(grid)["channels"].update(in_kw), grid.update(base_power_mva=2)))
    with runs.shared_prefect(root / "prefect"), pytest.MonkeyPatch.context() as patch:
        patch.setattr("data_contracts.contracts.project.store_runs", lambda *_: None)
        for start_s in range(0, READ_S, 120):
            site.arrive(start_s)
        assert len(site.run().new_alerts) == 1
        for start_s in range(0, 120 * GONE, 120):
            site.file(start_s).unlink()
        site.before = site.state()
        shutil.copytree(site.folder, root / "copy")
        site.arrive(READ_S)
        assert site.run().exit_status == 0
        site.after = site.state()
        yield site


@pytest.fixture
def site(saved):
    shutil.rmtree(saved.folder)
    shutil.copytree(saved.folder.with_name("copy"), saved.folder)
    return saved


def battery(grid):
    return grid["ders"][0]


def set_power(**keys):
    return lambda grid: battery(grid)["channels"]["active_power"].update(keys)


def later_by(offset, rows=slice(None)):
    def change(table):
        table.loc[table.index[rows], "time"] += offset
        return table

    return change


def quietly(summary):
    assert (summary.new_alerts, summary.problems) == ([], [])
    return summary


def test_a_mistyped_column_is_named_and_the_unit_goes_on_as_before(site):
    site.edit(set_power(column="batery"))
    site.arrive(READ_S)
    summary = site.run()
    [problem] = summary.problems
    assert "'batery'" in problem.message
    assert (summary.new_alerts, summary.files_read) == ([], 1)
    site.assert_as(site.after)

    site.edit(set_power(column="battery"))
    assert quietly(site.run()).windows_computed == 0
    site.assert_as(site.after)


def test_an_edit_that_every_file_contradicts_only_marks_the_results_until_it_is_undone(site):
    original = site.fleet.read_text()
    site.edit(set_power(scale=1000))
    site.edit(lambda grid: grid["sources"][0].update(time={"column": "tme"}))
    summary = site.run()
    assert (len(summary.problems), summary.new_alerts, summary.windows_computed) == (5, [], 0)
    marked = site.before["assessments"].copy()
    marked.loc[marked["der"] == "battery", "law"] += (
        " (on a rating or scale that has since been corrected)"
    )
    site.assert_as(site.before | {"assessments": marked})

    site.fleet.write_text(original)
    quietly(site.run())
    site.assert_as(site.before)


def test_a_wrong_column_is_undone_though_the_files_left_meanwhile(site):
    site.edit(set_power(column="q"))
    site.run(reviews=False)
    for path in site.folder.glob("island/*"):
        path.unlink()
    site.arrive(READ_S)
    site.edit(set_power(column="battery"))
    site.run()
    site.assert_as(site.after)


def test_a_renamed_column_leaves_the_stored_channel_in_use(site):
    site.arrive(READ_S, lambda rows: rows.rename(columns={"battery": "P"}))
    site.edit(set_power(column="P"))
    quietly(site.run())
    site.assert_as(site.after)


def test_a_corrected_rating_reaches_the_frames_whose_files_are_gone(site):
    site.edit(lambda grid: battery(grid).update(base_power_mva=2.5))
    quietly(site.run())
    now, before = (
        tables["assessments"].query("der == 'battery' and parameter == 'droop_percent'")["value"]
        for tables in (site.state(), site.before)
    )
    assert before.tolist() == pytest.approx([5, 6], rel=0.02)
    assert now.tolist() == pytest.approx((1.25 * before).tolist(), rel=1e-3)
    power = [
        tables["frames"].query("der == 'battery'")["p"] for tables in (site.state(), site.before)
    ]
    np.testing.assert_allclose(power[0], 0.8 * power[1])


def test_a_unit_that_is_removed_and_comes_back_has_lost_nothing(site):
    original = site.fleet.read_text()
    site.edit(lambda grid: grid["ders"].pop(0))
    assert quietly(site.run()).files_read == 0
    pd.testing.assert_frame_equal(site.state()["windows"], site.before["windows"])

    site.fleet.write_text(original)
    site.arrive(READ_S)
    assert quietly(site.run()).files_read == 1
    site.assert_as(site.after)


def test_what_is_added_begins_with_the_files_that_remain(site):
    def add(grid):
        pv = grid["ders"][1]
        channels = pv["channels"] | {"active_power": {"column": "q", "unit": "pu"}}
        grid["ders"].append(pv | {"name": "new", "channels": channels})
        pv["channels"] = pv["channels"] | {"power_setpoint": {"column": "q", "unit": "pu"}}
        grid["sources"].insert(0, {"path": "other/*.parquet"})

    site.edit(add)
    assert site.run().new_alerts == []
    site.assert_as(site.before, "battery")
    windows = site.state()["windows"]
    assert "bad_data" not in set(windows["status"])
    assert windows.groupby("der").size().to_dict() == {"battery": 32, "pv": 32, "new": 20}


def test_a_renamed_unit_keeps_its_frames(site):
    site.edit(lambda grid: battery(grid).update(name="bess", former_names=["battery"]))
    assert site.run(reviews=False).files_read == 0
    state = site.state()
    for name in ("frames", "windows"):
        found = state[name].query("der == 'bess'").assign(der="battery")
        expected = site.before[name].query("der == 'battery'")
        assert found.to_numpy().tolist() == expected.to_numpy().tolist()
    assert ("bess",) in sql(site.workspace, "SELECT der FROM last_frames")


def test_changes_and_outages_hold_from_their_times_in_a_run_and_in_memory(site):
    def rerated(rows):
        is_after = rows["time"] >= small_island.START + pd.Timedelta(seconds=1020)
        return rows.assign(battery=rows["battery"].mask(is_after), mw=rows["battery"] / 500)

    def declare(grid):
        channels = {"active_power": {"column": "mw", "unit": "MW"}}
        change = {"from": "2026-01-05T00:17:00Z", "base_power_mva": 4, "channels": channels}
        battery(grid)["changes"] = [change]
        outages = [{"start": "2026-01-05T00:01:10Z", "end": "2026-01-05T00:02:30Z"}]
        grid["ders"][1] |= {"outages": outages, "retired": "2026-01-05T00:15:00Z"}
        grid["outages"] = [{"start": "2026-01-05T00:12:00Z", "end": "2026-01-05T00:14:00Z"}]

    site.arrive(READ_S, rerated)
    site.edit(declare)
    quietly(site.run())
    state = site.state()
    frames = state["frames"].groupby(["der", "time"], as_index=False).first()
    pd.testing.assert_frame_equal(frames, site.after["frames"])
    seconds = (state["windows"]["window_start"] - pd.Timestamp("2026-01-05")).dt.total_seconds()
    is_pv = state["windows"]["der"] == "pv"
    assert seconds[is_pv].tolist() == [0, 30, *range(150, 720, 30), 840, 870]
    assert seconds[~is_pv].tolist() == [*range(0, 720, 30), *range(840, 1080, 30)]
    assert "bad_data" not in set(state["windows"]["status"])
    segments = "SELECT count(*), count(DISTINCT (der, topic, stretch_start)) FROM evidence"
    [(rows, distinct)] = sql(site.workspace, segments)
    assert rows == distinct

    for start_s in range(0, 120 * GONE, 120):
        site.arrive(start_s)
    in_memory = pcsindy.identify(site.fleet)
    assert in_memory.problems == []
    assert in_memory.windows["status"].tolist() == state["windows"]["status"].tolist()
    assert in_memory.assessments["value"].tolist() == pytest.approx(
        state["assessments"]["value"].tolist()
    )


@pytest.mark.parametrize(
    ("change", "cause", "correction"),
    [
        (later_by(-ROLLOVER), "week_rollover", ()),
        (
            later_by(pd.Timedelta(days=3652), slice(600, None)),
            "future",
            ("--start", "2026-01-05T00:17:00Z"),
        ),
    ],
)
def test_a_wrong_clock_is_set_aside_and_can_be_corrected(site, change, cause, correction):
    with editing(site.fleet) as document:
        document["retention_days"] = 30
    site.arrive(READ_S, change)
    summary = site.run()
    [problem] = summary.problems
    assert "00960.parquet" in problem.message
    assert summary.new_alerts == []
    assert [row["cause"] for row in answer("files", "list", "-w", site.workspace)] == [cause]
    state = site.state()
    assert set(state["windows"]["window_start"].dt.year) == {2026}
    assert len(state["frames"]) >= len(site.before["frames"])

    site.file(READ_S).rename(site.folder / "elsewhere")
    site.command("shift", "00960.parquet", *correction)
    quietly(site.run())
    site.assert_as(site.after)


def test_a_withdrawn_file_is_as_if_it_had_never_come_until_that_is_undone(site):
    # It takes the place of a file that has gone, which must come back.
    site.arrive(READ_S, later_by(pd.Timedelta(seconds=-840)))
    site.run(reviews=False)
    taken = site.state()
    assert not taken["frames"].equals(site.before["frames"])
    site.command("withdraw", site.file(READ_S), "--note", "another site's")
    quietly(site.run())
    site.assert_as(site.before)

    site.command("undo", "009*")
    site.run(reviews=False)
    pd.testing.assert_frame_equal(site.state()["frames"], taken["frames"])


def test_data_of_2036_that_are_already_in_the_results_can_be_taken_out(site):
    site.arrive(READ_S, later_by(pd.Timedelta(days=3652)))
    assert "future" in pcsindy.identify(site.fleet).problems[0].message
    site.run()
    with pytest.raises(UsageError, match="suggest no correction"):
        site.command("shift", site.file(READ_S))
    with pytest.raises(UsageError, match="in the future or before 1970"):
        site.command("shift", site.file(READ_S), "--by", "999999999999w")
    with pytest.raises(UsageError, match=r"did you mean '00960\.parquet'"):
        site.command("keep", "00960.parqet")
    site.command("keep", site.file(READ_S))
    site.run()
    assert site.state()["windows"]["window_start"].max().year == 2036
    site.command("undo", site.file(READ_S))
    assert site.run().exit_status == 3
    site.assert_as(site.before)


def test_damage_is_named_and_rebuilt_as_far_as_the_files_remain(site):
    [path] = site.workspace.glob("measurements/*")
    sound, times = path.read_bytes(), path.stat()
    path.write_bytes(sound[:5000] + b"\0" * 64 + sound[5064:])
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    with Workspace(site.workspace).warehouse.read() as connection:
        [(_, message)] = damage.unnoticed(connection)
    assert f"{path.name} is damaged" in message

    summary = site.run()
    [problem] = summary.problems
    assert f"{path.name} is damaged" in problem.message
    assert "3 of its source files" in problem.message
    state = site.state()
    assert len(state["frames"]) == 2 * 5 * 1200
    pd.testing.assert_frame_equal(state["windows"], site.before["windows"])

    path.write_bytes(sound)
    quietly(site.run())
    site.assert_as(site.before)

    [rebuilt] = set(site.workspace.glob("measurements/*")) - {path}
    rebuilt.unlink()
    [warning] = quietly(site.run()).warnings
    assert f"{rebuilt.name} is missing, and has been rebuilt" in warning
    site.assert_as(site.before)

    path.unlink()
    assert site.run().exit_status == 3
    assert path.name in site.command("forget").stdout
    assert sql(site.workspace, "FROM archive_problems") == []
