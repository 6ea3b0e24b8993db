"""The drift stage and `pcsindy baseline` on a real warehouse and MLflow, with made-up estimates."""

import json
import pickle
import shutil

import numpy as np
import pytest
from typer.testing import CliRunner

from flows.cli.app import build_app
from flows.report import write_report
from flows.runtime.batch_files import BatchFiles, write_batches
from flows.runtime.scratch import Scratch
from flows.warehouse.drift import history
from flows.warehouse.drift.baselines import reference_periods_by_der
from flows.warehouse.drift.replay import read_replay
from flows.warehouse.progress.drift_progress import drift_rules
from flows.warehouse.results.reference_metrics import update_reference_metrics
from flows.warehouse.results.review import read_review, store_review
from pcsindy_core.errors import PcsindyError, UsageError
from tests.support.drift_workspace import (
    CUTOFF,
    DROOP,
    START,
    WINDOW_NS,
    DriftWorkspace,
    fleet_of,
    results_of,
    steps,
    time_of,
)
from tests.support.mlflow_stores import publish

# Three hours, so that checkpoints fall inside a change, a creep and a fault.
EVENTFUL = results_of(
    np.r_[steps((1, 300), (1.06, 200), (1, 150)), np.linspace(1, 0.9, 150), steps((0.9, 400))],
    noise=steps((1, 100), (3, 50), (1, 1050)),
    status=steps(("ok", 1077), ("poor_fit", 60), ("ok", 63)),
)
STEP = results_of(steps((1, 20), (1.1, 40)))


@pytest.fixture(scope="module")
def in_one_run(tmp_path_factory):
    return DriftWorkspace(tmp_path_factory.mktemp("whole")).run(EVENTFUL)


@pytest.fixture
def workspace(tmp_path):
    return DriftWorkspace(tmp_path, fleet_of(microgrid=tmp_path.name))


