"""However a fleet came to its register and its data, it ends as one clean run of them does.

PCSINDY_TEST_SEEDS=1-20 tries those orders too, each with more runs.
"""

import os

import pytest

from tests.support import runs
from tests.support.fleet_life import EDITS, Life, write_files

_FIRST, _, _LAST = os.environ.get("PCSINDY_TEST_SEEDS", "").partition("-")
SEEDS = [(seed, 6) for seed in range(int(_FIRST), int(_LAST or _FIRST) + 1)] if _FIRST else []


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    life = Life(folder, write_files(folder))
    life.edits.update(EDITS)
    with runs.shared_prefect(tmp_path_factory.mktemp("prefect")):
        life.run()
        yield life


def test_only_the_undeclared_retune_is_an_alert(clean):
    [alert] = clean.summary.new_alerts
    assert (alert["der"], alert["kind"]) == ("bess", "parameter_drift")
    [percents] = runs.sql(clean.workspace, "SELECT before_percent, after_percent FROM alerts")
    assert percents == pytest.approx((5, 5.5), rel=0.01)
    verdicts = "SELECT declared, outcome FROM verdicts WHERE der = 'pv'"
    assert runs.sql(clean.workspace, verdicts) == [(3, "agrees")] * 2
    closed = "SELECT DISTINCT strftime(closed_at, '%M:%S') FROM assessments WHERE der = 'pv'"
    assert set(runs.sql(clean.workspace, closed)) == {("06:00",), (None,)}


@pytest.mark.parametrize(("seed", "run_count"), [(0, 2), *SEEDS])
def test_any_order_ends_as_one_clean_run(clean, tmp_path, seed, run_count):
    life = Life(tmp_path, clean.files)
    life.live(seed, run_count)
    assert life.outcome() == pytest.approx(clean.outcome(), rel=1e-4), life.story
    assert set(life.announced.values()) == {1}
