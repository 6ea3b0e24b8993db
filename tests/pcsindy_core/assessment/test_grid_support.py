"""Frequency-watt and volt-var, from a terminal's signals to verdicts."""

import json
from dataclasses import replace

import numpy as np
import pytest

from pcsindy_core.assessment.assessor import Assessor, assess
from pcsindy_core.assessment.records import Outcome
from pcsindy_core.reasons import Code
from pcsindy_core.results import Status
from pcsindy_core.signals import NS_PER_S
from pcsindy_core.simulation.grid_support import (
    Feeder,
    SupportingUnit,
    SupportSettings,
    record_unit,
)
from tests.benchmarks.grid_support import random_unit
from tests.support import outside_data
from tests.support.field_trials import try_unit
from tests.support.supporting_units import (
    TERMINAL,
    accused,
    assessed,
    equipment,
    evidence_of,
    present,
    verdicts_of,
    with_noise,
)

UNEQUAL = SupportSettings(0.02, 0.03, 3.0, 4.5, 3.0, 0.985, 1.012, 5.0, 9.0, 7.0)
BOTH_ON = {"frequency_watt": True, "volt_var": True}
DECLARED = replace(TERMINAL, nameplate=UNEQUAL.nameplate, functions=BOTH_ON)
EXCITED = Feeder(wander_s=15, voltage_mean_pu=1.0)
BATTERY = SupportingUnit(UNEQUAL, power_pu=(-0.5, -0.1))
PV = SupportingUnit(UNEQUAL, is_storage=False, power_pu=(0.6, 0.7))
UNDER = {"under_deadband_hz", "under_droop_percent"}


def record(unit, feeder=EXCITED, duration_s=720, seed=1, **options):
    return record_unit(unit, feeder, duration_s, rate_hz=10, seed=seed, **options)


def assert_true_to(assessor, truth):
    found = present(assessor)
    for name, value in truth.items():
        share = 0.1 if "response" in name else 0.001 if "knee" in name else 0.04
        assert found[name].value == pytest.approx(value, rel=share), name
        assert abs(found[name].value - value) < 4 * found[name].std_error, name


def only(truth, *words):
    return {name: value for name, value in truth.items() if any(word in name for word in words)}


@pytest.fixture(scope="module")
def battery():
    return record(BATTERY)


@pytest.fixture(scope="module")
def assessed_battery(battery):
    return assessed(battery, DECLARED)


def test_all_ten_settings_are_found_and_agree(assessed_battery):
    assert_true_to(assessed_battery, UNEQUAL.nameplate)
    assert {one.outcome for one in verdicts_of(assessed_battery).values()} == {Outcome.AGREES}


@pytest.mark.parametrize("name", UNEQUAL.nameplate)
def test_a_setting_that_is_a_fifth_off_differs_alone(assessed_battery, name):
    origin, truth = float("knee" in name), UNEQUAL.nameplate
    wrong = replace(DECLARED, nameplate=truth | {name: origin + (truth[name] - origin) / 0.8})
    assert accused(Assessor(wrong, 0.02, assessed_battery.state)) == {name}


def test_a_function_that_is_declared_disabled_and_acts_differs(assessed_battery):
    der = replace(TERMINAL, functions={"volt_var": False})
    assert accused(Assessor(der, 0.02, assessed_battery.state)) == {"volt_var"}


def test_a_pool_goes_on_from_its_stored_state(battery, assessed_battery):
    state = {}
    for evidence in evidence_of(DECLARED, battery):
        assessor = Assessor(DECLARED, 0.02, json.loads(json.dumps(state, allow_nan=False)))
        assessor.take(evidence)
        state = assessor.state
    assert assessor.present_settings() == assessed_battery.present_settings()


def test_the_plots_points_lie_on_its_curves(assessed_battery):
    for plot in assessed_battery.plots()["grid_support"].values():
        x, y = np.array(plot["points"]).T
        for lines in (plot["found"], plot["required"]):
            corners = np.array(sorted(corner for line in lines for corner in line))
            assert np.quantile(np.abs(y - np.interp(x, *corners.T)), 0.8) < 0.12 * np.abs(y).max()


def test_frequency_may_come_from_the_angle_at_50_hz():
    signals = record(BATTERY, replace(EXCITED, nominal_frequency_hz=50), 480)
    kept = {name: signals.channels[name] for name in ("voltage_angle", "active_power")}
    assessor = assessed(replace(signals, channels=kept), replace(TERMINAL, nominal_frequency_hz=50))
    assert_true_to(assessor, only(UNEQUAL.nameplate, "hz", "droop"))
    assert (
        "needs the channels voltage_magnitude"
        in assessor.present_settings().missing["over_var_slope"]
    )


