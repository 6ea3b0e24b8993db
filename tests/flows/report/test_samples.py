"""When the pictures of measurements are kept, and when they are drawn again."""

import pytest

from flows.report.samples import are_current
from flows.report.settings import Settings
from flows.report.tally import Tally, Timeline
from flows.warehouse.output.report_queries import Conclusions
from pcsindy_core.signals import Der

DRAWN = {"parameter": "droop_rad_s_per_pu", "value": 20.0, "std_error": 0.1, "law": "droop"}
DRAWN |= {"span_start_ns": 0, "span_end_ns": 100, "closed_at_ns": None}
SAMPLES = {"last_ns": 100, "ders": {"a": {"basis": {DRAWN["parameter"]: DRAWN}, "window": None}}}


@pytest.mark.parametrize(
    ("last_ns", "rows", "kept"),
    [
        (150, [DRAWN | {"value": 20.2, "span_end_ns": 150}], True),
        (151, [DRAWN], False),
        (110, [DRAWN | {"value": 21.0}], False),
        (110, [DRAWN | {"span_start_ns": 90}], False),
        (110, [DRAWN | {"law": "droop + restoration"}], False),
        (110, [DRAWN, DRAWN | {"parameter": "restoration_s"}], False),
    ],
    ids=["refined", "old", "moved", "changed", "another law", "another setting"],
)
def test_they_are_kept_while_they_are_young_and_show_the_present_settings(last_ns, rows, kept):
    settings = Settings(Der("a", "gfm", 60), Conclusions(rows))
    tally = Tally(Timeline(0, last_ns, 10))
    assert are_current(SAMPLES, [settings], tally, max_age_ns=50) is kept