def baseline(workspace, *arguments):
    command = ["baseline", "--workspace", str(workspace.root), *arguments]
    result = CliRunner().invoke(build_app(), command, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def accept(workspace, *options):
    return baseline(workspace, "accept", workspace.microgrid.name, "gfm1", *options)


def pin(workspace, first, end):
    period = "--start", time_of(first), "--end", time_of(end)
    return baseline(workspace, "pin", workspace.microgrid.name, "gfm1", *period)


def droop_baseline(workspace):
    [row] = (row for row in json.loads(baseline(workspace, "--json")) if row["parameter"] == DROOP)
    return row


def test_each_change_is_one_alert(in_one_run):
    assert in_one_run.story() == [
        ("sensor_degraded", 100, "ended"),
        ("parameter_drift", 300, "ended"),
        ("parameter_drift", pytest.approx(650, abs=5), "open"),
        ("model_mismatch", 1077, "ended"),
    ]


@pytest.mark.parametrize(
    "arrivals",
    [
        [(0, 2), (2, 301), (301, 360), (360, 730), (730, 1081), (1081, 1200)],
        [(1000, 1200), (400, 1000), (0, 400)],
        [(0, 480), (700, 1200), (480, 700)],
    ],
    ids=["in order", "backfill", "late file"],
)
def test_results_do_not_depend_on_how_data_arrive(in_one_run, tmp_path, arrivals):
    workspace = DriftWorkspace(tmp_path)
    for first, end in arrivals:
        workspace.run(EVENTFUL, range(first, end))
    assert workspace.findings() == in_one_run.findings()


@pytest.mark.parametrize("mishap", ["last lost", "last damaged", "all lost"])
def test_a_missing_checkpoint_costs_only_time(in_one_run, tmp_path, mishap):
    workspace = DriftWorkspace(tmp_path).run(EVENTFUL, range(730))
    [last] = workspace.rows("SELECT file FROM drift_checkpoints ORDER BY position_ns DESC LIMIT 1")
    [path] = tmp_path.glob(f"checkpoints/*/{last['file']}")
    if mishap == "all lost":
        shutil.rmtree(tmp_path / "checkpoints")
    elif mishap == "last lost":
        path.unlink()
    else:
        path.write_bytes(path.read_bytes()[:-20])
    assert workspace.run(EVENTFUL, range(730, 1200)).findings() == in_one_run.findings()
    listed = {row["file"] for row in workspace.rows("FROM drift_checkpoints")}
    assert {path.name for path in tmp_path.glob("checkpoints/*/*")} == listed


def test_new_windows_are_replayed_from_the_last_checkpoint(tmp_path):
    workspace = DriftWorkspace(tmp_path).run(EVENTFUL, range(730))
    microgrid, rules = workspace.microgrid, drift_rules(workspace.fleet)
    with workspace.warehouse.read() as connection:
        replay = read_replay(connection, microgrid, rules, START.value + 730 * WINDOW_NS, list)
    assert replay.der_windows == 10


def test_a_worker_finds_the_same_from_batch_files(workspace, tmp_path, monkeypatch):
    workspace.run(EVENTFUL, range(700))
    pin(workspace, 320, 480)
    pin(workspace, 320, 480)
    expected = workspace.run(EVENTFUL, range(700, 1200)).findings()
    monkeypatch.setattr(history, "ROWS_PER_BATCH", 70)
    folder = Scratch(str(tmp_path / "files"))
    with workspace.warehouse.write() as connection:
        connection.execute("DELETE FROM drift_progress; DELETE FROM drift_alerts")
        review = read_review(
            connection, workspace.fleet, workspace.microgrid, BatchFiles(folder).add
        )
    findings = write_batches(folder, pickle.loads(pickle.dumps(review)).findings())
    with workspace.warehouse.write() as connection:
        store_review(connection, review, findings)
    assert len(findings.names) > 10
    assert workspace.findings() == expected


def test_a_corrected_file_takes_its_alert_back(workspace):
    assert len(workspace.run(STEP).story()) == 1
    assert workspace.run(results_of(np.ones(60)), range(20, 60)).story() == [
        ("parameter_drift", 20, "withdrawn")
    ]


def test_changed_settings_are_applied_to_the_whole_history(workspace):
    workspace.run(STEP)
    workspace.fleet = fleet_of(workspace.microgrid.name, nameplate={CUTOFF: 25})
    assert [kind for kind, *_ in workspace.run().story()] == [
        "nameplate_deviation",
        "parameter_drift",
    ]
    workspace.fleet = fleet_of(workspace.microgrid.name, min_change_percent=15)
    assert [state for *_, state in workspace.run().story()] == ["withdrawn"] * 2


def test_the_baseline_is_the_reference_where_the_nameplate_is_silent(workspace):
    workspace.fleet = fleet_of(workspace.microgrid.name, nameplate={CUTOFF: 31})
    accept(workspace.run(STEP, range(30)), "--note", "retuned")
    [der] = workspace.run(STEP, range(30, 60)).microgrid.core_ders()
    with workspace.warehouse.read() as connection:
        periods = reference_periods_by_der(connection, workspace.microgrid)
    (_, first), (_, second) = periods[der.name]
    assert first == {CUTOFF: 31, DROOP: pytest.approx(20, rel=0.005)}
    assert second == {CUTOFF: 31, DROOP: pytest.approx(22, rel=0.005)}
    errors = workspace.rows(f"FROM metrics WHERE equation = '{DROOP}' ORDER BY window_start_ns")
    assert [row["value"] for row in errors] == pytest.approx(
        steps((0, 20), (0.1, 10), (0, 30)), abs=0.015
    )


def test_an_accepted_change_stays_accepted_and_keeps_its_history(workspace):
    workspace.run(STEP, range(5, 30))
    assert "accepted: work order 17" in accept(workspace, "--note", "work order 17")
    workspace.run(STEP, range(30, 60)).run(STEP, range(5))
    assert workspace.story() == [("parameter_drift", 20, "accepted")]
    assert droop_baseline(workspace)["value"] == pytest.approx(22, rel=0.005)
    past = json.loads(baseline(workspace, "history", "--json"))
    assert [(row["parameter"], row["origin"], row["note"]) for row in past["baselines"]] == [
        (CUTOFF, "first_windows", None),
        (DROOP, "first_windows", None),
        (DROOP, "accepted", "work order 17"),
    ]
    assert [row["action"] for row in past["decisions"]] == ["accept"]


def test_a_pin_judges_later_windows_against_its_period(workspace):
    pin(workspace.run(STEP), 30, 50)
    assert workspace.story() == [("parameter_drift", 20, "accepted")]
    pinned = droop_baseline(workspace)
    assert (pinned["windows"], pinned["period_start"], pinned["period_end"]) == (
        20,
        time_of(30),
        time_of(50),
    )
    assert pinned["value"] == pytest.approx(22, rel=0.003)

    assert "Open alert: droop_percent stepped up" in pin(workspace, 0, 15)
    assert workspace.story() == [("parameter_drift", 20, "open")]
    assert droop_baseline(workspace)["windows"] == 15


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["list", "harbor"], "unknown microgrid 'harbor'; did you mean 'harbour'"),
        (["accept", "harbour", "gfm2", "--note", "x"], "unknown DER 'gfm2'"),
        (["accept", "harbour", "gfm1", "--note", " "], "--note must say why"),
        (["accept", "harbour", "gfm1", "--note", "x", "--parameter", "kp"], "no baseline for kp"),
        (["accept", "harbour", "gfm1", "--note", "x", "--parameter", CUTOFF], "no open alert"),
        (["pin", "harbour", "gfm1", "--start", "2020-01-01", "--end", "2020-02-01"], "no ok wind"),
    ],
)
def test_a_mistaken_command_changes_nothing(in_one_run, arguments, message):
    with pytest.raises(UsageError, match=message):
        baseline(in_one_run, *arguments)
    assert in_one_run.rows("FROM baseline_decisions") == []


def test_a_decision_is_refused_during_a_run(in_one_run):
    with in_one_run.locked(), pytest.raises(PcsindyError, match="another run"):
        accept(in_one_run, "--note", "retuned")


def test_a_decision_stands_when_mlflow_is_away(workspace, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "unknown://store")
    accept(workspace.run(STEP), "--note", "retuned")
    assert workspace.story() == [("parameter_drift", 20, "accepted")]
    assert workspace.rows("FROM drift_publications") == []


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_baseline_of_zero_is_a_reference_for_metrics_the_registry_and_the_report(workspace):
    with workspace.run(STEP).warehouse.write() as connection:
        connection.execute("UPDATE drift_baselines SET value = 0 WHERE parameter = ?", [DROOP])
        update_reference_metrics(connection, workspace.microgrid, START.value)
    scored = workspace.rows("SELECT DISTINCT equation, isfinite(value) AS is_finite FROM metrics")
    assert scored == [{"equation": CUTOFF, "is_finite": True}]
    [version] = publish(workspace).search_model_versions()
    assert f"{DROOP} = 0, first_windows" in version.description
    assert "Droop stepped up" in write_report(workspace).read_text()
