"""Acknowledging, dismissing and muting alerts, and what then reaches people."""

import getpass

import pytest

import pcsindy
from flows.notify.notifications import take_new_alerts
from flows.report import write_report
from flows.warehouse.output.publishing import publish_results
from pcsindy_core.errors import UsageError
from tests.support.commands import answer, invoke
from tests.support.drift_workspace import DriftWorkspace, fleet_of, results_of, steps

RETUNED = results_of(steps((1, 30), (1.2, 30), (1.5, 30)))


@pytest.fixture
def workspace(tmp_path):
    return DriftWorkspace(tmp_path).run(RETUNED, range(60))


def listed(workspace, *options):
    return answer("alerts", "list", *options, "-w", workspace.root)


def act(workspace, action, alert, *options):
    arguments = (alert["alert_id"][:8], "--note", f"why {action}", "-w", workspace.root)
    assert f"why {action}" in invoke("alerts", action, *arguments, *options).stdout


def newly_told(workspace):
    with workspace.warehouse.write() as connection:
        return [alert["alert_id"] for alert in take_new_alerts(connection, ["harbour"])]


def test_an_acknowledged_alert_stays_open_also_through_a_replay_and_a_rename(workspace):
    [alert] = listed(workspace)
    assert alert["acknowledged_at"] is None
    with workspace.locked():
        act(workspace, "acknowledge", alert)
    [before] = listed(workspace)
    assert (before["state"], before["handled_by"]) == ("open", getpass.getuser())
    assert before["acknowledged_at"] == before["actions"][0]["handled_at"]
    assert listed(workspace.run(RETUNED, range(60))) == [before]
    workspace.fleet = fleet_of("quay", "bess")
    workspace.microgrid.former_names, workspace.microgrid.ders[0].former_names = (
        ["harbour"],
        ["gfm1"],
    )
    assert listed(workspace.run()) == [before | {"microgrid": "quay", "der": "bess"}]


def test_a_dismissed_alert_is_closed_and_untold_until_it_is_reopened(workspace):
    [alert] = listed(workspace)
    act(workspace, "dismiss", alert, "--by", "Ana")
    assert (listed(workspace.run(RETUNED, range(60))), newly_told(workspace)) == ([], [])
    [closed] = listed(workspace, "--all")
    assert (closed["state"], closed["handled_by"]) == ("dismissed", "Ana")
    assert closed["closed_at"]
    act(workspace, "reopen", alert)
    assert [done["action"] for done in listed(workspace)[0]["actions"]] == ["dismiss", "reopen"]
    assert newly_told(workspace) == [alert["alert_id"]]


def test_a_mute_holds_back_later_alerts_on_that_setting_until_it_ends(workspace):
    [alert] = listed(workspace)
    act(workspace, "mute", alert, "--until", "2099-01-01")
    [later] = (
        one for one in listed(workspace.run(RETUNED)) if one["alert_id"] != alert["alert_id"]
    )
    assert (later["muted_until"], newly_told(workspace)) == ("2099-01-01T00:00:00Z", [])
    with workspace.warehouse.write() as connection:
        connection.execute("UPDATE alert_actions SET muted_until = '2026-01-06'")
    assert sorted(newly_told(workspace)) == sorted(one["alert_id"] for one in listed(workspace))


def test_python_does_the_same_and_the_results_and_report_follow(workspace):
    publish_results(workspace.warehouse, workspace.results_dir)
    index, results = write_report(workspace), pcsindy.open_results(workspace.root)
    results.acknowledge(results.alerts["alert_id"][0], "<b>seen</b>", by="Ana")
    [row] = results.alerts.dropna(subset="acknowledged_at").itertuples()
    assert (row.state, row.note, row.handled_by) == ("open", "<b>seen</b>", "Ana")
    assert "Acknowledged. Ana: &lt;b&gt;seen" in index.read_text()


def test_a_mistake_is_named_and_records_nothing(workspace):
    [alert] = listed(workspace)
    known = alert["alert_id"]
    for arguments, cause in [
        (("dismiss", known, "nothing", "--note=x"), "no alert has the id 'nothing'"),
        (("dismiss", "", "--note=x"), "no alert has the id"),
        (("acknowledge", known, "--note= "), "note must say"),
        (("mute", known, "--note=x", "--until=2020-01-01"), "has passed"),
        (("mute", known, "--note=x", "--until=Friday"), "not an ISO 8601 time"),
        (("list", "harbor"), "did you mean 'harbour'"),
    ]:
        with pytest.raises(UsageError, match=cause):
            invoke("alerts", *arguments, "-w", workspace.root)
    assert listed(workspace) == [alert]
