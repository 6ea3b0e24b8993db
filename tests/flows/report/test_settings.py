"""What a DER's part of the report says of its settings."""

import json

import pytest

from flows.report.charts import step_chart
from flows.report.laws import laws_of
from flows.report.rendering import render
from flows.report.settings import Settings
from flows.warehouse.output.report_queries import Conclusions
from pcsindy_core.quantities import with_interval
from pcsindy_core.signals import Der

DROOP = "droop_rad_s_per_pu"
FORMING = Der("a", "gfm", 50, nameplate={DROOP: 12.566})
SUPPORTING = Der("b", "gfl", 60, measured_at="terminal", nameplate={"under_droop_percent": 5})


def assessment(parameter, value, std_error=0.01, start_ns=0, closed_at_ns=None):
    span = {"span_start_ns": start_ns, "span_end_ns": start_ns + 10, "closed_at_ns": closed_at_ns}
    return {"parameter": parameter, "value": value, "std_error": std_error, "law": "droop", **span}


def verdict(parameter, outcome, declared=None, detail=""):
    known = {"declared": declared, "since_ns": None, "detail": detail}
    return {"parameter": parameter, "outcome": outcome, **known}


def settings_of(der, assessments=(), verdicts=(), **present_settings):
    standings = [{part: json.dumps(value) for part, value in present_settings.items()}]
    return Settings(der, Conclusions(list(assessments), list(verdicts), standings))


def test_the_present_setting_is_the_last_assessment_in_percent_with_a_95_percent_margin():
    rows = [
        assessment(DROOP, 12.566, closed_at_ns=30),
        assessment("droop_percent", 4.0, closed_at_ns=30),
        assessment(DROOP, 15.708, 0.0314, start_ns=10),
        assessment("droop_percent", 5.0, start_ns=10),
    ]
    [row] = settings_of(FORMING, rows, [verdict(DROOP, "differs")]).rows
    assert (row.title, row.found, row.declared) == ("Droop", "5.000 ± 0.020 %", "4 %")
    assert (row.restated, row.since_ns) == ("15.708 ± 0.062 rad/s per pu", 10)


def test_a_value_that_has_been_replaced_is_not_shown_as_the_setting():
    settings = settings_of(FORMING, [assessment(DROOP, 12.566, closed_at_ns=30)])
    assert settings.rows == []
    assert list(laws_of(settings)) == []


@pytest.mark.parametrize(
    ("how", "assessed_from_s", "found", "outcome"),
    [
        ("crept", 400, "5.000 ± 0.032 %", "changed"),
        ("stepped", 0, "5.000 ± 0.032 %", "changed"),
        ("stepped", 299, "4.0000 ± 0.0062 %", "agrees"),
    ],
)
def test_an_alert_stands_in_for_an_assessment_that_lags_it(how, assessed_from_s, found, outcome):
    alert = {
        "kind": "parameter_drift",
        "state": "open",
        "parameter": DROOP,
        "onset_ns": 300 * 10**9,
    }
    alert |= {
        "course": how,
        "after": 15.708,
        "after_low": 15.608,
        "after_high": 15.808,
    }
    rows = [assessment(DROOP, 12.5664, start_ns=assessed_from_s * 10**9)]
    [row] = Settings(FORMING, Conclusions(rows, [verdict(DROOP, "agrees")], alerts=[alert])).rows
    assert (row.found, row.outcome) == (found, outcome)


def test_missing_settings_share_their_reason_and_other_keys_are_hints():
    missing = {
        "cutoff_rad_s": "too quiet",
        "inertia_s": "too quiet",
        "hint": "inertia_s is large; try `kind: machine`, or map power_setpoint",
    }
    settings = settings_of(FORMING, missing=missing)
    assert settings.undetermined() == {"Too quiet": ["Cut-off", "Inertia"]}
    assert settings.hints() == ["Inertia is large; try `kind: machine`, or map power_setpoint"]


