"""The workspace as Great Expectations' users open it, and what it keeps."""

import re
from dataclasses import replace

import great_expectations as gx
import numpy as np
import pytest

from data_contracts.archive.measurements import Recording
from data_contracts.contracts.project import store_runs
from data_contracts.contracts.validation import validate
from pcsindy_core.signals import NS_PER_S, Der, Signals, WindowPlan

BESS = Der("bess", "gfm", 60)


def judged(windows, gaps=(), stuck=(), microgrid="north", der=BESS):
    """The suite's run on these windows of 10 s, of which some have a gap or a stuck sensor."""
    frequency = np.random.default_rng(0).normal(60, 1e-3, (8, 300))
    frequency[list(gaps), 100:136] = np.nan
    frequency[list(stuck), 100:250] = 60.001
    recording = Recording(Signals(0, 30.0, {"frequency": frequency.ravel()}), np.array([], int))
    plan = WindowPlan(np.arange(8) * 10 * NS_PER_S, 10, 3)
    own_ns = plan.starts_ns[windows]
    return validate(microgrid, [der], {der.name: recording}, plan, own_ns=own_ns).suite_run


def stored(root):
    """By run name: the rules that failed. Each result must have its page, and no other."""
    store = gx.get_context(mode="file", project_root_dir=root).validation_results_store
    results = {key.run_id.run_name: store.get(key) for key in store.list_keys()}
    pages = root.glob("data_docs/validations/**/*.html")
    assert sorted(page.parts[-3] for page in pages) == sorted(results)
    return {
        name: [one.expectation_config.meta["rule"] for one in result.results if not one.success]
        for name, result in results.items()
    }


def test_the_project_has_the_suite_and_a_failure_that_names_der_and_window(tmp_path):
    store_runs(tmp_path, [judged([0, 1, 2], gaps=[1, 5])])
    context = gx.get_context(mode="file", project_root_dir=tmp_path)
    [suite], [result] = context.suites.all(), context.validation_results_store.get_all()
    assert (suite.name, len(suite.expectations)) == ("built-in", 14)
    [gap] = result.get_failed_validation_results().results
    assert gap.result["unexpected_index_list"] == [
        {"der": "bess", "window_start": "1970-01-01T00:00:10Z", "longest_gap_fraction": 0.12}
    ]
    context.build_data_docs()
    [page] = tmp_path.glob("data_docs/validations/**/*.html")
    assert "1970-01-01T00:00:10Z" in page.read_text()

    store_runs(tmp_path, [judged([3])])
    assert context.suites.get("built-in").id == suite.id


def test_each_microgrid_keeps_its_latest_chunk_and_each_rule_s_latest_failure(tmp_path):
    faults = {"gaps": [1, 3], "stuck": [2]}
    store_runs(tmp_path, [judged([0]), judged([1], **faults), judged([0], microgrid="south")])
    store_runs(tmp_path, [judged([window], **faults) for window in (2, 3, 4, 5)])
    assert stored(tmp_path) == {
        "north_19700101T000020Z": ["frozen"],
        "north_19700101T000030Z": ["gap"],
        "north_19700101T000050Z": [],
        "south_19700101T000000Z": [],
    }


def test_a_result_goes_once_its_failures_are_judged_again(tmp_path):
    store_runs(tmp_path, [judged([0, 1, 2], stuck=[1, 2])])
    store_runs(tmp_path, [judged([1])])
    assert stored(tmp_path)["north_19700101T000000Z"] == ["frozen"]
    store_runs(tmp_path, [judged([2])])
    assert stored(tmp_path) == {"north_19700101T000020Z": []}


def test_pages_show_names_as_text_and_load_nothing(tmp_path):
    der = replace(BESS, name="<img src=x> $a {{ 6 * 7 }}")
    store_runs(tmp_path, [judged([0], gaps=[0], microgrid="../<script>profiling", der=der)])
    assert list(stored(tmp_path).values()) == [["gap"]]
    pages = "".join(page.read_text() for page in tmp_path.glob("data_docs/**/*.html"))
    assert "&lt;img src=x&gt; $a {{ 6 * 7 }}" in pages
    assert not re.search("<script|<img|<link|https?:", pages)


@pytest.mark.parametrize("left", ["", '{"success": fa'])
def test_files_that_a_killed_run_left_unfinished_are_replaced(tmp_path, left):
    store_runs(tmp_path, [judged([0], gaps=[0])])
    for file in tmp_path.glob("gx/**/*.json"):
        file.write_text(left)
    store_runs(tmp_path, [judged([1])])
    assert stored(tmp_path) == {"north_19700101T000010Z": []}


def test_the_pages_of_earlier_releases_are_set_aside(tmp_path):
    earlier = ["index.html", "validations.json", "validations/north-1.html"]
    (tmp_path / "data_docs" / "validations").mkdir(parents=True)
    for name in earlier:
        (tmp_path / "data_docs" / name).write_text(name)
    store_runs(tmp_path, [judged([0])])
    assert stored(tmp_path) == {"north_19700101T000000Z": []}
    assert [(tmp_path / "data_docs/earlier" / name).read_text() for name in earlier] == earlier
