"""Events through whole runs, on an island whose turbine has a blocked governor for a while."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from data_contracts.fleet import load_fleet
from flows.events import update_microgrid
from flows.runner import run_fleet
from flows.warehouse.database.workspace import Workspace
from flows.warehouse.events.scanning import read_due
from tests.support import runs
from tests.support.commands import invoke
from tests.support.swinging_island import RATE_HZ, UNITS, swinging_island

BLOCKED = UNITS | {"turbine": (1e6, 4.0, 0.5)}
# By the second at which each file starts. The first step comes just before a file ends.
PARTS = {
    0: {"seconds": 560, "steps": [(477, 0.3)], "lively": 0.01},
    3600: {"seconds": 150, "steps": [(70, 0.2)], "units": BLOCKED},
    7200: {"seconds": 180, "shaken": ("diesel", 0.9, 0.04, 60, 160)},
}


def write_fleet(folder, **site):
    ders = [
        {
            "name": name,
            "kind": "machine",
            "measured_at": "terminal",
            "nameplate": {"droop_percent": droop},
            "channels": {
                "frequency": {"column": f"{name}.frequency", "unit": "Hz"},
                "active_power": {"column": f"{name}.active_power", "unit": "pu"},
            },
        }
        for name, (droop, _, _) in UNITS.items()
    ]
    site = {
        "name": "isle <b>",
        "nominal_frequency_hz": 60,
        "base_power_mva": 1,
        "ders": ders,
    } | site
    fleet = {
        "methods": ["pcsindy", "intuitive"],
        "intuitive_every": 1000,
        "retention_days": 0.02,
        "microgrids": [site | {"sources": [{"path": "*.parquet"}]}],
    }
    (folder / "fleet.yaml").write_text(json.dumps(fleet))
    return folder / "fleet.yaml"


def write_frames(folder, start_s, channels, frames=slice(None)):
    columns = {f"{der}.{name}": x for der, own in channels.items() for name, x in own.items()}
    time_s = start_s + np.arange(len(next(iter(columns.values())))) / RATE_HZ
    frame = pd.DataFrame({"time": runs.START + pd.to_timedelta(time_s, "s"), **columns})[frames]
    frame.to_parquet(folder / f"{start_s + frame.index[0] // RATE_HZ}.parquet")


@pytest.fixture(scope="module")
def story(tmp_path_factory):
    """The workspace, and each run's summary."""
    folder, summaries = tmp_path_factory.mktemp("events"), []
    fleet, workspace = write_fleet(folder, load_shedding_hz=59.0), folder / "workspace"
    first = swinging_island(**PARTS[0])
    with runs.shared_prefect(tmp_path_factory.mktemp("prefect")):
        write_frames(folder, 0, first, slice(480 * RATE_HZ))
        summaries.append(run_fleet(fleet, workspace))
        write_frames(folder, 0, first, slice(480 * RATE_HZ, None))
        for start_s in (3600, 7200):
            write_frames(folder, start_s, swinging_island(seed=start_s, **PARTS[start_s]))
        summaries.append(run_fleet(fleet, workspace))
        # By now retention has dropped the first two events' files.
        write_fleet(folder, load_shedding_hz=55.0)
        summaries.append(run_fleet(fleet, workspace))
    assert not any(summary.problems or summary.warnings for summary in summaries)
    return workspace, summaries


def exported(workspace, table):
    return pd.DataFrame(json.loads(invoke("export", table, "--workspace", workspace).stdout))


def test_each_event_is_one_row_however_it_was_split(story):
    events = exported(story[0], "events").sort_values("start")
    assert list(events.kind) == ["under_frequency", "under_frequency", "oscillation"]
    start_s, end_s = (
        (pd.to_datetime(events[column], format="ISO8601").dt.tz_localize(None) - runs.START)
        .dt.total_seconds()
        .tolist()
        for column in ("start", "end")
    )
    assert start_s == pytest.approx([477, 3670, 7260], abs=2)
    assert end_s[2] == pytest.approx(7360, abs=3)
    assert events.oscillation_hz.iloc[2] == pytest.approx(0.9, abs=0.01)
    assert events.source_der.iloc[2] == "diesel"
    assert [len(summary.new_events) for summary in story[1]] == [1, 2, 0]


