"""Edits of the register and late data, on a real warehouse with made-up estimates."""

import json
import shutil

import numpy as np
import pytest

from data_contracts.fleet import Fleet
from flows.warehouse.archive import deleting
from flows.warehouse.archive.renames import columns_by_table
from flows.warehouse.drift import decisions
from pcsindy_core.errors import UsageError
from tests.support.drift_workspace import (
    CUTOFF,
    DROOP,
    DriftWorkspace,
    fleet_of,
    results_of,
    steps,
    time_of,
)

STEP = results_of(steps((1, 30), (1.1, 40)))
STEADY = results_of(np.ones(70))
DRIFT, DEVIATION = "parameter_drift", "nameplate_deviation"


def fleet(site=None, **keys):
    document = fleet_of().model_dump(exclude_defaults=True)
    document["microgrids"][0]["ders"][0] |= keys
    document["microgrids"][0] |= site or {}
    return Fleet.model_validate(document)


def retune(window, droop=22):
    return {
        "nameplate": {DROOP: 20},
        "changes": [{"from": time_of(window), "nameplate": {DROOP: droop}}],
    }


def edited(workspace, site=None, **keys):
    workspace.fleet = fleet(site, **keys)
    return workspace


def alerts(workspace, columns="alert_id"):
    return [tuple(row.values()) for row in workspace.rows(f"SELECT {columns} FROM alerts")]


def names_stored(workspace):
    with workspace.warehouse.read() as connection:
        return {
            pair
            for table, columns in columns_by_table(connection).items()
            if {"microgrid", "der"} <= set(columns)
            for pair in connection.sql(f"SELECT DISTINCT microgrid, der FROM {table}").fetchall()
        }


@pytest.fixture(scope="module")
def empty(tmp_path_factory):
    return DriftWorkspace(tmp_path_factory.mktemp("empty")).root


@pytest.fixture
def workspace(empty, tmp_path):
    workspace = DriftWorkspace(shutil.copytree(empty, tmp_path / "workspace"))
    with workspace.warehouse.kept_open():
        yield workspace


@pytest.mark.parametrize("declared_at", [26, 30, 34])
def test_a_retune_declared_for_about_its_time_raises_nothing(workspace, declared_at):
    edited(workspace, **retune(declared_at)).run(STEP, range(50)).run(STEP, range(50, 70))
    assert workspace.story() == []
    rows = workspace.rows(
        f"FROM drift_baselines WHERE parameter = '{DROOP}' ORDER BY valid_from_ns"
    )
    assert (rows[-1]["origin"], rows[-1]["value"]) == ("declared", pytest.approx(22, rel=0.005))
    errors = workspace.rows(f"FROM metrics WHERE equation = '{DROOP}'")
    assert sum(abs(row["value"]) > 0.02 for row in errors) == abs(declared_at - 30)


@pytest.mark.parametrize("droop", [22, 20.9])
def test_a_declared_retune_that_never_happened_is_one_alert(workspace, droop):
    assert edited(workspace, **retune(30, droop)).run(STEADY).story() == [(DEVIATION, 30, "open")]
    [(message,)] = alerts(workspace, "message")
    assert message.startswith("droop_percent is 5.3")
    assert message.endswith("the declared retune has not taken effect")


def test_a_retune_that_comes_late_ends_that_alert_and_raises_no_other(workspace):
    edited(workspace, **retune(10)).run(STEP, range(30)).run(STEP, range(30, 70))
    assert workspace.story() == [(DEVIATION, 10, "ended")]


def test_a_retune_declared_afterwards_withdraws_its_alert_until_that_is_undone(workspace):
    [(alert_id,)] = alerts(workspace.run(STEP))
    edited(workspace, **retune(30)).run()
    columns = "alert_id, state, closed_reason"
    assert alerts(workspace, columns) == [(alert_id, "withdrawn", "declared")]
    assert alerts(edited(workspace).run(), columns) == [(alert_id, "open", None)]


def test_a_change_yet_to_come_or_of_another_setting_leaves_an_alert_open(workspace):
    changes = [
        {"from": time_of(50), "nameplate": {CUTOFF: 30}},
        {"from": time_of(900), "nameplate": {DROOP: 22}},
    ]
    assert edited(workspace, changes=changes).run(STEP).story() == [(DRIFT, 30, "open")]


def test_a_nameplate_updated_without_a_date_does_not_accuse_the_past(workspace):
    edited(workspace, nameplate={DROOP: 20}).run(STEP)
    assert edited(workspace, nameplate={DROOP: 22}).run().story() == [(DRIFT, 30, "open")]


def test_settings_that_move_together_are_one_alert(workspace):
    both = {table: rows.copy() for table, rows in STEP.items()}
    estimates = both["estimates"]
    estimates.loc[(estimates["parameter"] == CUTOFF) & (estimates.index >= 30), "value"] *= 0.8
    workspace.run(both, range(40)).run(both, range(40, 70))
    [(parameter, before, after, message)] = alerts(
        workspace, "parameter, before_percent, after_percent, message"
    )
    assert (parameter, [before, after]) == (DROOP, pytest.approx([5.305, 5.836], abs=0.02))
    assert message.startswith("droop_percent stepped up")
    assert f"with it {CUTOFF} (" in message
    with workspace.warehouse.write() as connection:
        decisions.accept(connection, "harbour", workspace.microgrid.core_ders()[0], DROOP, "")
    later = {
        t: rows.assign(window_start_ns=rows["window_start_ns"] + 400 * 10**9)
        for t, rows in both.items()
    }
    assert workspace.run(later, range(30, 70)).story() == [(DRIFT, 30, "accepted")]


