"""Runs of windows of one mode, in the warehouse and wherever it is read."""

import json
import re

import numpy as np
import pytest

import pcsindy
from flows.report import write_report
from flows.report.charts import mode_chart
from flows.report.tally import Timeline
from flows.warehouse.output.publishing import publish_results
from tests.support.commands import invoke
from tests.support.drift_workspace import WINDOW_NS, DriftWorkspace, results_of, steps, time_of

MODES = steps(("forming", 90), (None, 3), ("forming", 27), ("off", 20), ("following", 160))
RESULTS = results_of(np.ones(len(MODES)), mode=MODES)
# The last mode has a window only each minute, and then none for ten minutes.
PRESENT = [*range(140), *range(140, 200, 6), *range(260, 300, 6)]
SPANS = [(0, 120, "forming"), (120, 140, "off"), (140, 195, "following"), (260, 297, "following")]


def modes(workspace):
    rows = json.loads(invoke("export", "modes", "-w", workspace.root).stdout)
    assert all(list(row) == ["microgrid", "der", "start", "end", "mode"] for row in rows)
    return [(row["start"], row["end"], row["mode"]) for row in rows]


def as_times(spans):
    return [(time_of(first), time_of(end), mode) for first, end, mode in spans]


@pytest.mark.parametrize(
    "arrivals",
    [
        [(0, 300)],
        [(0, 80), (80, 91), (91, 120), (120, 150), (150, 270), (270, 300)],
        [(150, 300), (0, 40), (85, 150), (40, 85)],
    ],
    ids=["at once", "in order", "out of order"],
)
def test_spans_do_not_depend_on_how_data_arrive(tmp_path, arrivals):
    workspace = DriftWorkspace(tmp_path)
    for first, end in arrivals:
        workspace.run(RESULTS, [window for window in PRESENT if first <= window < end])
    assert modes(workspace) == as_times(SPANS)


def test_a_correction_splits_a_span_and_the_report_and_parquet_follow(tmp_path):
    workspace = DriftWorkspace(tmp_path).run(RESULTS, range(120))
    publish_results(workspace.warehouse, workspace.results_dir)
    workspace.run(results_of(np.ones(120), mode="at_limit"), range(60, 90))
    spans = [(0, 60, "forming"), (60, 90, "at_limit"), (93, 120, "forming")]
    assert modes(workspace) == as_times(spans)
    publish_results(workspace.warehouse, workspace.results_dir)
    results = pcsindy.open_results(tmp_path)
    assert results.modes["mode"].tolist() == ["forming", "at_limit", "forming"]
    assert results.read("modes", start=time_of(70), end=time_of(80))["mode"].tolist() == [
        "at_limit"
    ]
    page = write_report(workspace).read_text()
    assert "Forming 74.4%" in page
    assert "At a limit 25.6%" in page


def test_the_strip_of_a_slow_log_breaks_only_at_a_long_gap():
    counts = np.isin(np.arange(100), [0, 6, 12, 90, 96, 99]).astype(float)
    chart = mode_chart(Timeline(0, 99 * WINDOW_NS, WINDOW_NS), {"forming": counts})
    assert re.findall(r"M(\d+)", chart.svg) == ["0", "2700"]