def test_gaps_and_clean_data_do_no_harm():
    signals = record(BATTERY, duration_s=480, noise="none")
    lost = np.random.default_rng(0).random(signals.frame_count) < 0.02
    lost[1500:1800] = True
    channels = {name: np.where(lost, np.nan, x) for name, x in signals.channels.items()}
    assessor = assessed(replace(signals, channels=channels), DECLARED)
    assert_true_to(assessor, only(UNEQUAL.nameplate, "droop", "slope", "knee"))


def test_a_power_base_of_ten_times_the_rating_is_allowed_for(battery):
    channels = {n: x / 10 if "power" in n else x for n, x in battery.channels.items()}
    assessor = assessed(replace(battery, channels=channels), replace(TERMINAL, rating_pu=0.1))
    assert_true_to(assessor, {"over_droop_percent": 30.0, "under_var_slope": 0.5})


def test_pv_under_clouds_on_a_weak_feeder_answers_one_side_and_is_not_accused():
    weak = replace(EXCITED, resistance_pu=0.05, reactance_pu=0.12, voltage_mean_pu=0.975)
    assessor = assessed(record(PV, weak, 1440), DECLARED)
    assert_true_to(assessor, only(UNEQUAL.nameplate, "over_droop", "slope", "knee"))
    assert not UNDER & present(assessor).keys()
    assert not accused(assessor)


def test_the_calm_between_heavy_clouds_gives_the_curve():
    clouded = SupportingUnit(
        is_storage=False, power_pu=(0.6, 0.8), cloud_cover=0.5, cloud_depth=0.6
    )
    found = present(assessed(record(clouded, Feeder(frequency_rms_hz=0.03), 1800, seed=2)))
    assert found["over_droop_percent"].value == pytest.approx(5, rel=0.04)
    assert abs(found["over_deadband_hz"].value - 0.036) < 2.5 * found["over_deadband_hz"].std_error
    assert "under_deadband_hz" not in found


def test_one_brief_excursion_proves_no_change():
    unit, feeder, *_ = random_unit(3086)
    assessor = assessed(record_unit(unit, feeder, 3600, seed=3086))
    assert present(assessor).keys() >= UNDER
    assert not [one for one in assessor.assessments() if one.closed_at_ns]


@pytest.mark.parametrize("power_pu", [(0.0, 0.0), (0.12, 0.0), (1.3, 1.3)])
def test_night_dusk_and_the_power_limit_accuse_nobody(power_pu):
    assessor = assessed(record(replace(PV, power_pu=power_pu, cloud_cover=0.01)), DECLARED)
    assert not accused(assessor)
    if not any(power_pu):
        assert not present(assessor)
        assert verdicts_of(assessor)["over_droop_percent"].reason_code is Code.OFF


def test_a_quiet_grid_gives_no_rows_and_says_what_is_missing():
    quiet = replace(EXCITED, frequency_rms_hz=0.005, voltage_rms_pu=0.002)
    unit = replace(BATTERY, settings=SupportSettings())
    assessor = assessed(record(unit, quiet, 360), unit.der("unit"))
    verdicts = verdicts_of(assessor)
    assert {one.outcome for one in verdicts.values()} == {Outcome.NOT_EXERCISED}
    assert verdicts["under_droop_percent"].detail == "frequency never fell below 59.964 Hz"
    assert not present(assessor)


def test_functions_that_are_off_differ_even_at_a_fixed_power_factor():
    off = replace(UNEQUAL, frequency_watt=False, volt_var=False)
    signals = record(replace(PV, settings=off, cloud_cover=0.1))
    signals.channels["reactive_power"] += 0.2 * signals.channels["active_power"]
    assessor = assessed(signals, DECLARED)
    assert not present(assessor)
    assert accused(assessor) == only(UNEQUAL.nameplate, "over_", "under_v").keys()
    by_mode = Assessor(replace(TERMINAL, functions=BOTH_ON), 0.02, assessor.state)
    assert accused(by_mode) == BOTH_ON.keys()


def test_a_unit_at_its_limit_of_reactive_power_is_not_called_idle():
    high = replace(EXCITED, voltage_mean_pu=1.13, voltage_rms_pu=0.005)
    assert not accused(assessed(record(BATTERY, high, 360), DECLARED))


def test_a_change_closes_only_what_changed():
    later = replace(UNEQUAL, over_droop_percent=4.0, volt_var=False)
    assessor = assessed(record(replace(BATTERY, retunes=[(700, later)]), duration_s=1560), DECLARED)
    closed = {row.parameter: row for row in assessor.assessments() if row.closed_at_ns}
    assert closed.keys() == only(UNEQUAL.nameplate, "over_droop", "volt", "slope").keys()
    assert closed["over_droop_percent"].value == pytest.approx(3.0, rel=0.03)
    assert_true_to(assessor, only(later.nameplate, "hz", "droop"))
    assert present(assessor)["over_droop_percent"].span_start_ns >= 600 * NS_PER_S
    assert "over_var_slope" in assessor.present_settings().inactive


