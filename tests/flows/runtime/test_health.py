"""What `status` says of sources, units and runs."""

import json
import time
from datetime import UTC, datetime

import duckdb
import pytest

from data_contracts.fleet import Fleet
from flows.common.health import Health, SiteHealth, SourceHealth
from flows.common.run_log import RunLog
from flows.common.summary import RunSummary
from flows.common.terminal import progress_bars
from flows.runtime import status_file
from flows.runtime.finishing import conclude
from flows.warehouse.output.publishing import publish_results
from tests.support.commands import invoke
from tests.support.drift_workspace import DriftWorkspace, fleet_of, results_of, steps, time_of
from tests.support.webhook_receiver import webhook_receiver

HOUR_S, NOW_S = 3600, 1_800_000_000
YEAR_H = 8760


def site(name="a", until_h=YEAR_H, first_h=None, came_h=0, days=1, limit_h=None, out_h=()):
    """Each time is in hours before now."""
    times_s = (NOW_S - HOUR_S * hours for hours in (first_h or until_h, until_h, came_h))
    out_s = [(NOW_S - HOUR_S * start, NOW_S - HOUR_S * end) for start, end in out_h]
    return SiteHealth(name, 1, limit_h, out_s, [SourceHealth("*.csv", False, *times_s, days)])


@pytest.mark.parametrize(
    ("sites", "is_stale"),
    [
        pytest.param([site()], False, id="an old archive"),
        pytest.param([site(came_h=500, days=2)], False, id="run again weeks later"),
        pytest.param([site(), site("b", until_h=900)], False, id="old archives of other dates"),
        pytest.param([site(), site("b", 899, 900)], False, id="one of them gains a file"),
        pytest.param([site(first_h=9000, came_h=30)], False, id="old data keep coming"),
        pytest.param([site(until_h=30, came_h=24)], False, id="a daily delivery"),
        pytest.param([site(until_h=40, came_h=39)], True, id="a live source stops"),
        pytest.param([site(first_h=9000, came_h=40)], True, id="old data stop coming"),
        pytest.param([site(came_h=50, days=3)], True, id="a schedule finds nothing"),
        pytest.param([site(until_h=40), site("b", 1)], True, id="behind a live site"),
        pytest.param([site(), site("b", YEAR_H - 40, YEAR_H)], True, id="left behind"),
        pytest.param([site(until_h=3, limit_h=2)], True, id="its own short limit"),
        pytest.param([site(limit_h=48)], True, id="declared live"),
        pytest.param([site(until_h=99, came_h=99, limit_h=200)], False, id="a weekly delivery"),
        pytest.param([site(limit_h=2, out_h=[(9, -9)])], False, id="in an outage"),
        pytest.param([site(limit_h=2, out_h=[(9, 1)])], False, id="just after one"),
        pytest.param([site(limit_h=2, out_h=[(9, 3), (-1, -2)])], True, id="long after one"),
    ],
)
def test_which_source_is_stale(sites, is_stale):
    problems = Health(sites, [], None).problems(NOW_S)
    assert [(one.microgrid, one.code) for one in problems] == [("a", "source_stale")] * is_stale


def fleet_with(drift=None, der=None, **keys):
    document = fleet_of(**drift or {}).model_dump(exclude_defaults=True)
    document["microgrids"][0] |= keys
    document["microgrids"][0]["ders"][0] |= der or {}
    return Fleet.model_validate(document)


class Watched(DriftWorkspace):
    def has(self, until_s, status="ingested"):
        """One file, whose data end at this time."""
        file = "microgrid: 'harbour', source_index: 0, url: 'a.csv', reading_hash: '', run_id: 1"
        file += ", reading_id: 1"
        with self.warehouse.write() as connection:
            connection.execute(
                f"""DELETE FROM files; DELETE FROM readings; DELETE FROM spans;
                INSERT INTO files BY NAME
                SELECT {file}, size_bytes: 1, modified_ns: 1, status: '{status}';
                INSERT INTO readings BY NAME SELECT {file}, content_hash: '', reading_key: '',
                    format: 'csv', "rows": 1, repairs: '{{}}', channels: '{{}}', rate_hz: 1,
                    state: 'expired';
                INSERT INTO spans BY NAME
                SELECT reading_id: 1, last_ns: {int(until_s) * 10**9}, first_ns: last_ns - 1"""
            )
        return self

    def conclude(self):
        run_log = RunLog(RunSummary(self.root), progress_bars())
        with status_file.recorded_run(self.root, self.fleet), self.warehouse.kept_open():
            conclude(self.fleet, self, run_log)
        return run_log.summary

    def status(self):
        result = invoke("status", "--workspace", self.root, "--json")
        answer = json.loads(result.stdout)
        assert result.exit_code == (5 if answer["problems"] else 0)
        assert {problem["microgrid"] for problem in answer["problems"]} <= {"harbour"}
        return answer

    def codes(self):
        return [problem["code"] for problem in self.status()["problems"]]


