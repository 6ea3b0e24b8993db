"""Units whose archive is slow, rounded, held or compressed. No setting is wrong."""

import numpy as np
import pytest

from tests.support import outside_data
from tests.support.field_trials import DROOP, is_confidently_wrong, try_unit
from tests.support.retuned_plants import archived

pytestmark = outside_data.needed
SETTINGS = ("droop_percent", "deadband_hz", "restoration_s", "frequency_response_s")


def tried(*recording):
    der, signals, true = archived(*recording)
    nameplate = {name: true[name] for name in ("droop_percent", "restoration_s") if true.get(name)}
    trial = try_unit(der, signals, nameplate)
    for row in (row for row in trial.assessments if row.parameter in SETTINGS):
        if (value := true.get(row.parameter, 0)) is not None:
            assert not is_confidently_wrong(row.value, row.std_error, value), row
    assert not trial.alerts
    return trial


@pytest.mark.parametrize(
    "recording",
    [
        ("overloaded", {"seed": 253, "p_max": 0.851}, "quantised", 0.01, 0.001),
        ("overloaded", {"seed": 345, "p_max": 0.854}, "scada", 4),
        # These reach it for two or three seconds at a time, while the limit's loop still rings.
        ("overloaded", {"seed": 80191, "p_max": 0.936}, "sample_held", 0.5),
        ("overloaded", {"seed": 80585, "p_max": 0.941}, "swinging_door", 0.005, 0.002),
    ],
)
def test_a_limit_is_seen_and_leaves_the_droop_alone(recording):
    trial = tried(*recording)
    assert "at_limit" in set(trial.results.windows["mode"])
    assert trial.present["droop_percent"].value == pytest.approx(3, rel=0.02)


@pytest.mark.parametrize(
    "recording",
    [
        ("mode_switch", {"seed": 170}, "swinging_door", 0.002, 0.002),
        ("mode_switch", {"seed": 321, "follow_droop": 5}, "quantised", 0.001, 0.002),
        ("mode_switch", {"seed": 783}, "scada", 1),
        ("mode_switch", {"seed": 1845}, "sample_held", 0.5),
        ("mode_switch", {"seed": 308, "follow_droop": 5}, "quantised", 0.01, 0.001),
    ],
)
def test_following_the_grid_is_no_dead_band(recording):
    present = tried(*recording).present
    assert "deadband_hz" not in present
    assert present["droop_percent"].value == pytest.approx(3, rel=0.02)


def test_a_forming_battery_keeps_its_dead_band_in_a_slow_log():
    present = tried("deadband_battery", {"seed": 1}, "scada", 1).present
    assert present["deadband_hz"].value == pytest.approx(0.017, rel=0.1)


def test_rounded_power_is_no_dead_band():
    settings = {"seed": 220, "governor": "gast", "where": "grid", "droop": 3.624, "inertia_s": 4.01}
    present = tried("genset", settings, "quantised", 0.001, 0.005).present
    assert present["droop_percent"].value == pytest.approx(3.624, rel=0.05)


