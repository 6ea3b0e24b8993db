"""A later run does only what is new, and ends where a single run would."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest

from data_contracts.archive import finding as archive
from flows.common.period import parse_period
from flows.runner import run_fleet
from tests.support import runs, slow_logs
from tests.support.archives import as_text, write_fleet
from tests.support.runs import assert_same_results, editing, sql


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """Three CSV files, and the workspace that one run makes of them."""
    folder = tmp_path_factory.mktemp("reference")
    with runs.shared_prefect(tmp_path_factory.mktemp("prefect")):
        fleet = runs.simulated_fleet(folder / "archive", form="csv")
        with editing(fleet) as document:
            del document["microgrids"][0]["ders"][2:]
        assert run_fleet(fleet, folder / "workspace").exit_status == 0
        yield folder


@pytest.fixture
def case(reference, tmp_path):
    return Case(reference, tmp_path)


class Case:
    def __init__(self, reference, folder):
        shutil.copytree(reference / "archive", folder / "archive")
        self.fleet, self.workspace = folder / "archive/fleet.yaml", folder / "workspace"
        self.files = sorted(folder.glob("archive/north/*.csv"))
        self.expected = runs.results(reference / "workspace")

    def run(self, **options):
        summary = run_fleet(self.fleet, self.workspace, **options)
        assert summary.warnings == []
        return summary

    def computed_last(self):
        """Seconds at which the windows that the last run computed start."""
        rows = sql(
            self.workspace,
            "SELECT DISTINCT epoch(window_start) - epoch(TIMESTAMP '2026-01-05') FROM windows "
            "WHERE run_id = (SELECT max(run_id) FROM runs) ORDER BY 1",
        )
        return [second for (second,) in rows]


def test_files_that_arrive_late_and_half_copied_give_the_results_of_one_run(case, reference):
    late, whole = case.files[1], case.files[1].read_bytes()
    late.unlink()
    case.run()
    split = "FROM windows SELECT DISTINCT status WHERE window_start = '2026-01-05 00:00:10'"
    assert sql(case.workspace, split) == [("bad_data",)]

    late.write_bytes(whole[: len(whole) // 2])
    assert case.run().files_read == 1
    assert sql(case.workspace, split) == [("ok",)]

    late.write_bytes(whole)
    assert case.run().files_read == 1
    assert_same_results(case.workspace, case.expected)
    assert runs.mlflow_points(runs.mlflow_client(case.workspace)) == pytest.approx(
        runs.mlflow_points(runs.mlflow_client(reference / "workspace"))
    )


def test_only_a_change_of_content_or_of_a_setting_that_matters_causes_work(case):
    case.run()
    os.utime(case.files[0])
    shutil.copy(case.files[1], case.files[1].with_name("copy.csv"))
    case.files[2] = case.files[2].rename(case.files[2].with_name("renamed.csv"))
    with editing(case.fleet) as document:
        document["drift"] = {"min_change_percent": 3}
    assert case.run().windows_computed == 0
    assert_same_results(case.workspace, case.expected)

    with editing(case.fleet) as document:
        document["microgrids"][0]["ders"][0]["nameplate"]["droop_rad_s_per_pu"] *= 2
    summary = case.run()
    assert (summary.files_read, summary.windows_computed) == (0, 0)
    [(error,)] = sql(
        case.workspace,
        "SELECT avg(value) FROM metrics "
        "WHERE metric = 'relative_error' AND equation = 'droop_rad_s_per_pu'",
    )
    assert error == pytest.approx(-0.5, abs=0.01)

    with editing(case.fleet) as document:
        document["window_s"] = 20
    assert case.run().files_read == 0
    assert case.computed_last() == [0, 20, 40]
    assert sql(case.workspace, "SELECT count(*) FROM windows") == [(6,)]


def test_a_corrected_file_replaces_what_was_read_before(case):
    good = case.files[2].read_bytes()
    faulty = pd.read_csv(case.files[2])
    faulty["gfm1.frequency"] = 60.0
    faulty.to_csv(case.files[2], index=False)
    case.run()
    at_30_s = "FROM windows SELECT der, status WHERE second(window_start) = 30 ORDER BY der"
    assert [status for _, status in sql(case.workspace, at_30_s)] == ["ok", "bad_data"]

    case.files[2].write_bytes(good)
    case.run()
    assert_same_results(case.workspace, case.expected)
    assert sql(case.workspace, "SELECT count(*) FROM measurements") == [(2 * 45 * 120,)]


def test_a_backfill_does_its_period_and_a_later_run_the_rest(case):
    case.run(period=parse_period("2026-01-05T00:00:10Z", "2026-01-05T01:00:30+01:00"))
    assert case.computed_last() == [10, 20]
    case.run()
    assert case.computed_last() == [0, 30, 40]
    assert_same_results(case.workspace, case.expected)


def test_retention_drops_measurements_keeps_results_and_reads_them_again_when_needed(case):
    with editing(case.fleet) as document:
        document["retention_days"] = 10 / 86_400
    case.run()
    assert sql(case.workspace, "SELECT min(second(time)) FROM measurements") == [(30,)]
    assert_same_results(case.workspace, case.expected)

    case.files[0].unlink()
    with editing(case.fleet) as document:
        document["validation_s"] = 2
    assert case.run().files_read == 1
    assert set(case.computed_last()) >= {30, 40}
    assert 0 not in case.computed_last()
    # The windows that were fitted again have fewer neighbours to take their errors from.
    found, expected = runs.results(case.workspace), case.expected
    pd.testing.assert_frame_equal(
        *(tables["estimates"].drop(columns="std_error") for tables in (found, expected))
    )
    pd.testing.assert_frame_equal(found["assessments"], expected["assessments"])


def test_a_transient_error_is_retried_and_a_lasting_one_is_left_to_the_next_run(case, monkeypatch):
    outages = {str(case.files[0]): 2, str(case.files[2]): 100}
    open_url = archive.open_url

    def flaky(url):
        if outages.get(url):
            outages[url] -= 1
            raise ConnectionResetError("the share went away")
        return open_url(url)

    monkeypatch.setattr(archive, "open_url", flaky)
    summary = case.run()
    [problem] = summary.problems
    assert summary.files_read == 2
    assert case.files[2].name in problem.message
    outages.clear()
    assert case.run().exit_status == 0
    assert_same_results(case.workspace, case.expected)


def test_a_bad_file_or_microgrid_costs_only_itself_until_it_is_mended(case):
    junk = case.files[0].with_name("junk.csv")
    junk.write_bytes(bytes(range(256)) * 8)
    with editing(case.fleet) as document:
        empty = {"name": "empty", "sources": [{"path": "nowhere/*.csv"}]}
        document["microgrids"].insert(0, document["microgrids"][0] | empty)
    for _ in range(2):
        summary = case.run()
        assert summary.exit_status == 3
        messages = {problem.microgrid: problem.message for problem in summary.problems}
        assert "junk.csv" in messages["north"]
        assert "nowhere" in messages["empty"]
    pd.testing.assert_frame_equal(
        runs.results(case.workspace)["estimates"], case.expected["estimates"]
    )

    junk.unlink()
    with editing(case.fleet) as document:
        del document["microgrids"][0]
    assert case.run().exit_status == 0


@pytest.mark.usefixtures("reference")
def test_a_slow_log_that_arrives_in_parts_gives_the_results_of_one_file(tmp_path):
    table = slow_logs.shifted(slow_logs.scada(150, 60), 35)
    table.iloc[70:100, 0] = table.iloc[70, 0]
    # The second half of the stuck run comes first, and shows only with the rows before it.
    arrivals = {"whole": [[table]], "parts": [[table[85:149], table[149:]], [table[:85]]]}
    for name, batches in arrivals.items():
        (folder := tmp_path / name).mkdir()
        sources, der = [{"path": "*.csv"}], slow_logs.DER | {"kind": "gfl"}
        fleet = write_fleet(folder, sources, slow_logs.CHANNELS, **der)
        for batch in batches:
            for part in batch:
                (folder / f"{len(part)}.csv").write_text(as_text(part))
            assert run_fleet(fleet, folder / "workspace").exit_status == 0
    whole, parts = (runs.results(tmp_path / name / "workspace") for name in arrivals)
    for name, rows in parts.items():
        pd.testing.assert_frame_equal(rows, whole[name], rtol=1e-7, obj=name)
    assert len(parts["windows"]) == 150
    assert np.flatnonzero(parts["windows"]["reason_code"] == "frozen").tolist() == [*range(70, 100)]
    query = "SELECT count(DISTINCT window_start_ns) FROM window_files"
    assert sql(tmp_path / "parts/workspace", query) == [(150,)]
