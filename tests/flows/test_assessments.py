"""Assessments do not depend on how the data arrive, and a run does only what they call for."""

import shutil
from types import SimpleNamespace

import pandas as pd
import pytest
import sqlalchemy as sa

import pcsindy
from flows import review
from flows.cli.simulated_archive import RecordingPlan, Scenario, write_archive
from flows.common.summary_text import print_summary
from flows.runner import run_fleet
from flows.warehouse.output import exports
from pcsindy_core.simulation import Retune
from tests.support import runs
from tests.support.commands import invoke
from tests.support.runs import START, assert_same_results, editing, sql

RATE_HZ, DURATION_S, RETUNED_S = 30, 600, 360
WINDOWS = DURATION_S // 10


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """One unit's ten minutes in one file, and what one run makes of them."""
    folder = tmp_path_factory.mktemp("whole")
    scenario = Scenario("north", events=[Retune(RETUNED_S, "gfm1", "droop_rad_s_per_pu", 1.15)])
    plan = RecordingPlan(duration_s=DURATION_S, rate_hz=RATE_HZ)
    fleet = write_archive(folder / "archive", [scenario], plan, {"methods": ["pcsindy"]})
    with editing(fleet) as document:
        del document["microgrids"][0]["ders"][1:]
    with runs.shared_prefect(folder / "prefect"):
        summary = run_fleet(fleet, folder / "workspace")
        yield SimpleNamespace(
            folder=folder,
            fleet=fleet,
            summary=summary,
            frames=pd.read_parquet(folder / "archive/north"),
            results=runs.results(folder / "workspace"),
        )


@pytest.fixture
def case(whole, tmp_path, monkeypatch):
    # Other tests show that these two catch up.
    monkeypatch.setattr("flows.fleet_flow.track", lambda *_, **__: None)
    monkeypatch.setattr("flows.fleet_flow.write_report", lambda *_, **__: None)
    return Case(whole, tmp_path)


class Case:
    def __init__(self, whole, folder):
        self.whole, self.files = whole, folder / "north"
        self.fleet, self.workspace = folder / "fleet.yaml", folder / "workspace"
        shutil.copy(whole.fleet, self.fleet)
        self.files.mkdir()

    def arrive(self, from_s, until_s):
        frames = self.whole.frames[from_s * RATE_HZ : until_s * RATE_HZ]
        frames.to_parquet(self.files / f"{from_s}.parquet")
        return self

    def as_whole(self):
        shutil.copytree(self.whole.fleet.with_name("north"), self.files, dirs_exist_ok=True)
        shutil.copytree(self.whole.folder / "workspace", self.workspace, dirs_exist_ok=True)
        return self

    def run(self, **settings):
        with editing(self.fleet) as document:
            document.update(settings)
        summary = run_fleet(self.fleet, self.workspace)
        assert summary.problems == []
        return summary


def test_a_retune_closes_the_assessment_and_the_summary_leads_with_it(whole, capsys):
    droops = whole.results["assessments"].query("parameter == 'droop_percent'")
    assert droops["value"].tolist() == pytest.approx([5, 5.75], rel=0.01)
    assert droops["span_start"].tolist() == [START, START + pd.Timedelta(seconds=RETUNED_S)]
    print_summary(whole.summary)
    lines = capsys.readouterr().out.splitlines()
    [line] = [line for line in lines[:8] if "differs" in line]
    assert " 5.7" in line
    assert "droop" in line.lower()
    assert "droop_" not in line


def test_identify_and_the_published_tables_have_the_rows_of_export(whole):
    found = pcsindy.identify(whole.fleet)
    for table in exports.TABLES:
        workspace, path = whole.folder / "workspace", whole.folder / f"{table}.parquet"
        invoke("export", table, "-w", workspace, "-o", path)
        others = [pd.read_parquet(workspace / "results" / table)]
        others += [getattr(found, table)] if table in ("assessments", "verdicts", "windows") else []
        flags = {"more_data_help": "boolean"} if table == "verdicts" else {}
        for rows in others:
            pd.testing.assert_frame_equal(
                rows.sort_values(list(rows.columns), ignore_index=True).astype(flags),
                pd.read_parquet(path).astype(flags),
                check_dtype=False,
                rtol=1e-7,
            )