def test_functions_that_do_not_act_and_labels_that_are_not_verified():
    verdicts = [
        verdict("under_droop_percent", "differs", 5),
        verdict("volt_var", "differs", 0, "it is declared disabled"),
        verdict("frequency_watt", "not_exercised", 1, "frequency never fell below 59.964 Hz"),
        verdict("ES_DELAY", "not_verified"),
        verdict("NP_V_DC", "not_verified"),
    ]
    inactive = {"under_droop_percent": [7, "power stayed flat"]}
    rows = settings_of(SUPPORTING, [], verdicts, inactive=inactive).rows
    assert [(row.title, row.found, row.declared, row.detail) for row in rows] == [
        ("Under-frequency droop", "does not act", "5 %", "Power stayed flat"),
        ("Frequency-watt", "", "enabled", "Frequency never fell below 59.964 Hz"),
        ("Volt-var", "acts", "disabled", "It is declared disabled"),
        ("Other labels of its file", "", "", "ES_DELAY, NP_V_DC"),
    ]


def test_a_law_of_grid_support_has_only_the_sides_that_were_found():
    found = {"over_deadband_hz": 0.05, "over_droop_percent": 4, "frequency_response_s": 4.605}
    [law] = laws_of(settings_of(SUPPORTING, [assessment(*pair) for pair in found.items()]))
    assert law.words.startswith("Frequency-watt: above 60.050 Hz it lowers its power.")
    assert law.equation == "ΔP = (− 0.417·max(f − 60.050, 0)) / (1 + 2.00·s)"


def test_a_step_band_is_written_as_a_line_through_nominal():
    found = [assessment("over_deadband_hz", 0.01), assessment("over_droop_percent", 0.4)]
    plots = {"grid_support": {"frequency_watt": {"points": [[60, 0]], "is_stepped": True}}}
    [law] = laws_of(settings_of(SUPPORTING, found, pictures=plots))
    assert law.equation == "ΔP = − 4.17·(f − 60)·[f > 60.010]"


def test_a_setting_that_no_data_can_show_keeps_its_own_row():
    verdicts = [verdict(DROOP, "not_verified", 12.566, "a row a minute is too slow")]
    [row] = settings_of(FORMING, verdicts=verdicts).rows
    assert (row.title, row.declared, row.outcome) == ("Droop", "4 %", "not_verified")
    assert row.detail == "A row a minute is too slow"


def test_a_droop_of_zero_is_called_isochronous():
    [row] = settings_of(FORMING, [assessment(DROOP, 0.0, 0.0)]).rows
    assert (row.found, row.restated) == ("0 %", "isochronous")


def test_without_a_law_the_dynamics_are_unknown_and_the_response_is_drawn():
    response = {"time_s": [0.1, 1, 10, 100], "share": [None, -0.2, 0.8, 1], "std_error": [0.1] * 4}
    row = assessment(DROOP, 12.566) | {"law": "measured response"}
    settings = settings_of(FORMING, [row], pictures={"frequency": {"step_response": response}})
    [law] = laws_of(settings)
    assert law.words.startswith("Its dynamics are unknown")
    assert law.equation == "Once settled, Δf = −2.00 Hz·ΔP"
    chart = step_chart(*settings.step_response())
    assert [text for _, text in chart.x.ticks] == ["1 s", "3 s", "10 s", "30 s", "100 s"]
    assert chart.y.low < -20 < 100 < chart.y.high


@pytest.mark.parametrize(
    ("der", "parameter", "message", "headline"),
    [
        (FORMING, DROOP, f"{DROOP} stepped up 5%", "Droop stepped up 5%"),
        (SUPPORTING, "kp", "kp crept up", "PLL proportional gain crept up"),
        (FORMING, "rocof", "rocof noise, as v_q", "ROCOF noise, as q-axis voltage"),
    ],
)
def test_an_alert_has_titles_for_keys(der, parameter, message, headline):
    assert settings_of(der).headline({"parameter": parameter, "message": message}) == headline


@pytest.mark.parametrize(
    ("value", "margin", "text"),
    [(3200.34, 6.44, "3,200.3 ± 6.4"), (1.5, 0.0997, "1.50 ± 0.10"), (-12.0, 0.0, "−12")],
)
def test_a_value_has_the_digits_that_its_margin_allows(value, margin, text):
    assert with_interval(value, margin / 1.96) == text


def test_a_message_stays_text_also_between_backticks():
    alert = dict.fromkeys(("parameter", "before", "after"))
    alert |= {
        "course": "stopped",
        "kind": "",
        "message": "<b> `<i>`",
        "onset_ns": 0,
        "detected_at_ns": 0,
    }
    alert |= {"alert_id": "a", "handled_by": None}
    html = render("alert.html", alert=alert, view=None, files={"count": 0, "urls": []}, figure=None)
    assert "&lt;b&gt; <code>&lt;i&gt;</code>" in html
