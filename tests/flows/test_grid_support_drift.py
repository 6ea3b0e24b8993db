"""A PV plant's frequency-watt is retuned and then stops, as runs see it."""

import math
import re

import pytest

import pcsindy
from flows.common.summary_text import print_summary
from flows.runner import run_fleet
from tests.support import runs, small_island
from tests.support.runs import editing

RETUNED_S, STOPPED_S, END_S = 960, 1920, 2880
DROOPS = {0: 5}, {0: 4, RETUNED_S: 3, STOPPED_S: math.inf}
OVER = ["over_deadband_hz", "over_droop_percent"]
SLOPES = ["over_droop_percent", "under_droop_percent"]


def onsets_s(alerts):
    start = small_island.START.tz_localize(None)
    return [(alert["onset"] - start).total_seconds() for alert in alerts]


def test_each_change_is_told_once_and_a_stopped_function_has_no_values(tmp_path, capsys):
    fleet, workspace = small_island.write_fleet(tmp_path), tmp_path / "workspace"
    with editing(fleet) as document:
        del document["microgrids"][0]["ders"][0]
    with runs.shared_prefect(tmp_path / "prefect"):
        small_island.write_files(tmp_path, 0, STOPPED_S, *DROOPS)
        retunes = run_fleet(fleet, workspace).new_alerts
        small_island.write_files(tmp_path, STOPPED_S, END_S, *DROOPS)
        summary = run_fleet(fleet, workspace)

    [retune] = retunes
    assert all(name in retune["message"] for name in SLOPES)
    assert onsets_s(retunes) == pytest.approx([RETUNED_S], abs=120)
    assert (retune["before"], retune["after"]) == pytest.approx((4, 3), rel=0.03)

    # Below the dead band, a PV plant that does not answer may merely have no reserve.
    [stop] = (alert for alert in summary.new_alerts if alert["parameter"] in OVER)
    assert {(one["kind"], one["after"]) for one in summary.new_alerts} == {("parameter_drift", 0)}
    assert onsets_s([stop]) == pytest.approx([STOPPED_S], abs=120)
    results = pcsindy.open_results(workspace)
    assert results.alerts.query("parameter in @OVER")["state"].sort_values().tolist() == [
        "ended",
        "open",
    ]
    assert not results.settings["parameter"].isin(OVER).any()
    metrics = runs.mlflow_runs(runs.mlflow_client(workspace))["island / pv / pcsindy"].data.metrics
    assert all(math.isnan(metrics.get(f"assessed/{name}", math.nan)) for name in OVER)
    capsys.readouterr()
    print_summary(summary)
    assert re.search("Over-frequency droop +does not act", capsys.readouterr().out)
    page = summary.report.read_text()
    assert re.search(r"Over-frequency droop</td>\s*<td><b>does not act", page)
    assert "it lowers its power" not in page
