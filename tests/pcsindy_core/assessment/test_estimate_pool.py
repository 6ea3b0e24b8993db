"""Pooling, changes and their alerts, on made-up evidence whose truth is known exactly."""

import json

import numpy as np
import pytest

from pcsindy_core.assessment.assessor import Assessor
from pcsindy_core.assessment.estimate_pool import Piece, payload_of
from pcsindy_core.assessment.records import SegmentRow
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.drift.monitor import Decision, DriftRules, Monitor
from pcsindy_core.signals import NS_PER_S, Der

DROOP = "droop_rad_s_per_pu"


def levels(*pairs):
    """(value, segments) pairs as one series."""
    return np.concatenate([np.full(count, float(value)) for value, count in pairs])


def evidence_of(droops, random=0.003, lasting=0.005, seed=0, also=lambda place: {}):
    """Of a droop that is 20 times `droops`; NaN stands for a segment that gives nothing."""
    values = 20 * droops * np.exp(np.random.default_rng(seed).normal(0, random, len(droops)))
    for place, value in enumerate(values):
        start_ns = place * SEGMENT_NS
        estimates = {DROOP: (value, random * value, lasting * value)} | also(place)
        pieces = (
            [] if np.isnan(value) else [Piece(start_ns, start_ns + SEGMENT_NS, "droop", estimates)]
        )
        yield SegmentRow("frequency", start_ns, payload_of(pieces))


def weighed(evidence, nameplate=None, monitor=None):
    der = Der("unit", "gfm", 60, nameplate={} if nameplate is None else {DROOP: nameplate})
    monitor = monitor or Monitor(der, DriftRules(10 * NS_PER_S))
    for one in evidence:
        monitor.weigh(one)
    return monitor


def rows_of(monitor, name=DROOP):
    return [row for row in monitor.assessor.assessments() if row.parameter == name]


def spans(monitor):
    return [(r.span_start_ns // SEGMENT_NS, r.span_end_ns // SEGMENT_NS) for r in rows_of(monitor)]


def story(monitor):
    return [(alert.kind, alert.onset_ns // SEGMENT_NS, alert.state) for alert in monitor.alerts]


def test_pooling_removes_the_random_error_and_not_the_lasting_one():
    monitor = weighed(evidence_of(levels((1, 100), (np.nan, 50), (1, 150)), random=0.02), 20)
    [row] = rows_of(monitor)
    assert spans(monitor) == [(0, 300)]
    assert row.value == pytest.approx(20, rel=0.004)
    assert row.std_error / 20 == pytest.approx(np.hypot(0.02 / 250**0.5, 0.005), rel=0.05)
    assert rows_of(monitor, "droop_percent")[0].value == pytest.approx(row.value / (1.2 * np.pi))
    assert not monitor.alerts
    assert len(json.dumps(monitor.memory.pools)) < 8000


@pytest.mark.parametrize("before", [1, 4, 80])
@pytest.mark.parametrize("lasting", [0.001, 0.02])
def test_a_change_closes_the_assessment_and_raises_one_alert(before, lasting):
    monitor = weighed(evidence_of(levels((1, before), (1.1, 40)), lasting=lasting), 20)
    assert spans(monitor) == [(0, before), (before, before + 40)]
    assert story(monitor) == [("parameter_drift", before, "open")]
    assert monitor.alerts[0].after.value == pytest.approx(22, rel=0.003)
    assert monitor.baselines[0].level.value == pytest.approx(np.log(20), abs=0.006)


def test_one_wild_segment_is_shown_only_until_the_next():
    evidence = list(evidence_of(levels((1, 6), (1.3, 1), (1, 5))))
    monitor = weighed(evidence[:7], 20)
    assert spans(monitor) == [(0, 6), (6, 7)]
    weighed(evidence[7:], monitor=monitor)
    assert spans(monitor) == [(0, 12)]
    assert rows_of(monitor)[0].value == pytest.approx(20, rel=0.003)
    assert not monitor.alerts


def test_the_present_assessment_follows_a_creep():
    monitor = weighed(evidence_of(np.concatenate([np.ones(5), np.linspace(1, 1.08, 12)])))
    present = rows_of(monitor)[-1]
    assert present.value == pytest.approx(21.6, rel=0.02)
    assert abs(present.value - 21.6) < 2.5 * present.std_error
    assert monitor.alerts[-1].state == "open"


def test_a_setting_that_few_segments_show_has_no_row():
    def restoration(places):
        return lambda place: {"restoration_s": (8, 0.1, 0.1)} if place in places else {}

    steady = levels((1, 20))
    assert not rows_of(weighed(evidence_of(steady, also=restoration({3, 19}))), "restoration_s")
    [row] = rows_of(weighed(evidence_of(steady, also=restoration(range(8)))), "restoration_s")
    assert row.span_end_ns == 8 * SEGMENT_NS


def test_an_assessor_goes_on_from_its_saved_state():
    evidence = list(evidence_of(levels((1, 45), (1.06, 10))))
    whole, first = weighed(evidence).assessor, weighed(evidence[:44]).assessor
    resumed = Assessor(first.der, 0.02, json.loads(json.dumps(first.state)))
    for one in evidence[44:]:
        resumed.take(one)
    assert resumed.assessments() == whole.assessments()


def test_an_alert_ends_when_the_setting_returns():
    monitor = weighed(evidence_of(levels((1, 5), (1.06, 5), (1, 5))))
    assert story(monitor) == [("parameter_drift", 5, "ended")]


def test_a_wrong_nameplate_is_told_once_and_ends_with_the_correction():
    monitor = weighed(evidence_of(levels((1, 5))), 25)
    assert story(monitor) == [("nameplate_deviation", 0, "open")]
    monitor = weighed(evidence_of(levels((1, 5), (1.25, 5))), 25)
    assert story(monitor) == [("nameplate_deviation", 0, "ended"), ("parameter_drift", 5, "open")]


@pytest.mark.parametrize("origin", ["accepted", "pinned"])
def test_a_decision_makes_the_assessed_level_the_baseline(origin):
    evidence = list(evidence_of(levels((1, 5), (1.1, 15))))
    monitor = weighed(evidence[:10], 20)
    decision = Decision(10 * SEGMENT_NS, None, monitor.der.nameplate)
    monitor.accept(decision) if origin == "accepted" else monitor.pin(decision, [])
    weighed(evidence[10:], monitor=monitor)
    assert story(monitor) == [("parameter_drift", 5, "accepted")]
    baseline = monitor.memory.baselines[DROOP]
    assert (baseline.origin, np.exp(baseline.level.value)) == (origin, pytest.approx(22, rel=0.005))
