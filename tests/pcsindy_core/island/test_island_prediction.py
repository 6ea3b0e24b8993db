"""Predictions from known laws, against closed forms and a separate integration."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from pcsindy_core.errors import UsageError
from pcsindy_core.estimators.dynamics.settings import GOVERNOR_VARIANCES
from pcsindy_core.island import what_if
from pcsindy_core.island.assessed import Findings
from pcsindy_core.island.laws import drive
from pcsindy_core.island.prediction import Withheld, predict
from pcsindy_core.results import Mode
from tests.support.known_laws import (
    BATTERY,
    HYDRO,
    TURBINE,
    battery,
    findings,
    follower,
    forming,
    island,
    steady_findings,
    turbine,
)


def integrated_hz(step_mw, battery_mw=math.inf, band_hz=0.0):
    """A turbine of 2 MVA beside a battery of 1 MVA, from their differential equations."""

    def rates(_, state):
        speed, valve, fuel = state
        felt = speed - np.clip(speed, -band_hz / 60, band_hz / 60)
        given_mw = 2 * fuel + np.clip(-25 * speed, -battery_mw, battery_mw)
        return [(given_mw - step_mw) / 16, (-20 * felt - valve) / 0.4, (valve - fuel) / 0.1]

    times_s = np.arange(0, 20, 0.01)
    return (
        60 + 60 * solve_ivp(rates, (0, 20), [0, 0, 0], t_eval=times_s, rtol=1e-7, atol=1e-10).y[0]
    )


def shares(forecast):
    return {one.der: one.share for one in forecast.shares}


@pytest.mark.parametrize(
    ("step_mw", "battery_mw", "band_hz"),
    [(0.3, 1.0, 0.0), (-0.3, 1.0, 0.0), (0.3, 0.05, 0.0), (0.3, 1.0, 0.1), (-0.2, 0.1, 0.036)],
)
def test_it_follows_the_equations_through_limits_and_dead_bands(step_mw, battery_mw, band_hz):
    site = what_if.with_headroom(island(turbine(base_mva=2), battery()), {"battery": battery_mw})
    site = what_if.with_settings(site, {"turbine": {"deadband_hz": band_hz}})
    forecast, true_hz = predict(site, step_mw), integrated_hz(step_mw, battery_mw, band_hz)
    place = np.abs(true_hz - 60).argmax()
    assert forecast.extreme_hz.value - 60 == pytest.approx(true_hz[place] - 60, rel=0.005)
    assert forecast.extreme_s == pytest.approx(place / 100, abs=0.05)
    assert forecast.settled_hz.value - 60 == pytest.approx(true_hz[-1] - 60, rel=0.002)
    assert forecast.rocof.value == pytest.approx((true_hz[50] - 60) / 0.5, rel=0.005)
    assert sum(shares(forecast).values()) == pytest.approx(1)
    assert [one.at_limit for one in forecast.shares] == [False, battery_mw < 1]


def test_a_trip_takes_the_unit_and_its_power_away():
    site = island(turbine("a", 2), turbine("b", 0.6), battery(), frequency_hz=59.9)
    forecast = predict(site, trip="b")
    assert forecast.step_mw == pytest.approx(0.3)
    assert forecast.extreme_hz.value == pytest.approx(integrated_hz(0.3).min() - 0.1, abs=0.002)
    assert shares(forecast) == pytest.approx({"a": 40 / 65, "battery": 25 / 65})


def test_a_converter_alone_goes_straight_to_its_droop():
    forecast = predict(island(battery(two_h=5)), 0.25)
    assert forecast.extreme_hz.value == pytest.approx(59.4) == forecast.settled_hz.value
    assert forecast.extreme_s is None
    assert forecast.rocof.value == pytest.approx(-0.6 * (1 - math.exp(-2.5)) / 0.5, rel=0.005)


def test_an_integrator_brings_the_frequency_back_and_takes_the_whole_step():
    restoring = forming("genset", 1, findings(TURBINE | {"1/(m·T)": 2}, restoration_s=10))
    forecast = predict(island(restoring, battery()), 0.2)
    assert forecast.settled_hz.value == pytest.approx(60, abs=1e-5)
    assert forecast.extreme_hz.value < 59.75
    assert shares(forecast) == pytest.approx({"genset": 1, "battery": 0}, abs=1e-5)


def test_frequency_watt_counts_only_on_the_side_that_was_identified():
    site = island(battery(), follower(over_droop_percent=4, over_deadband_hz=0.12))
    assert predict(site, -0.25).settled_hz.value == pytest.approx(60 + (0.6 + 0.12) / 2)
    dip = predict(site, 0.25)
    assert dip.settled_hz.value == pytest.approx(59.4)
    assert any("pv" in text for text in dip.caveats)


def test_the_intervals_grow_with_the_errors_of_the_laws():
    def half_widths(forecast):
        return [(x.high - x.low) / 2 for x in (forecast.extreme_hz, forecast.settled_hz)]

    sure, vague = (predict(island(turbine(error_share=share)), 0.1) for share in (0, 0.08))
    heavier = predict(
        what_if.with_settings(island(turbine()), {"turbine": {"inertia_s": 4.32}}), 0.1
    )
    by_inertia_hz = heavier.extreme_hz.value - sure.extreme_hz.value
    added = np.sqrt(np.square(half_widths(vague)) - np.square(half_widths(sure)))
    # The fit's own covariance is widened. The inertia's effect is not quite linear.
    assert added == pytest.approx(
        [1.96 * GOVERNOR_VARIANCES**0.5 * by_inertia_hz, 1.96 * 0.08 * 0.3], rel=0.08
    )
    assert predict(island(turbine(error_share=1.5)), 0.1).reason_code is Withheld.TOO_UNCERTAIN


UNKNOWN = forming("new", 1.0, Findings({}, {}, {}))
NERVOUS = forming("nervous", 1, findings(HYDRO | {"c": 5, "b/T": -40}))


@pytest.mark.parametrize(
    ("site", "code"),
    [
        (replace(island(turbine()), time_ns=None), "no_data"),
        (island(turbine(), UNKNOWN), "not_proven"),
        (island(battery(), forming("polled", 1, steady_findings(4))), "not_proven"),
        (island(turbine(), forming("polled", 1, steady_findings(4, 4), BATTERY)), "not_proven"),
        (island(turbine(), replace(follower(), unproven_sides=(-1,))), "not_proven"),
        (island(turbine(), replace(battery(), mode=None)), "not_measured"),
        (replace(island(turbine()), unmeasured="its steps are shared"), "not_measured"),
        (island(turbine(), replace(battery(), base_mva=None)), "no_base"),
        (island(follower()), "no_forming_unit"),
        (island(turbine(base_mva=0.3)), "no_headroom"),
        (island(NERVOUS), "unstable"),
        (island(forming("weak", 1, findings({"stiffness": 1.0}), BATTERY, 0)), "too_far"),
    ],
)
def test_it_is_withheld_with_a_code_and_no_number(site, code):
    forecast = predict(site, 0.2)
    assert forecast.reason_code == code and forecast.reason
    assert (forecast.extreme_hz, forecast.settled_hz, forecast.rocof) == (None,) * 3
    assert forecast.reason_code.is_collapse == (code in ("no_headroom", "unstable", "too_far"))


def test_a_law_from_before_a_retune_is_not_used():
    assert not turbine(droop_percent=4).is_proven


def test_an_unknown_unit_does_not_matter_if_it_is_tiny_off_or_the_one_that_trips():
    alone_hz = predict(island(turbine(base_mva=2)), 0.5).extreme_hz
    for other in (replace(UNKNOWN, base_mva=0.03), replace(UNKNOWN, mode=Mode.OFF)):
        assert predict(island(turbine(base_mva=2), other), 0.5).extreme_hz == alone_hz
    assert predict(island(turbine(base_mva=2), UNKNOWN), trip="new").extreme_hz == alone_hz
    assert predict(island(turbine(), follower()), trip="turbine").reason_code.is_collapse


def test_a_unit_that_stops_leaves_its_power_to_the_others():
    stopped = replace(turbine("spare"), mode=Mode.OFF, power_pu=0.0, limits_pu=(0, 1))
    site = what_if.with_units(island(turbine(), battery(), stopped), ["spare"], ["turbine"])
    forecast = predict(site, 0.1)
    assert [(one.der, one.before_mw, one.headroom_mw) for one in forecast.shares] == [
        ("battery", 0.25, 0.75),
        ("spare", 0.25, 0.75),
    ]


def test_another_droop_scales_a_turbine_but_moves_only_the_slow_part_of_a_hydro_unit():
    def dips_hz(unit):
        sites = island(unit), what_if.with_settings(island(unit), {unit.name: {"droop_percent": 2}})
        forecasts = [predict(site, 0.05) for site in sites]
        assert forecasts[1].settled_hz.value == pytest.approx(60 - 0.05 * 0.02 * 60)
        return [60 - forecast.extreme_hz.value for forecast in forecasts]

    retuned = forming("turbine", 1, findings(TURBINE | {"stiffness": 50, "1/R": 50}))
    assert dips_hz(turbine())[1] == pytest.approx(dips_hz(retuned)[0])
    before_hz, after_hz = dips_hz(forming("hydro", 1, findings(HYDRO)))
    assert after_hz == pytest.approx(before_hz, rel=0.02)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda site: predict(site), "either"),
        (lambda site: predict(site, math.nan), "other than 0"),
        (lambda site: predict(site, trip="battery"), "gives no power"),
        (lambda site: what_if.with_units(site, ["battery"], ["battery"]), "both"),
        (lambda site: what_if.with_headroom(site, {"battery": -1}), "0 or more"),
        (lambda site: what_if.with_settings(site, {"battery": {"droop_percent": 0}}), "0.1 to"),
        (lambda site: what_if.with_settings(site, {"turbine": {"inertia_s": 0}}), "machine"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(UsageError, match=message):
        mistake(island(turbine(), battery()))


def test_a_ramp_of_frequency_draws_on_the_inertia_and_the_governor():
    time_s = np.arange(0, 20, 1 / 30)
    frequency_hz = 59.95 - 0.06 * (time_s - 5).clip(0)
    frequency_hz[200:205] = np.nan
    played = drive(turbine().law, frequency_hz, 30)
    assert played[:90] == pytest.approx(0, abs=1e-6)
    # 2H·0.001 pu/s, and 20·0.001 pu/s for 10 s less the lags' 0.5 s.
    assert played[15 * 30] == pytest.approx(0.008 + 0.02 * 9.5, rel=1e-3)
    assert drive(turbine().law, frequency_hz, 30, (-1, 0.1))[15 * 30] == pytest.approx(0.108)


@pytest.mark.parametrize(("is_stepped", "beyond_pu"), [(False, 0.06 / 2.4), (True, 0.1 / 2.4)])
def test_playback_keeps_to_a_dead_band(is_stepped, beyond_pu):
    law = forming("unit", 1, steady_findings(4, band_hz=0.04, is_stepped=is_stepped)).law
    played = drive(law, np.repeat([60, 59.97, 59.9, 60.1], 20), 1)
    assert played[[30, 50, 70]] == pytest.approx([0, beyond_pu, -beyond_pu], abs=1e-6)