def test_responses_outlive_the_measurements(story):
    workspace = story[0]
    [(oldest,)] = runs.sql(workspace, "SELECT min(time) FROM measurements")
    assert oldest >= runs.START + pd.Timedelta(hours=2)
    rows = exported(workspace, "responses").merge(exported(workspace, "events"), on="event_id")
    rows = rows.sort_values(["start", "der"])
    assert list(rows.outcome) == ["responded", "responded", "responded", "none"]
    assert list(rows.delivered_kw) == pytest.approx([167, 133, 200, 0], abs=12)


def test_the_laws_from_before_predict_the_event_and_the_blocked_one_fails_its_playback(story):
    events = exported(story[0], "events").sort_values("start")
    event = events.iloc[0]
    assert event.step_mw == pytest.approx(0.3, rel=0.03)
    assert event.predicted_hz == pytest.approx(event.extreme_hz, abs=0.04)
    played = exported(story[0], "playbacks").merge(events, on="event_id")
    own = played[played.method == "pcsindy"].sort_values(["start", "der"])
    assert list(own.passed) == [True, True, True, False]
    assert own.rmse_pu.iloc[:3].max() < 0.01
    assert "intuitive" in set(played.method)


def test_each_cause_raises_one_alert_and_a_margin_that_is_back_ends_it(story):
    workspace, summaries = story
    # That the blocked unit's law no longer fits is another finding.
    new = ([a for a in each.new_alerts if a["kind"] != "model_mismatch"] for each in summaries)
    kinds = [[(alert["kind"], alert["der"]) for alert in alerts] for alerts in new]
    assert [kind for kind, _ in kinds[0]] == ["shedding_margin"]
    assert kinds[1:] == [[("no_response", "turbine")], []]
    states = exported(workspace, "alerts").set_index("kind").state.to_dict()
    assert (states["shedding_margin"], states["no_response"]) == ("ended", "open")


def test_a_corrected_nameplate_withdraws_the_alert_though_the_files_are_gone(story, tmp_path):
    workspace = Workspace(shutil.copytree(story[0], tmp_path / "workspace"))
    with runs.editing(write_fleet(tmp_path, load_shedding_hz=55.0)) as document:
        document["microgrids"][0]["ders"][1]["nameplate"] = {"droop_percent": 1000}
    fleet = load_fleet(tmp_path / "fleet.yaml")
    with workspace.warehouse.read() as connection:
        [due] = read_due(connection, fleet)
    update_microgrid(fleet, due, workspace.warehouse, 9)
    assert "none" not in set(exported(workspace.root, "responses").outcome)
    assert exported(workspace.root, "alerts").set_index("kind").state["no_response"] == "withdrawn"


def test_mlflow_has_the_margin_and_the_errors_of_playback(story):
    found = runs.mlflow_runs(runs.mlflow_client(story[0]))
    [(extreme_hz,)] = runs.sql(story[0], "SELECT extreme_hz FROM shedding_checks")
    metrics = {name.partition(" / ")[2]: run.data.metrics for name, run in found.items()}
    assert metrics["drift"]["shedding_margin_hz"] == pytest.approx(extreme_hz - 55)
    assert metrics["turbine / pcsindy"]["playback_failed_share"] == 0.5
    assert metrics["diesel / pcsindy"]["playback_rmse_pu"] < 0.01


def test_the_report_links_a_page_for_each_event(story):
    report = story[0] / "report"
    pages, index = list(report.glob("events/*.html")), (report / "index.html").read_text()
    assert len(pages) == 3
    assert all(f"events/{page.name}" in index for page in pages)
    assert "Worst single loss" in index
    assert sum("Played back" in page.read_text() for page in pages) == 2
    assert not any("isle <b>" in page.read_text() for page in pages)
