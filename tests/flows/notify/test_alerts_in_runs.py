"""From a simulated archive to the people told, through real runs."""

import json
from types import SimpleNamespace

import httpx
import mlflow
import numpy as np
import pandas as pd
import pytest

from flows.cli.simulated_archive import RecordingPlan, Scenario, write_archive
from flows.warehouse.database.workspace import Workspace
from flows.warehouse.drift import deliveries
from pcsindy_core.simulation import LoadStep, PmuFault, Retune, large_microgrid
from tests.support.commands import invoke
from tests.support.runs import editing, mlflow_client, shared_prefect, sql, wait_until
from tests.support.webhook_receiver import webhook_receiver

QUAY = Scenario(
    "quay",
    large_microgrid(2),
    events=[LoadStep(44, 2, 0.2), Retune(120, "gfm1", "droop_rad_s_per_pu", 1.05)],
    faults=[PmuFault("gfl2", 130, kind="frozen")],
)


@pytest.fixture(scope="module")
def told(tmp_path_factory):
    """Two runs; in the first, the webhook refuses one of the two alerts, and the chat both."""
    folder = tmp_path_factory.mktemp("alerts")
    plan = RecordingPlan(duration_s=200, file_s=50)
    fleet = write_archive(folder / "archive", [QUAY], plan, {"methods": ["pcsindy"]})
    workspace = folder / "workspace"
    with (
        webhook_receiver(503) as webhook,
        webhook_receiver(500) as chat,
        shared_prefect(folder / "prefect") as api,
    ):
        with editing(fleet) as document:
            document["drift"] = {
                "webhook_url": webhook.url,
                "notify_urls": {"ops": chat.url.replace("http", "json")},
            }
        runs = [invoke("run", fleet, "-w", workspace, "--fail-on-alert") for _ in range(2)]
        alerts = json.loads(invoke("export", "alerts", "-w", workspace).stdout)
        yield SimpleNamespace(**locals())


def test_the_run_reports_each_change_once(told):
    assert [(one["der"], one["kind"], one["onset"]) for one in told.alerts] == [
        ("gfl2", "sensor_degraded", "2026-01-05T00:02:10Z"),
        ("gfm1", "parameter_drift", "2026-01-05T00:02:00Z"),
    ]
    drift = told.alerts[1]
    assert drift["detected_at"] <= "2026-01-05T00:02:30Z"
    assert drift["after"] / drift["before"] == pytest.approx(1.05, abs=0.005)
    first, second = told.runs
    assert (first.exit_code, second.exit_code) == (4, 0)
    assert "droop_percent stepped up" in first.stdout
    assert "0 new, 2 open" in second.stdout


def test_the_next_run_delivers_what_the_webhook_refused(told):
    sent = [(status, body["der"]) for status, _, body in told.webhook.requests]
    assert sent == [(503, "gfm1"), (200, "gfl2"), (200, "gfm1")]
    first, second = told.runs
    assert "1 alert did not reach the webhook" in first.stderr
    assert "webhook" not in second.stderr


def test_each_recipient_is_tried_again_until_it_has_been_told(told):
    assert [(status, body["title"]) for status, _, body in told.chat.requests] == [
        (500, "pcsindy: 2 new alerts"),
        (200, "pcsindy: 2 new alerts"),
    ]
    assert "2 alerts did not reach the recipient ops" in told.runs[0].stderr
    with Workspace(told.workspace).warehouse.read() as connection:
        assert deliveries.untold(connection, ["quay"], "notify:ops") == []


def test_no_receiver_s_secret_is_printed_or_stored(told):
    assert "secret-token" not in "".join(run.output for run in told.runs)
    stored = [path for path in told.folder.rglob("*") if path.is_file() and path != told.fleet]
    assert [path for path in stored if b"secret-token" in path.read_bytes()] == []
    assert "secret-token" not in str(sql(told.workspace, "FROM fleet"))


def test_an_alert_leads_back_to_its_windows_and_files(told):
    _, key, body = told.webhook.requests[0]
    assert key == told.alerts[1]["alert_id"]
    assert [name.rpartition("/")[2] for name in body["source_files"]] == [
        "20260105T000140Z.parquet"
    ]
    query = f"SELECT status, url FROM alert_windows WHERE alert_id = '{key}'"
    rows = json.loads(invoke("query", query, "-w", told.workspace, "--format", "json").stdout)
    assert rows == [{"status": "ok", "url": body["source_files"][0]}] * 2


def test_prefect_has_an_artifact_and_an_event_for_each_alert(told):
    # The server also holds the alerts of other tests' microgrids.
    def events():
        wanted = {"filter": {"event": {"prefix": ["pcsindy.alert."]}}}
        found = httpx.post(f"{told.api}/events/filter", json=wanted, timeout=60).json()["events"]
        found = [one for one in found if one["payload"]["microgrid"] == "quay"]
        return found if len(found) >= 2 else None

    assert sorted(event["event"] for event in wait_until(events)) == [
        "pcsindy.alert.parameter_drift",
        "pcsindy.alert.sensor_degraded",
    ]
    wanted = {"artifacts": {"key": {"any_": ["pcsindy-alerts"]}}}
    artifacts = httpx.post(f"{told.api}/artifacts/filter", json=wanted, timeout=60).json()
    [artifact] = [one for one in artifacts if "quay" in one["data"]]
    assert artifact["flow_run_id"]
    assert [row["der"] for row in json.loads(artifact["data"])] == ["gfm1", "gfl2"]


def test_the_registered_model_predicts_from_an_archive_table(told, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", mlflow_client(told.workspace).tracking_uri)
    model = mlflow.pyfunc.load_model("models:/pcsindy-quay@baseline")
    first, *_, last = map(pd.read_parquet, sorted(told.fleet.parent.glob("quay/*.parquet")))

    # A free run cannot resolve the load step at 44 s, which is faster than the frames.
    first = first[: 40 * 120]

    def error_hz(table, der):
        column = f"{der}.frequency"
        return np.std(model.predict(table)[column] - table[column])

    assert error_hz(first, "gfm1") < 0.001
    assert error_hz(first, "gfl2") < 0.01
    assert error_hz(last, "gfm1") > 2 * error_hz(first, "gfm1")
    with pytest.raises(ValueError, match=r"gfm1\.active_power"):
        model.predict(first[["time"]])
