"""The frequency droop and its quick terms, on units whose settings the simulator knows."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from pcsindy_core import simulation as sim
from pcsindy_core.devices.wording import describe_frequency_law
from pcsindy_core.response import predict_response
from tests.support import equipment, outside_data
from tests.support.field_trials import DROOP, is_confidently_wrong, try_unit

SEGMENT_S = 120


@cache
def recorded(site, duration_s=SEGMENT_S, **options):
    return site.record(duration_s, 1, **options)


def tried(recording, **channels):
    signals = replace(recording.signals, channels=recording.signals.channels | channels)
    return try_unit(recording.der, signals)


def assert_assessed(trial, settings, **tolerances):
    for name, tolerance in tolerances.items():
        name = DROOP if name == "droop" else name
        row = trial.present[name]
        assert row.value == pytest.approx(settings[name], rel=tolerance), name
        assert abs(row.value - settings[name]) < max(4 * row.std_error, 0.005 * row.value), name
    assert not trial.wrong_windows(settings)


@pytest.mark.parametrize("network", ["shared_island", "grid"])
@pytest.mark.parametrize("law", sim.LAWS)
def test_every_law_gives_its_droop_from_the_terminal(law, network):
    recording = recorded(sim.random_site(11, law, network), 2 * SEGMENT_S)
    trial = tried(recording)
    assert_assessed(trial, recording.settings(), droop=0.03)
    assert ("restoration_s" in trial.present) == ("restoration_s" in recording.settings())
    # One segment cannot tell a governor from secondary control, and that grid is quiet in one.
    fewest = {("machine", "shared_island"): 8, ("washout", "grid"): 12}.get((law, network), 20)
    assert trial.statuses.count("ok") >= fewest


@pytest.mark.parametrize(("restoration_s", "step_s"), [(2, 0), (15, 0), (8, 2)])
def test_restoration_is_not_taken_for_droop(restoration_s, step_s):
    recording = recorded(sim.restored_island(restoration_s, step_s))
    trial = tried(recording)
    assert_assessed(trial, recording.settings(), droop=0.015, restoration_s=0.03)
    assert ("stepped" in trial.present[DROOP].law) == bool(step_s)
    assert "inertia_s" not in trial.present
    assert "probing" in trial.monitor.assessor.present_settings().missing["inertia_s"]


@pytest.mark.parametrize("step_s", [0, 1, 2])
def test_a_few_minutes_of_restoration_give_both_settings_within_a_percent(step_s):
    recording = recorded(sim.restored_island(8, step_s), 3 * SEGMENT_S)
    trial = tried(recording)
    assert_assessed(trial, recording.settings(), droop=0.007, restoration_s=0.01)
    assert trial.statuses.count("ok") >= 35
    assert "lead" not in trial.present[DROOP].law


def test_the_rising_noise_of_a_long_record_is_no_train_of_steps():
    recording = sim.restored_island(15).record(9 * SEGMENT_S, 21000)
    trial = tried(recording)
    assert_assessed(trial, recording.settings(), droop=0.003, restoration_s=0.007)
    assert "stepped" not in trial.present[DROOP].law


def test_a_dispatch_step_that_one_segment_misses_does_not_silence_the_pool():
    recording = sim.stiff_grid().record(1800, 51004)
    assert_assessed(tried(recording), recording.settings(), droop=0.005)


def test_a_dispatch_step_at_the_edge_of_a_segment_does_not_hide_a_retune():
    retune = sim.Retune(930, "unit", "droop_percent", 1 / 1.06)
    recording = sim.stiff_grid().record(1800, 54503, events=[retune])
    assert tried(recording).alerts == [("parameter_drift", DROOP)]


def test_a_machine_gives_its_steady_droop_and_its_inertia():
    recording = recorded(sim.diesel(), 3 * SEGMENT_S)
    trial = tried(recording)
    assert_assessed(trial, recording.settings(), droop=0.01, inertia_s=0.03)
    assert "cutoff_rad_s" not in trial.present
    assert "hint" not in trial.monitor.assessor.present_settings().missing


def test_a_machine_declared_gfm_gets_its_droop_and_a_hint():
    recording = recorded(sim.diesel(), 3 * SEGMENT_S)
    trial = tried(replace(recording, der=replace(recording.der, kind="gfm")))
    assert_assessed(trial, recording.settings(), droop=0.01)
    assert not {"inertia_s", "cutoff_rad_s"} & trial.present.keys()
    assert "`kind: machine`" in trial.monitor.assessor.present_settings().missing["hint"]


def test_a_sensing_lag_is_neither_inertia_nor_a_clock():
    site = sim.random_site(2, "virtual_machine", "island")
    site = site.with_unit(droop_percent=2.5, inertia_s=1.5, power_filter_s=0.02, restoration_s=0)
    recording = recorded(site, rate_hz=60, measured_at="controller")
    trial = tried(recording)
    assert_assessed(trial, recording.settings(), droop=0.01, inertia_s=0.05)
    assert trial.present["sensing_lag_s"].value == pytest.approx(0.02, rel=0.2)
    assert not trial.results.windows["reason"].str.contains("clock").any()


@pytest.mark.parametrize("law", ["power_filter", "washout"])
def test_standard_laws_fit_under_probing(law):
    site = sim.random_site(5, law, "shared_island").with_unit(restoration_s=0)
    channels = ("frequency", "angle", "active_power", "power_setpoint")
    recording = recorded(
        replace(site, excitation=sim.Excitation()),
        60,
        rate_hz=60,
        measured_at="controller",
        channels=channels,
    )
    trial = tried(recording)
    assert set(trial.statuses) == {"ok"}
    assert_assessed(trial, recording.settings(), droop=0.01)


@pytest.mark.parametrize("at_s", [44, 44.001, 44.004])
def test_where_in_a_frame_a_load_steps_does_not_move_the_cutoff(at_s):
    truth = sim.simulate(sim.paper_microgrid(), 60, events=[sim.LoadStep(at_s, 3, 0.5)])
    der = truth.ders("controller")[0]
    trial = try_unit(der, sim.measure(truth, 120, "field")[der.name])
    assert trial.present["cutoff_rad_s"].value == pytest.approx(10 * np.pi, rel=0.01)


def test_a_virtual_machine_that_is_restored_in_steps_gives_its_droop():
    site = sim.random_site(4, "virtual_machine", "island")
    recording = recorded(site.with_unit(restoration_s=8, restoration_step_s=2), 5 * SEGMENT_S)
    assert_assessed(tried(recording), recording.settings(), droop=0.05, restoration_s=0.1)


def test_an_unlogged_dispatch_step_is_found_and_set_aside():
    site = replace(sim.stiff_grid(), dispatch=None)
    recording = recorded(site, events=(sim.SetpointStep(64, "unit", 0.1),))
    trial = tried(recording)
    assert_assessed(trial, recording.settings(), droop=0.01)
    noted = trial.results.windows["reason"].str.contains("unrecorded setpoint step at [34]")
    assert np.flatnonzero(noted).tolist() == [6]


def test_a_retune_within_a_segment_divides_the_assessments():
    retune = sim.Retune(290, "unit", DROOP, 1.06)
    recording = recorded(sim.restored_island(), 5 * SEGMENT_S, events=(retune,))
    trial = tried(recording)
    old, new = (row for row in trial.assessments if row.parameter == DROOP)
    assert old.value == pytest.approx(recording.settings(0)[DROOP], rel=0.01)
    assert new.value == pytest.approx(recording.settings(300)[DROOP], rel=0.01)
    assert new.span_start_ns / 1e9 == pytest.approx(290, abs=15)


def test_gaps_and_a_spell_at_a_limit_are_left_out():
    recording = recorded(sim.restored_island())
    power = recording.signals.channels["active_power"].copy()
    power[400:450] = np.nan
    power[2100:2400] = power.mean() + np.random.default_rng(0).normal(0, 5e-4, 300)
    trial = tried(recording, active_power=power)
    assert_assessed(trial, recording.settings(), droop=0.015, restoration_s=0.08)
    assert [place for place, status in enumerate(trial.statuses) if status != "ok"] == [7]


@pytest.mark.parametrize(
    ("spoil", "status", "words"),
    [
        (lambda power: -power, "poor_fit", "sign"),
        (lambda power: np.roll(power, 1000), "poor_fit", "no law fits"),
        (
            lambda power: np.random.default_rng(0).normal(0.5, 5e-4, len(power)),
            "unexcited",
            "it follows the grid",
        ),
    ],
    ids=["flipped", "another unit's", "constant"],
)
def test_a_power_that_is_not_the_units_gives_nothing(spoil, status, words):
    recording = recorded(sim.stiff_grid())
    trial = tried(recording, active_power=spoil(recording.signals.channels["active_power"]))
    assert set(trial.statuses) == {status}
    assert trial.results.windows["reason"].str.contains(words).all()
    assert not trial.results.windows["reason"].str.contains("clock").any()
    assert DROOP not in trial.present


def test_a_dead_band_does_not_pass_for_a_smaller_droop():
    recording = recorded(replace(sim.stiff_grid(), dispatch=None))
    channels = recording.signals.channels
    deviation_hz = np.convolve(channels["frequency"] - 60, np.ones(9) / 9, "same")
    ignored_pu = np.clip(deviation_hz, -0.002, 0.002) / 60 / 0.04
    trial = tried(recording, active_power=channels["active_power"] + ignored_pu)
    assert not trial.wrong_windows(recording.settings())
    row = trial.present[DROOP]
    assert abs(row.value - recording.settings()[DROOP]) < 3 * row.std_error


def test_noise_alone_gives_nothing():
    site = replace(sim.restored_island(), excitation=sim.Excitation(0, 0))
    trial = tried(recorded(site))
    assert set(trial.statuses) == {"unexcited"}
    assert not trial.assessments


@pytest.mark.parametrize("site", [sim.restored_island(), sim.diesel()], ids=["restored", "diesel"])
def test_the_assessed_law_predicts_other_data(site):
    assessor = tried(recorded(site)).monitor.assessor
    other = site.record(60, 2)
    coefficients = assessor.plots()["frequency"]["coefficients"]
    measured_hz, predicted_hz = predict_response(other.der, coefficients, other.signals)
    assert np.std((measured_hz - predicted_hz)[150:]) < 0.15 * np.std(measured_hz)


def test_a_law_in_words_and_as_an_equation():
    values = {"droop_percent": 4.0, "restoration_s": 8.0, "qv_droop_percent": 5.0}
    text = describe_frequency_law(recorded(sim.diesel()).der, "droop + restoration", values)
    assert text.words == "Frequency falls as power rises; secondary control restores the frequency."
    assert text.equation == "Pset − P = Δω/m + Δω/(m·T·s),  m = 4 %,  T = 8 s"


@outside_data.needed
def test_recordings_from_other_simulators():
    for unit in equipment.units():
        if unit.der.measured_at == "terminal":
            trial = try_unit(unit.der, unit.signals)
            # By regression on the known law, a stator's losses take 0.5% off the response.
            droop = unit.settings[DROOP] * (1.005 if "gen" in unit.der.name else 1)
            assert_assessed(trial, unit.settings | {DROOP: droop}, droop=0.015)
            assert trial.statuses.count("ok") >= len(trial.statuses) - 1, unit.label
            if unit.der.kind == "machine":
                assert_assessed(trial, unit.settings, inertia_s=0.1)


@outside_data.needed
def test_windows_of_a_log_that_scatter_beyond_their_errors_say_so():
    columns = {name: equipment.CONTROLLER[name] for name in ("frequency", "active_power")}
    unit = equipment.recorded("emt_psc_grid_pclass", "gfm", "controller", columns, 54002)
    trial = try_unit(unit.der, unit.signals)
    assert set(trial.results.windows["reason_code"]) == {"own_fit"}
    assert not trial.wrong_windows(unit.settings)


@outside_data.needed
def test_the_real_inverter():
    for unit in equipment.lab_units():
        trial = try_unit(unit.der, unit.signals)
        # Its filter is not published, so only the droop can be checked.
        true = unit.settings[DROOP]
        assert trial.present[DROOP].value == pytest.approx(true, rel=0.012)
        windows = trial.results.estimates.query("parameter == @DROOP").itertuples()
        assert not any(is_confidently_wrong(row.value, row.std_error, true) for row in windows)
        assert not trial.alerts
