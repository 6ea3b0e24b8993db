"""An upgrade after which the same data give other estimates, with made-up ones on both sides."""

import numpy as np
import pytest

from flows.warehouse.database import schema
from flows.warehouse.drift import decisions
from flows.warehouse.drift.handovers import mend_wrong_clocks
from tests.support.drift_workspace import (
    CUTOFF,
    DROOP,
    START,
    WINDOW_NS,
    DriftWorkspace,
    fleet_of,
    results_of,
    steps,
)

OLD = 100
STEP = steps((1, 40), (1.1, 60))
BASELINES = (
    f"SELECT origin, value FROM drift_baselines WHERE parameter = '{DROOP}' ORDER BY valid_from_ns"
)


def record(workspace):
    found = workspace.findings()
    return found["drift_alerts"], found["drift_baselines"]


def upgrade(workspace, results):
    """Its stored windows are computed again, and that alone changes nothing."""
    before = record(workspace)
    with workspace.warehouse.write() as connection:
        connection.execute(f"{schema.HANDOVER}; DELETE FROM drift_progress")
    assert record(workspace.run(results, range(OLD))) == before
    return workspace


def decide(workspace, action, *arguments):
    [der] = workspace.microgrid.core_ders()
    with workspace.warehouse.write() as connection:
        action(connection, workspace.microgrid.name, der, None, *arguments, "a note")
    return workspace.run()


def baselines(workspace):
    return [(row["origin"], round(row["value"])) for row in workspace.rows(BASELINES)]


def test_a_change_that_is_now_dated_otherwise_keeps_its_alert_until_it_is_undone(tmp_path):
    new = results_of(steps((1.01, 43), (1.11, 97), (1.01, 30)), seed=1)
    workspace = upgrade(DriftWorkspace(tmp_path).run(results_of(STEP)), new)
    assert workspace.run(new, range(OLD, 130)).story() == [("parameter_drift", 40, "open")]
    assert workspace.run(new, range(130, 170)).story() == [("parameter_drift", 40, "ended")]
    assert baselines(workspace) == [("first_windows", 20)]
    at_once = record(workspace)
    assert record(workspace.run(new)) == at_once


@pytest.mark.parametrize("history", [steps((2, OLD)), steps((1, 60), (2, 40))])
def test_another_value_is_a_new_baseline_and_only_a_later_change_an_alert(tmp_path, history):
    new = results_of(np.r_[history, steps((2, 30), (2.2, 20))], seed=1)
    workspace = upgrade(DriftWorkspace(tmp_path).run(results_of(np.ones(OLD))), new)
    assert workspace.run(new, range(OLD, 150)).story() == [("parameter_drift", 130, "open")]
    assert baselines(workspace) == [("first_windows", 20), ("reassessed", 40)]


@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        ("model_mismatch", {"status": steps(("ok", 70), ("poor_fit", 30))}),
        ("sensor_degraded", {"status": steps(("ok", 70), ("bad_data", 30))}),
        ("sensor_degraded", {"noise": steps((1, 70), (3, 30))}),
    ],
)
def test_a_fault_that_is_no_longer_seen_ends_with_the_next_data(tmp_path, kind, fault):
    new = results_of(np.ones(110))
    workspace = upgrade(DriftWorkspace(tmp_path).run(results_of(np.ones(OLD), **fault)), new)
    assert workspace.run(new, range(OLD, 110)).story() == [(kind, 70, "ended")]
    [alert] = workspace.rows("FROM drift_alerts")
    assert alert["closed_at_ns"] > START.value + (OLD - 1) * WINDOW_NS


def test_a_fault_that_only_the_new_release_sees_in_old_data_is_not_told(tmp_path):
    new = results_of(np.ones(130), status=steps(("ok", 70), ("poor_fit", 60)))
    workspace = upgrade(DriftWorkspace(tmp_path).run(results_of(np.ones(OLD))), new)
    assert workspace.run(new, range(OLD, 130)).story() == []


def test_decisions_after_the_upgrade_apply_to_what_was_carried(tmp_path):
    new = results_of(steps((1, 43), (1.1, 87)), seed=1)
    workspace = upgrade(DriftWorkspace(tmp_path).run(results_of(STEP)), new)
    decide(workspace, decisions.accept).run(new, range(OLD, 130))
    assert workspace.story() == [("parameter_drift", 40, "accepted")]
    assert baselines(workspace) == [("first_windows", 20), ("accepted", 22)]
    decide(workspace, decisions.pin, START.value, START.value + 20 * WINDOW_NS)
    assert workspace.story() == [("parameter_drift", 40, "open")]
    assert baselines(workspace) == [("first_windows", 20), ("pinned", 20)]


@pytest.mark.parametrize("weeks", [1024, -1024])
def test_a_record_that_a_wrong_clock_had_spoilt_is_not_carried(tmp_path, weeks):
    results, shift_ns = results_of(STEP), weeks * 7 * 86_400 * 10**9
    misdated = {
        table: rows.assign(window_start_ns=rows["window_start_ns"] + shift_ns)
        for table, rows in results.items()
    }
    wrong = range(20) if weeks > 0 else range(80, OLD)
    workspace = DriftWorkspace(tmp_path).run(results, range(20, 80)).run(misdated, wrong)
    with workspace.warehouse.write() as connection:
        connection.execute(schema.HANDOVER)
        for table in results:
            apart = f"abs(window_start_ns - {START.value}) > {OLD * WINDOW_NS}"
            connection.execute(f"DELETE FROM {table} WHERE {apart}")
        mend_wrong_clocks(connection, "harbour", START.value)
    told = [alert for alert in workspace.run().story() if alert[-1] != "withdrawn"]
    assert told == [("parameter_drift", 40, "open")]
    assert baselines(workspace) == [("first_windows", 20)]


def test_an_edited_nameplate_is_judged_at_once(tmp_path):
    results = results_of(np.ones(OLD))
    workspace = DriftWorkspace(tmp_path, fleet_of(nameplate={CUTOFF: 25})).run(results)
    upgrade(workspace, results).fleet = fleet_of(nameplate={CUTOFF: 30, DROOP: 15})
    alerts = workspace.run().rows("FROM drift_alerts")
    assert {one["parameter"]: one["state"] for one in alerts} == {CUTOFF: "ended", DROOP: "open"}