def test_rounding_is_no_worse_sensor_but_noise_above_it_is():
    der, signals, _ = archived("battery", {"seed": 1345}, "quantised", 0.001, 0.005)
    assert not try_unit(der, signals).alerts
    later = signals.channels["active_power"][signals.frame_count // 2 :]
    later += 0.005 * np.random.default_rng(0).normal(0, 2, len(later)).round()
    assert try_unit(der, signals).alerts == [("sensor_degraded", "active_power")]


def test_one_line_through_both_sides_of_a_rounded_band_accuses_neither():
    der, signals, true = archived("fcr_battery", {"seed": 362}, "quantised", 0.01, 0.002)
    assert not try_unit(der, signals, true).alerts


def test_compression_that_shrinks_the_quick_changes_leaves_the_droop_right():
    present = tried("mode_switch", {"seed": 1786}, "swinging_door", 0.002, 0.005).present
    assert present["droop_percent"].value == pytest.approx(3, rel=0.03)


def test_a_knee_at_the_edge_of_compressed_data_is_not_given():
    solar = {"seed": 1816, "mode": "volt_watt"}
    present = tried("solar", solar, "swinging_door", 0.005, 0.002).present
    assert "over_voltage_knee_pu" not in present
    assert present["over_var_slope"].value == pytest.approx(7.33, rel=0.05)


def test_a_held_power_is_no_slower_response():
    present = tried("responsive_battery", {"seed": 1}, "sample_held", 0.5).present
    assert present["frequency_response_s"].value == pytest.approx(1, rel=0.12)


@pytest.mark.parametrize("archive", [("sample_held", 0.5), ("swinging_door", 0.005, 0.005)])
def test_a_set_that_is_off_is_seen(archive):
    modes = tried("start_stop", {"seed": 1185}, *archive).results.windows["mode"].tolist()
    assert set(modes[66:118]) == {"off"}


@pytest.mark.parametrize(
    ("settings", "archive"),
    [
        ({"seed": 2, "period_s": 2}, ("scada", 1)),
        ({"seed": 591, "period_s": 1, "restoration_s": 39.688}, ("scada", 0.5)),
        ({"seed": 2, "period_s": 1, "proportional": 0}, ("quantised", 0.001, 0.005)),
        (
            {"seed": 92723, "period_s": 2, "restoration_s": 38.126, "proportional": 0},
            ("sample_held", 0.2),
        ),
        ({"seed": 4, "period_s": 4, "kind": "machine", "mode": "follow"}, ()),
    ],
)
def test_a_loop_around_the_unit_gives_no_wrong_droop(settings, archive):
    estimates = tried("agc_in_island", settings, *archive).results.estimates
    true = 4 if "kind" in settings else 3
    for row in estimates.query("parameter == 'droop_percent'").itertuples():
        assert not is_confidently_wrong(row.value, row.std_error, true)


def test_a_dead_band_that_a_slow_log_cannot_prove_leaves_the_droop_right():
    present = tried("genset", {"seed": 5, "deadband_hz": 0.02}, "scada", 4).present
    assert present["droop_percent"].value == pytest.approx(4, rel=0.03)


@pytest.mark.parametrize(
    ("settings", "rounding_hz"),
    [
        ({"seed": 80391, "droop": 3.495, "deadband_hz": 0.028, "delay_s": 1}, 0.001),
        ({"seed": 9, "droop": 4.7, "deadband_hz": 0.011}, 0.005),
    ],
    ids=["rest is no precision", "a step is no band's jump"],
)
def test_frequency_watt_in_a_coarsely_rounded_power(settings, rounding_hz):
    battery = settings | {"response_s": 3.55, "inertia_s": 4}
    present = tried("responsive_battery", battery, "quantised", rounding_hz, 0.005).present
    assert present["under_droop_percent"].value == pytest.approx(settings["droop"], rel=0.04)
    if over := present.get("over_droop_percent"):
        assert not is_confidently_wrong(over.value, over.std_error, settings["droop"])


@pytest.mark.parametrize(
    ("seed", "archive"), [(92841, ("quantised", 0.001, 0.002)), (90046, ("scada", 0.5)), (3001, ())]
)
def test_a_power_that_lags_beyond_a_band_is_no_forming_droop(seed, archive):
    der, signals, _ = archived("mode_switch", {"seed": seed, "follow_droop": 5}, *archive)
    trial = try_unit(der, signals)
    assert not trial.alerts
    assert trial.present["droop_percent"].value == pytest.approx(3, rel=0.02)
    assert not trial.wrong_windows({DROOP: 0.03 * 120 * np.pi})


def test_a_step_band_behind_a_slow_governor_accuses_nobody():
    hydro = {"governor": "hygov", "where": "grid", "droop": 4.3028, "inertia_s": 3.8793}
    band = {"deadband_hz": 0.018339, "step": True}
    present = tried("genset", hydro | band | {"seed": 100520}, "scada", 2).present
    assert present["droop_percent"].value == pytest.approx(4.3, rel=0.02)


def test_the_proportional_part_of_a_quick_agc_does_not_accuse_a_machine():
    loop = {"kind": "machine", "period_s": 1, "restoration_s": 51.45, "proportional": 0.2}
    assert tried("agc_in_island", loop | {"seed": 100360}).present["droop_percent"].std_error > 0.2


def test_a_droop_that_cannot_be_told_from_zero_is_no_poor_fit():
    agc = {"seed": 100298, "kind": "machine", "period_s": 4, "sd": 0.054788976475557846}
    assert "poor_fit" not in tried("agc_on_grid", agc, "sample_held", 0.1).statuses
