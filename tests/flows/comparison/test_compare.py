"""`pcsindy compare` on a real workspace, beside its production results."""

import shutil
from types import SimpleNamespace

import pytest

from flows.runner import run_fleet
from pcsindy_core.errors import PcsindyError, UsageError
from tests.support import runs
from tests.support.commands import answer, invoke

VARY = ("--vary", "window_s=7,10")


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """Production has seen 30 of 45 s when the comparison is made."""
    folder = tmp_path_factory.mktemp("compare")
    fleet, workspace = runs.simulated_fleet(folder / "archive"), folder / "w"
    late = max(fleet.parent.rglob("*.parquet"))
    with runs.shared_prefect(folder / "prefect"):
        shutil.move(late, folder / "late")
        run_fleet(fleet, workspace)
        shutil.move(folder / "late", late)
        before, command = runs.results(workspace), ("compare", fleet, "-w", workspace, *VARY)
        rows = answer(*command)
        client = runs.mlflow_client(workspace)
        yield SimpleNamespace(**locals())


def test_variants_are_scored_on_the_same_spans_although_their_windows_end_elsewhere(done):
    assert sorted((row["window_s"], row["method"]) for row in done.rows) == [
        (7, "pcsindy"),
        (10, "pcsindy"),
    ]
    best, other = done.rows
    assert (best["rank"], other["rank"]) == (1, 2)
    assert best["free_run_ratio"] / 1.02 < other["free_run_ratio"] < 0.1
    assert best["validation_spans"] == other["validation_spans"] == 4 * 4
    assert best["persistence_free_run_rmse_hz"] == other["persistence_free_run_rmse_hz"]
    assert best["median_nameplate_error_percent"] < 1
    assert best["median_correlation"] > 0.99


def test_mlflow_has_a_parent_with_a_child_for_each_variant(done):
    logged = runs.mlflow_runs(done.client)
    for row in done.rows:
        child = logged[f"window_s={row['window_s']:g}"]
        method = done.client.get_run(row["mlflow_run_id"])
        assert child.data.tags["mlflow.parentRunId"] == logged["compare window_s"].info.run_id
        assert method.data.tags["mlflow.parentRunId"] == child.info.run_id
        assert child.data.metrics["cpu_s"] > method.data.metrics["cpu_s"] > 0
        for run in (child, method):
            assert float(run.data.params["window_s"]) == row["window_s"]
            assert run.data.metrics["free_run_ratio"] == pytest.approx(row["free_run_ratio"], 1e-4)
            assert run.inputs.dataset_inputs[0].dataset.name == "north"


def test_it_resumes_and_logs_the_same_answer_once(done):
    again = invoke(*done.command)
    assert "Read 0 of 3 files, and computed 0 of 3 chunks" in again.stderr
    min((done.workspace / "comparisons").iterdir()).unlink()
    resumed = invoke(*done.command)
    assert "computed 1 of 3 chunks" in resumed.stderr
    assert f"with window_s={done.rows[0]['window_s']:g}." in resumed.stdout
    current = {run.info.run_id for run in runs.mlflow_runs(done.client).values()}
    assert {row["mlflow_run_id"] for row in done.rows} < current


def test_an_empty_period_or_another_reading_of_the_archive_is_refused(done):
    with pytest.raises(PcsindyError, match="nothing to compare"):
        invoke(*done.command, "--start", "2030-01-01")
    other = shutil.copy(done.fleet, done.fleet.with_name("other.yaml"))
    with runs.editing(other) as document:
        document["microgrids"][0]["ders"][0]["channels"]["active_power"]["scale"] = 2
    with pytest.raises(UsageError, match="other sources or channels"):
        invoke("compare", other, "-w", done.workspace, *VARY)


def test_production_is_untouched_and_its_next_run_takes_up_what_was_ingested(done):
    runs.assert_same_results(done.workspace, done.before)
    assert run_fleet(done.fleet, done.workspace).files_read == 0
    assert runs.sql(done.workspace, "SELECT count(*) FROM windows WHERE status = 'ok'") == [(16,)]