def test_any_split_over_files_and_runs_and_an_interruption_give_the_same(case, monkeypatch):
    case.arrive(0, 37).arrive(37, 131).run()
    case.arrive(415, 600).run()
    with monkeypatch.context() as interrupted, pytest.raises(KeyboardInterrupt):
        interrupted.setattr(review, "store_review", lambda *_: _interrupt())
        case.arrive(131, 233).run()
    [announced] = sql(case.workspace, "SELECT alert_id FROM alerts")
    case.arrive(233, 415).run()
    # An alert keeps the id that it was announced with, though late data move its onset.
    alerts = case.whole.results["alerts"].assign(alert_id=announced[0])
    assert_same_results(case.workspace, case.whole.results | {"alerts": alerts})


def _interrupt():
    raise KeyboardInterrupt


def test_new_data_cost_their_own_windows_and_assessments_outlive_the_measurements(case):
    case.arrive(0, 240).arrive(240, 360).run(retention_days=100 / 86_400)
    # The window before the new ones is scored on their first seconds.
    assert [case.arrive(t, t + 120).run().windows_computed for t in (360, 480)] == [13, 13]
    assert sql(case.workspace, "SELECT min(minute(time)) FROM measurements") == [(8,)]
    examined = sql(case.workspace, "SELECT DISTINCT minute(stretch_start), run_id FROM evidence")
    assert sorted(examined) == [(0, 1), (2, 1), (4, 1), (6, 2), (8, 3)]
    assert len(list(case.workspace.glob("measurements/*"))) == 1
    assert_same_results(case.workspace, case.whole.results)

    for path in set(case.files.iterdir()) - {case.files / "480.parquet"}:
        path.unlink()
    case.run(drift={"baseline_windows": 12})
    assessments = runs.results(case.workspace)["assessments"]
    pd.testing.assert_frame_equal(assessments, case.whole.results["assessments"])


def test_a_method_is_added_and_removed_without_a_new_fit(case, tmp_path):
    every = {"methods": ["pcsindy", "pcsindy-stlsq", "intuitive"], "intuitive_every": 20}
    assert case.as_whole().run(**every).windows_computed == WINDOWS
    assert sql(
        case.workspace,
        "SELECT max(run_id) FROM (FROM windows JOIN settings USING "
        "(settings_hash) WHERE settings LIKE '%intuitive\"%')",
    ) == [(1,)]
    run_fleet(case.fleet, tmp_path / "at-once")
    assert_same_results(case.workspace, runs.results(tmp_path / "at-once"))

    assert case.run(methods=["pcsindy"]).windows_computed == 0
    assert_same_results(case.workspace, case.whole.results)


def test_a_changed_contract_judges_the_stored_windows_again(case):
    power = case.whole.frames["gfm1.active_power"]
    limit = {"column": "active_power", "max_value": float(power.max()) - 1e-9}
    expectation = {"type": "expect_column_values_to_be_between", "kwargs": limit}
    summary = case.as_whole().run(contracts={"expectations": [expectation]})
    [(start, reason)] = sql(
        case.workspace, "SELECT window_start, reason FROM windows WHERE status = 'bad_data'"
    )
    assert start == START + pd.Timedelta(seconds=power.argmax() // RATE_HZ // 10 * 10)
    assert expectation["type"] in reason
    assert summary.windows_computed == 12  # those of its segment

    case.run(contracts={})
    assert_same_results(case.workspace, case.whole.results)


def test_a_database_is_asked_only_for_its_new_rows(case):
    with editing(case.fleet) as document:
        source = {"path": "sqlite:///pmu.db", "sql": {"table": "frames"}}
        document["microgrids"][0]["sources"] = [source]
    engine = sa.create_engine(f"sqlite:///{case.fleet.parent}/pmu.db", poolclass=sa.NullPool)
    for rows in (slice(600), slice(600, 900)):
        case.whole.frames[rows].to_sql("frames", engine, index=False, if_exists="append")
        case.run()
    assert sql(case.workspace, "SELECT rows FROM readings ORDER BY reading_id") == [(600,), (300,)]


def test_lost_measurements_are_read_again_when_needed(case):
    shutil.rmtree(case.as_whole().workspace / "measurements")
    [warning] = case.run(validation_s=2).warnings
    assert "is missing, and has been rebuilt from the archive" in warning
    assert sql(case.workspace, "SELECT count(*) FROM measurements") == [(DURATION_S * RATE_HZ,)]