def test_rare_shallow_excursions_add_up_over_weeks():
    """No single one determines the droop."""
    unit, evidence = replace(BATTERY, settings=SupportSettings()), []
    grazing = Feeder(60, 0.004, -0.034, 0.001, wander_s=10)
    for day in range(21):
        feeder = grazing if day % 2 else replace(grazing, frequency_mean_hz=0)
        signals = replace(record(unit, feeder, 120, day), start_ns=day * 86_400 * NS_PER_S)
        evidence += evidence_of(TERMINAL, signals)
    assert "under_droop_percent" not in present(assess(TERMINAL, evidence[:2]))
    row = present(assess(TERMINAL, evidence))["under_droop_percent"]
    assert abs(row.value - 5) < 3 * row.std_error < 1.5
    assert row.span_end_ns - row.span_start_ns > 7 * 86_400 * NS_PER_S


@pytest.mark.parametrize(("seed", "step_hz"), [(0, 0.01), (7, 0.01), (21, 0.01), (2, 0.005)])
def test_a_rounded_frequency_that_grazes_a_knee_gives_no_wrong_droop(seed, step_hz):
    """One deep dip proves the function, and the other side is then seen only near its knee."""
    unit, evidence = replace(BATTERY, settings=SupportSettings(0.017, 0.017, 4, 4, 1)), []
    dip, grazing = (
        Feeder(60, 0.04, -0.08, 0.001, wander_s=15),
        Feeder(60, 0.014, 0, 0.001, wander_s=15),
    )
    for start_s, feeder, duration_s in ((0, dip, 240), (600, grazing, 1200)):
        signals = record(unit, feeder, duration_s, seed)
        channels = {name: one for name, one in signals.channels.items() if "angle" not in name}
        channels["frequency"] = np.round(channels["frequency"] / step_hz) * step_hz
        rounded = replace(signals, start_ns=start_s * NS_PER_S, channels=channels)
        evidence += evidence_of(TERMINAL, rounded)
    droops = only(present(assess(TERMINAL, evidence)), "droop_percent")
    assert "under_droop_percent" in droops
    for row in droops.values():
        assert abs(row.value - 4) < 3 * row.std_error, row.parameter


def test_rounded_power_that_mostly_rests_in_the_dead_band_gives_both_sides():
    settings = SupportSettings(0.017, 0.017, 4, 4, 1)
    unit = SupportingUnit(settings, power_pu=(-0.2, -0.2), dispatch_s=1e6, holds_power=False)
    signals = record(unit, Feeder(60, 0.018, 0, 0.001), 1800, noise="none")
    polled = {n: np.round(signals.channels[n][::10], 3) for n in ("frequency", "active_power")}
    found = present(assessed(replace(signals, rate_hz=1, channels=polled)))
    for name, true in only(settings.nameplate, "deadband", "droop").items():
        assert found[name].value == pytest.approx(true, rel=0.1), name


def test_windows_are_ok_while_the_unit_runs():
    signals = record(BATTERY, duration_s=240)
    for name in ("active_power", "reactive_power"):
        signals.channels[name][1200:] = np.random.default_rng(0).normal(0, 5e-4, 1200)
    assert try_unit(TERMINAL, signals).statuses == 12 * [Status.OK] + 12 * [Status.UNEXCITED]


def test_a_response_that_is_kept_into_the_next_excursion_is_no_narrower_band():
    found = present(assessed(record(SupportingUnit(dispatch_s=1e6), duration_s=1800)))
    for name in ("over_deadband_hz", "under_deadband_hz"):
        assert found[name].value == pytest.approx(0.036, rel=0.01)


def test_a_trend_that_an_excursion_stops_widens_the_band():
    rising = SupportingUnit(is_storage=False, power_pu=(0.2, 0.5), cloud_cover=0.01)
    band = present(assessed(record(rising, duration_s=1800)))["over_deadband_hz"]
    assert abs(band.value - 0.036) < 2.5 * band.std_error


@outside_data.needed
@pytest.mark.parametrize("seed", [2004, 2005, 2007])
def test_both_sides_of_opender_show_beside_its_dispatch(seed):
    battery = assessed(with_noise(equipment("opender_battery"), seed))
    assert_true_to(battery, SupportSettings().nameplate)
    assert present(battery)["frequency_response_s"].value == pytest.approx(5, rel=0.05)


@outside_data.needed
def test_an_outside_recording_of_pv():
    pv = assessed(with_noise(equipment("andes_pvd1"), 0))
    assert present(pv)["over_droop_percent"].value == pytest.approx(5, rel=0.05)
    assert present(pv)["over_deadband_hz"].value == pytest.approx(0.017, rel=0.08)
    assert not UNDER & present(pv).keys()