@pytest.fixture(autouse=True)
def outside_a_flow(monkeypatch):
    def tell(identity, alerts):
        return [alert["alert_id"] for alert in alerts], None

    monkeypatch.setattr("flows.notify.notifications._tell_prefect", tell)


def test_a_stale_or_missing_source_is_announced_once_each_time(tmp_path):
    with webhook_receiver(503) as webhook:
        fleet = fleet_with({"webhook_url": webhook.url}, stale_after_hours=2)
        workspace, old_s = Watched(tmp_path, fleet).run(), time.time() - 3 * HOUR_S
        [stale] = workspace.has(old_s).conclude().health
        assert "no data of the last 2 hours" in stale.message
        assert workspace.codes() == ["source_stale", "delivery_owed"]
        workspace.conclude()
        workspace.conclude()
        assert workspace.codes() == ["source_stale"]
        workspace.has(time.time()).conclude()
        assert workspace.codes() == []
        workspace.has(time.time(), "gone").conclude()
        workspace.conclude()
    assert workspace.codes() == ["source_missing"]
    assert [(status, body["text"].partition(":")[0]) for status, _, body in webhook.requests] == [
        (503, "source_stale at harbour"),
        (200, "source_stale at harbour"),
        (200, "source_missing at harbour"),
    ]
    workspace.fleet = fleet_with(retired="2026-01-06")
    workspace.run().conclude()
    assert workspace.codes() == []


def test_a_source_goes_stale_though_no_run_comes(tmp_path, monkeypatch):
    workspace = Watched(tmp_path).run().has(now_s := time.time())
    workspace.conclude()
    [harbour] = workspace.status()["microgrids"]
    assert harbour["data_until"] == f"{datetime.fromtimestamp(now_s, UTC):%FT%TZ}"
    monkeypatch.setattr(time, "time", lambda: now_s + 37 * HOUR_S)
    assert workspace.codes() == ["source_stale"]


def test_a_silent_unit_is_named_and_becomes_a_problem_unless_it_is_out(tmp_path):
    results = results_of(steps((1, 30)))
    results["windows"].loc[12:, ["status", "reason_code"]] = "bad_data", "no_data"
    workspace = Watched(tmp_path).run({"windows": results["windows"]})
    answer = workspace.status()
    [silent] = answer["microgrids"][0]["silent_units"]
    assert (silent["der"], silent["since"], answer["healthy"]) == ("gfm1", time_of(12), True)
    workspace.fleet = fleet_with(stale_after_hours=0.04)
    assert workspace.run().codes() == ["unit_silent"]
    workspace.fleet = fleet_with(der={"outages": [{"start": time_of(14)}]}, stale_after_hours=0.04)
    assert workspace.run().codes() == []


def test_it_answers_during_a_run_and_names_one_that_failed_or_was_killed(tmp_path, monkeypatch):
    workspace = Watched(tmp_path).run()
    with (
        pytest.raises(KeyboardInterrupt),
        workspace.locked(),
        status_file.recorded_run(tmp_path, workspace.fleet),
        monkeypatch.context() as patch,
    ):
        workspace.has(1)
        patch.delattr(duckdb, "connect")
        answer = workspace.status()
        raise KeyboardInterrupt
    assert (answer["running"], answer["healthy"]) == (True, True)
    assert workspace.codes() == ["run_unfinished"]
    with pytest.raises(OSError, match="space"), status_file.recorded_run(tmp_path, workspace.fleet):
        raise OSError("No space left on device")
    assert "No space left" in invoke("status", "-w", tmp_path).stdout
    workspace.conclude()
    assert workspace.codes() == []


def test_damage_since_the_last_run_is_named(tmp_path):
    workspace = Watched(tmp_path).run(results_of(steps((1, 12))))
    publish_results(workspace.warehouse, workspace.results_dir)
    assert workspace.codes() == []
    [part] = tmp_path.glob("results/estimates/part.*")
    part.write_bytes(part.read_bytes()[:-1])
    [problem] = workspace.status()["problems"]
    assert f"{part.name} is damaged" in problem["message"]
    workspace.warehouse.path.write_bytes(b"junk" * 9999)
    assert "the warehouse cannot be read" in workspace.status()["problems"][0]["message"]
