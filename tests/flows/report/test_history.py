"""A report that was kept up run by run is the one that would be drawn from nothing."""

import re
import shutil

import numpy as np
import pytest

from flows.report import write_report
from flows.report.tally import MOST_BINS, Tally, Timeline
from flows.warehouse.output.report_queries import BinSums
from flows.warehouse.progress import changes
from tests.support.drift_workspace import START, WINDOW_NS, DriftWorkspace, results_of, steps

COUNT = 700
STATUSES = np.where(np.arange(COUNT) % 97 == 50, "bad_data", "ok")
RESULTS = results_of(steps((1.0, 400), (1.1, 300)), status=STATUSES)


def drawn(workspace):
    html = write_report(workspace, sample_age_s=0).read_text(encoding="utf-8")
    return re.sub(r"<footer>.*</footer>", "", html)


def drawn_afresh(workspace):
    shutil.rmtree(workspace.report_dir)
    return drawn(workspace)


def execute(workspace, statement):
    with workspace.warehouse.write() as connection:
        connection.execute(statement)


def log_change(workspace, window):
    with workspace.warehouse.write() as connection:
        changes.log_change(connection, "harbour", START.value + window * WINDOW_NS)
    workspace.run()


@pytest.mark.parametrize(
    "arrivals",
    [
        [(0, 5), (5, 110), (100, 130), (130, 420), (410, 700)],
        [(0, 200), (300, 700), (200, 300)],
        [(300, 700), (0, 300)],
    ],
    ids=["in order", "a late file", "an older file"],
)
def test_the_order_in_which_windows_arrive_leaves_no_trace(tmp_path, arrivals):
    workspace = DriftWorkspace(tmp_path)
    for first, end in arrivals:
        page = drawn(workspace.run(RESULTS, range(first, end)))
    assert "of 700 windows usable" in page
    assert "7 windows: bad data" in page
    assert "Droop stepped up" in page
    assert page == drawn_afresh(workspace)


@pytest.fixture
def workspace(tmp_path):
    workspace = DriftWorkspace(tmp_path).run(RESULTS, range(600))
    drawn(workspace)
    return workspace


def test_a_run_reads_old_windows_only_if_they_have_changed(workspace):
    old = f"window_start_ns = {START.value + 200 * WINDOW_NS}"
    execute(workspace, f"UPDATE windows SET status = 'poor_fit', reason = 'odd' WHERE {old}")
    page = drawn(workspace.run(RESULTS, range(600, 700)))
    assert "of 700 windows usable" in page
    assert "1 window: poor fit" not in page
    log_change(workspace, 200)
    assert "1 window: poor fit" in drawn(workspace)


@pytest.mark.parametrize(("kept", "text"), [(500, "of 500 windows"), (0, "No window has data")])
def test_windows_that_are_removed_leave_the_report(workspace, kept, text):
    for table in RESULTS:
        gone = f"window_start_ns >= {START.value + kept * WINDOW_NS}"
        execute(workspace, f"DELETE FROM {table} WHERE {gone}")
    log_change(workspace, kept)
    page = drawn(workspace)
    assert text in page
    assert page == drawn_afresh(workspace)


@pytest.mark.parametrize("damage", [b"", b"[1]", b'{"inputs": 3', b"\xff\xfe"])
def test_damaged_memory_is_made_again(workspace, damage):
    before = drawn(workspace)
    for path in (workspace.report_dir / ".sections").glob("*.json"):
        path.write_bytes(damage)
    assert drawn(workspace) == before


def test_a_bin_weighs_its_windows_by_their_precision_also_after_it_is_widened():
    tally = Tally(Timeline(first_ns=0, last_ns=1, step_ns=1))
    tally.add(
        BinSums("a", "parameter", "kp", "", at, True, 1, weight, weight * value, 0, "")
        for at, weight, value in ((0, 1.0, 10.0), (1, 7.0, 18.0))
    )
    tally.reach(MOST_BINS)
    value, std_error = tally.estimates("a")["kp"]
    assert (value[0], std_error[0], len(value)) == (17.0, 0.5, MOST_BINS // 2 + 1)
    assert np.isnan(value[1:]).all()