def test_an_outage_raises_nothing(workspace):
    tested = results_of(steps((1, 20), (1.3, 20), (1, 30)), noise=steps((1, 20), (5, 20), (1, 30)))
    outage = {"start": time_of(20), "end": time_of(40)}
    assert edited(workspace, outages=[outage]).run(tested).story() == []
    assert len(edited(workspace).run().story()) == 2


@pytest.mark.parametrize("nameplate", [None, {DROOP: 20}])
def test_data_that_arrive_backwards_announce_a_change_once(workspace, nameplate):
    edited(workspace, nameplate=nameplate).run(STEP, range(50, 70)).run(STEP, range(10))
    [(alert_id,)] = alerts(workspace)
    [droop] = (row for row in workspace.revised if row["parameter"] == DROOP)
    assert [droop["before"], droop["after"]] == pytest.approx([22, 20], rel=0.005)
    for first in (40, 30, 10, 20):
        assert alerts(workspace.run(STEP, range(first, first + 10))) == [(alert_id,)]
        assert workspace.revised == []
    assert workspace.story() == [(DRIFT, 30, "open")]


@pytest.mark.parametrize("forgets_former_names", [False, True])
def test_all_follows_a_rename(workspace, forgets_former_names):
    workspace.run(results_of(steps((1, 20), (1.1, 20))))
    with workspace.warehouse.write() as connection:
        decisions.accept(connection, "harbour", workspace.microgrid.core_ders()[0], None, "why")
    workspace.run(results := results_of(steps((1, 20), (1.1, 30), (1.3, 20))), range(40, 70))
    before = sorted(alerts(workspace, "alert_id, state"))
    if forgets_former_names:
        edited(workspace, {"name": "port"}, name="bess").run(results, range(30, 70))
    edited(
        workspace, {"name": "port", "former_names": ["harbour"]}, name="bess", former_names=["gfm1"]
    )
    after = alerts(workspace.run().run(), "alert_id, state")
    assert sorted(row for row in after if row[1] != "withdrawn") == before
    assert sorted(state for _, state in before) == ["accepted", "open"]
    assert names_stored(workspace) == {("port", "bess")}
    assert len(workspace.rows("FROM windows")) == 70
    assert [path.name for path in workspace.root.glob("checkpoints/*")] == ["port"]


@pytest.mark.parametrize(
    ("site", "keys", "reason"),
    [
        ({}, {"name": "other"}, "removed"),
        ({"name": "other"}, {}, "removed"),
        ({}, {"retired": time_of(60)}, "retired"),
        ({"retired": time_of(900)}, {}, "retired"),
    ],
)
def test_a_unit_that_leaves_keeps_its_history_and_no_open_alert(workspace, site, keys, reason):
    [(alert_id,)] = alerts(workspace.run(STEP))
    columns = "alert_id, state, closed_reason"
    assert alerts(edited(workspace, site, **keys).run(), columns) == [(alert_id, "ended", reason)]
    own = "WHERE (microgrid, der) = ('harbour', 'gfm1')"
    assert workspace.rows(f"SELECT state FROM units {own}") == [{"state": reason}]
    assert len(workspace.rows(f"FROM drift_baselines {own}")) == 2
    assert alerts(edited(workspace).run(), columns) == [(alert_id, "open", None)]


@pytest.mark.parametrize(("site", "keys"), [({}, {"name": "other"}), ({"name": "other"}, {})])
def test_only_what_has_left_the_fleet_can_be_deleted(workspace, site, keys):
    target = "harbour", "gfm1" if keys else None
    with (
        workspace.run(STEP).warehouse.read() as connection,
        pytest.raises(UsageError, match="Take it out"),
    ):
        deleting.count_rows(connection, *target)
    with edited(workspace, site, **keys).run().warehouse.write() as connection:
        counts = deleting.count_rows(connection, *target)
        deleting.delete(connection, *target)
    assert (counts["windows"], counts["drift_alerts"]) == (70, 1)
    assert names_stored(workspace) == {(workspace.microgrid.name, workspace.microgrid.ders[0].name)}


def test_a_rating_corrected_for_only_part_of_the_history_is_no_drift(workspace):
    def rated(mva):
        channels = {"frequency": {"column": "f", "unit": "Hz"}}
        channels["active_power"] = {"column": "p", "unit": "MW"}
        return edited(workspace, channels=channels, base_power_mva=mva, nameplate={DROOP: 40})

    assert rated(1).run(STEADY).story() == [(DEVIATION, 0, "open")]
    doubled = results_of(np.full(70, 2.0), noise=2)
    assert rated(2).run(doubled, range(30, 70)).story() == [(DEVIATION, 0, "withdrawn")]


def test_the_tables_hold_each_period(workspace):
    keys = retune(30) | {"tags": {"vendor": "a"}}
    keys["changes"][0] |= {"base_power_mva": 2, "note": "order 17"}
    edited(workspace, {"tags": {"region": "N"}}, **keys).run()
    first, second = workspace.rows("FROM units ORDER BY valid_from NULLS FIRST")
    assert (first["valid_from"], second["valid_until"]) == (None, None)
    assert f"{first['valid_until'].isoformat()}Z" == time_of(30)
    assert (second["base_power_mva"], second["note"]) == (2, "order 17")
    assert json.loads(second["nameplate"]) == {DROOP: 22}
    assert json.loads(second["tags"]) == {"region": "N", "vendor": "a"}
