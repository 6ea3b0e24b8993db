"""Baselines and alerts from made-up assessments, each of which is given by hand."""

import pytest

from pcsindy_core.assessment.records import (
    Assessment,
    Inactivity,
    Outcome,
    SettingVerdict,
    Standing,
)
from pcsindy_core.assessment.stretches import STRETCH_NS
from pcsindy_core.drift.alerts import Alert, Course, Interval, Kind
from pcsindy_core.drift.assessed import AssessedWatch
from pcsindy_core.drift.ledger import Ledger
from pcsindy_core.drift.memory import Memory

DROOP = "droop_rad_s_per_pu"


@pytest.fixture
def watch():
    return AssessedWatch(Ledger(Memory(), STRETCH_NS // 12), 0.02, 0.05)


def show(watch, first, end, inactive=None, **values):
    """The present assessments, from one segment to another."""
    rows = tuple(
        Assessment(name, first * STRETCH_NS, end * STRETCH_NS, value, 0.002 * value, "law")
        for name, value in values.items()
    )
    watch.review_changes([], Standing(rows, {}, inactive or {}), end * STRETCH_NS)
    return [(alert.message, alert.state) for alert in watch.ledger.alerts]


@pytest.mark.parametrize(
    ("name", "before", "after", "message"),
    [
        (DROOP, 0, 15, "stepped up, from 0 to 15"),
        (DROOP, 15, 0, "stepped down 100.0%, from 15 to 0"),
        ("over_deadband_hz", 0, 0.036, "stepped up, from 0 to 0.036"),
    ],
)
def test_a_change_from_or_to_zero_is_one_alert(watch, name, before, after, message):
    assert show(watch, 0, 5, **{name: before}) == show(watch, 0, 10, **{name: before}) == []
    assert watch.memory.baselines[name].pooled.value == before
    assert show(watch, 10, 15, **{name: after}) == [(f"{name} {message}", "open")]
    assert show(watch, 15, 20, **{name: before}) == [(f"{name} {message}", "ended")]


def test_a_side_that_stops_is_one_alert_until_it_acts_again(watch):
    curve = {"over_deadband_hz": 0.036, "over_droop_percent": 4}
    show(watch, 0, 5, **curve)
    for end, words in ((7, "no answer"), (9, "still none")):
        inactive = dict.fromkeys(curve, Inactivity(5 * STRETCH_NS, words))
        assert show(watch, 0, end, inactive, **curve) == [("over_deadband_hz: no answer", "open")]
    assert show(watch, 10, 12, **curve) == [("over_deadband_hz: no answer", "ended")]


@pytest.mark.parametrize(("first", "alerts"), [(5, 0), (6, 1)])
def test_a_step_where_an_earlier_estimators_statistics_end_is_no_change(watch, first, alerts):
    watch.memory.old_statistics_until_ns = 5 * STRETCH_NS
    show(watch, 0, first, **{DROOP: 50})
    assert len(show(watch, first, 9, **{DROOP: 15})) == alerts
    assert watch.memory.baselines[DROOP].origin == ("first_windows" if alerts else "reassessed")


@pytest.mark.parametrize(("first", "value", "state"), [(6, 22, "open"), (0, 20, "ended")])
def test_a_carried_alert_lasts_while_the_present_estimator_bears_it_out(watch, first, value, state):
    show(watch, 0, 5, **{DROOP: 20})
    values = Interval.of_value(20, 0), Interval.of_value(22, 0)
    times_ns = 5 * STRETCH_NS, 7 * STRETCH_NS
    alert = Alert(Kind.PARAMETER_DRIFT, DROOP, *times_ns, *values, course=Course.STEPPED)
    alert.is_carried, watch.memory.upgraded_ns = True, 8 * STRETCH_NS
    watch.ledger.open(alert)
    assert show(watch, first, 9, **{DROOP: value}) == [(alert.message, "open")]
    assert show(watch, first, 11, **{DROOP: value}) == [(alert.message, state)]


@pytest.mark.parametrize(
    ("outcome", "state"), [(Outcome.NOT_EXERCISED, "open"), (Outcome.NOT_VERIFIED, "ended")]
)
def test_a_carried_accusation_ends_if_no_such_data_can_prove_it(watch, outcome, state):
    values = Interval.of_value(20, 0), Interval.of_value(30, 0)
    watch.ledger.open(
        alert := Alert(Kind.NAMEPLATE_DEVIATION, DROOP, 0, 1, *values, is_carried=True)
    )
    watch.review_nameplate([SettingVerdict(DROOP, outcome, 20, None, None, None)], STRETCH_NS)
    assert alert.state == state
