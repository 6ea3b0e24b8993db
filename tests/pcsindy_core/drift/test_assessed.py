"""Baselines and alerts from made-up assessments, each of which is given by hand."""

import pytest

from pcsindy_core.assessment.records import (
    Assessment,
    Inactivity,
    Outcome,
    PresentSettings,
    SettingVerdict,
)
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.drift.alert_log import AlertLog
from pcsindy_core.drift.alerts import Alert, Course, Interval, Kind
from pcsindy_core.drift.assessed import AssessedDetector
from pcsindy_core.drift.memory import Memory

DROOP = "droop_rad_s_per_pu"


@pytest.fixture
def detector():
    return AssessedDetector(AlertLog(Memory(), SEGMENT_NS // 12), 0.02, lambda _: 0.05)


def show(detector, first, end, inactive=None, **values):
    """The present assessments, from one segment to another."""
    rows = tuple(
        Assessment(name, first * SEGMENT_NS, end * SEGMENT_NS, value, 0.002 * value, "law")
        for name, value in values.items()
    )
    detector.review_changes([], PresentSettings(rows, {}, inactive or {}), end * SEGMENT_NS)
    return [(alert.message, alert.state) for alert in detector.alert_log.alerts]


@pytest.mark.parametrize(
    ("name", "before", "after", "message"),
    [
        (DROOP, 0, 15, "stepped up, from 0 to 15"),
        (DROOP, 15, 0, "stepped down 100.0%, from 15 to 0"),
        ("over_deadband_hz", 0, 0.036, "stepped up, from 0 to 0.036"),
    ],
)
def test_a_change_from_or_to_zero_is_one_alert(detector, name, before, after, message):
    assert show(detector, 0, 5, **{name: before}) == show(detector, 0, 10, **{name: before}) == []
    assert detector.memory.baselines[name].pooled.value == before
    assert show(detector, 10, 15, **{name: after}) == [(f"{name} {message}", "open")]
    assert show(detector, 15, 20, **{name: before}) == [(f"{name} {message}", "ended")]


def test_a_side_that_stops_is_one_alert_until_it_acts_again(detector):
    curve = {"over_deadband_hz": 0.036, "over_droop_percent": 4}
    show(detector, 0, 5, **curve)
    for end, words in ((7, "no answer"), (9, "still none")):
        inactive = dict.fromkeys(curve, Inactivity(5 * SEGMENT_NS, words))
        assert show(detector, 0, end, inactive, **curve) == [
            ("over_deadband_hz: no answer", "open")
        ]
    assert show(detector, 10, 12, **curve) == [("over_deadband_hz: no answer", "ended")]


@pytest.mark.parametrize(("first", "alerts"), [(5, 0), (6, 1)])
def test_a_step_where_an_earlier_estimators_statistics_end_is_no_change(detector, first, alerts):
    detector.memory.old_statistics_until_ns = 5 * SEGMENT_NS
    show(detector, 0, first, **{DROOP: 50})
    assert len(show(detector, first, 9, **{DROOP: 15})) == alerts
    assert detector.memory.baselines[DROOP].origin == ("first_windows" if alerts else "reassessed")


@pytest.mark.parametrize(("first", "value", "state"), [(6, 22, "open"), (0, 20, "ended")])
def test_a_carried_alert_lasts_while_the_present_estimator_bears_it_out(
    detector, first, value, state
):
    show(detector, 0, 5, **{DROOP: 20})
    values = Interval.of_value(20, 0), Interval.of_value(22, 0)
    times_ns = 5 * SEGMENT_NS, 7 * SEGMENT_NS
    alert = Alert(Kind.PARAMETER_DRIFT, DROOP, *times_ns, *values, course=Course.STEPPED)
    alert.is_carried, detector.memory.upgraded_ns = True, 8 * SEGMENT_NS
    detector.alert_log.open(alert)
    assert show(detector, first, 9, **{DROOP: value}) == [(alert.message, "open")]
    assert show(detector, first, 11, **{DROOP: value}) == [(alert.message, state)]


@pytest.mark.parametrize(
    ("outcome", "state"), [(Outcome.NOT_EXERCISED, "open"), (Outcome.NOT_VERIFIED, "ended")]
)
def test_a_carried_accusation_ends_if_no_such_data_can_prove_it(detector, outcome, state):
    values = Interval.of_value(20, 0), Interval.of_value(30, 0)
    detector.alert_log.open(
        alert := Alert(Kind.NAMEPLATE_DEVIATION, DROOP, 0, 1, *values, is_carried=True)
    )
    detector.review_nameplate([SettingVerdict(DROOP, outcome, 20, None, None, None)], SEGMENT_NS)
    assert alert.state == state
