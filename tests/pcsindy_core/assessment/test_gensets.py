"""Governors with an integrator, dead bands, moved setpoints, slow logs, and changes in them."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from pcsindy_core import simulation as sim
from pcsindy_core.assessment.records import Outcome
from pcsindy_core.reasons import Code
from tests.support import equipment, outside_data, retuned_plants
from tests.support.field_trials import DROOP, is_confidently_wrong, try_unit

DURATION_S = 960


def busy(prime_mover="diesel", network="island", **settings):
    site = sim.genset(prime_mover, network, **settings)
    return replace(site, excitation=sim.genset_island().excitation)


@cache
def recorded(site, duration_s=DURATION_S, events=()):
    return site.record(duration_s, 3, events=events)


def tried(recording, signals=None, **declared):
    true = recording.settings()
    nameplate = {name: true[name] for name in ("droop_percent", "inertia_s")} | declared
    return try_unit(recording.der, signals or recording.signals, nameplate)


def verdicts(trial):
    return {one.parameter: one for one in trial.monitor.verdicts()}


def assert_right(trial, recording, **tolerances):
    true = recording.settings()
    for name, tolerance in tolerances.items():
        assert trial.present[name].value == pytest.approx(true[name], rel=tolerance), name
    for name in trial.present.keys() & {DROOP, "inertia_s", "restoration_s", "deadband_hz"}:
        row = trial.present[name]
        assert not is_confidently_wrong(row.value, row.std_error, true.get(name)), name
    assert not trial.wrong_windows(true)
    assert not trial.alerts


@pytest.mark.parametrize("prime_mover", ["diesel", "gas_turbine", "hydro"])
def test_a_governor_with_droop_feedback_gives_its_steady_droop(prime_mover):
    recording = recorded(busy(prime_mover))
    assert_right(tried(recording), recording, droop_percent=0.02, inertia_s=0.1)


def test_an_isochronous_set_has_a_droop_of_zero():
    trial = tried(recorded(busy(droop_percent=0), 360))
    assert trial.present["droop_percent"].value == 0
    assert "restoration_s" not in trial.present
    assert verdicts(trial)[DROOP].outcome is Outcome.AGREES


def test_a_dead_band_and_the_slope_beyond_it():
    recording = recorded(busy(network="shared_island", deadband_hz=0.036))
    assert_right(tried(recording), recording, droop_percent=0.03, deadband_hz=0.1)


def test_a_step_band_does_not_move_the_droop():
    recording = recorded(busy(network="shared_island", deadband_hz=0.036, step_band=True), 480)
    trial = tried(recording)
    assert_right(trial, recording, droop_percent=0.02)
    assert trial.present[DROOP].law == "droop + step band"


def test_a_setpoint_that_agc_moves_is_not_taken_for_droop():
    recording = recorded(replace(sim.stiff_grid(), dispatch=sim.Agc()), 600)
    assert_right(tried(recording), recording, droop_percent=0.05)


@pytest.mark.parametrize("every_s", [1, 2])
def test_scada_gives_the_droop_and_says_that_it_cannot_give_the_inertia(every_s):
    recording = recorded(busy())
    trial = tried(recording, sim.polled(recording.signals, every_s))
    assert_right(trial, recording, droop_percent=0.03)
    inertia = verdicts(trial)["inertia_s"]
    assert (inertia.outcome, inertia.reason_code) == (Outcome.NOT_VERIFIED, Code.TOO_SLOW)


@pytest.mark.parametrize("every_s", [None, 1], ids=["pmu", "scada"])
def test_a_retune_is_found_once_and_dated(every_s):
    recording = recorded(busy(), 2 * DURATION_S, (sim.Retune(1000, "unit", "droop_percent", 1.1),))
    trial = tried(recording, every_s and sim.polled(recording.signals, every_s))
    assert trial.alerts == [("parameter_drift", DROOP)]
    old, new = (row for row in trial.assessments if row.parameter == "droop_percent")
    assert (old.value, new.value) == pytest.approx((4.0, 4.4), rel=0.02)
    assert new.span_start_ns / 1e9 == pytest.approx(1000, abs=120)


def test_a_retune_of_a_hydro_unit_under_a_quiet_load_is_found():
    recording = sim.genset("hydro").record(
        1920, 49000, events=[sim.Retune(1250, "unit", "droop_percent", 1.1)]
    )
    assert tried(recording).alerts == [("parameter_drift", DROOP)]


def test_vague_data_after_a_retune_are_tested_again_with_the_next_segment():
    retune = sim.Retune(930, "unit", "droop_percent", 1 / 1.06)
    recording = sim.restored_island(8, 2).record(1200, 58505, events=[retune])
    assert try_unit(recording.der, recording.signals).alerts == [("parameter_drift", DROOP)]


def test_a_wrong_droop_differs():
    trial = tried(recorded(busy()), droop_percent=5.0)
    assert trial.alerts == [("nameplate_deviation", DROOP)]


def test_half_of_the_sets_online_accuses_nobody_and_in_service_mends_it():
    recording = recorded(busy("gas_turbine"))
    channels = recording.signals.channels
    half = channels | {name: channels[name] / 2 for name in ("active_power", "reactive_power")}
    trial = tried(recording, replace(recording.signals, channels=half))
    assert {one.reason_code for one in verdicts(trial).values()} == {Code.SETS_UNKNOWN}
    assert not trial.alerts
    half["in_service"] = np.full(recording.signals.frame_count, 0.5)
    trial = tried(recording, replace(recording.signals, channels=half))
    assert_right(trial, recording, droop_percent=0.02, inertia_s=0.1)


def test_a_set_that_stops_is_off_and_has_not_changed():
    stops = (sim.UnitSwitch(400, "unit", False), sim.UnitSwitch(600, "unit", True))
    recording = recorded(busy(network="shared_island"), 1200, stops)
    trial = tried(recording)
    assert_right(trial, recording, droop_percent=0.02)
    windows = trial.results.windows
    assert np.flatnonzero(windows["mode"] == "off").tolist() == list(range(40, 60))
    assert set(windows["reason_code"][40:60]) == {"off"}
    assert len([row for row in trial.assessments if row.parameter == DROOP]) == 1


@outside_data.needed
def test_a_vague_fit_of_the_earlier_data_does_not_refute_a_change():
    settings = {"where": "island", "deadband_hz": 0.036}
    der, signals, _ = retuned_plants.retuned(1800, 41001, 1282, 0.9, "gast", **settings)
    assert try_unit(der, signals).alerts == [("parameter_drift", DROOP)]


@outside_data.needed
@pytest.mark.parametrize(("seed", "tolerance"), [(1801, 0.03), (1802, 0.1)])
def test_a_hydro_governor_that_two_shapes_fit_gives_no_wrong_inertia(seed, tolerance):
    der, signals, truth = retuned_plants.genset(seed, governor="hygov", where="island")
    row = try_unit(der, signals).present["inertia_s"]
    assert row.value == pytest.approx(truth["inertia_s"], rel=tolerance)
    assert abs(row.value - truth["inertia_s"]) < 2 * row.std_error


@outside_data.needed
def test_swings_that_are_quicker_than_the_means_do_not_blur_a_rotors_droop():
    unit = equipment.recorded("andes_gencls", "machine", "terminal", equipment.TERMINAL)
    trial = try_unit(unit.der, unit.signals)
    row = trial.present[DROOP]
    assert row.value == pytest.approx(unit.settings[DROOP], rel=0.008)
    assert row.std_error < 0.003 * row.value
    assert set(trial.statuses) == {"ok"}


@outside_data.needed
def test_a_water_column_that_passes_for_a_smaller_rotor_accuses_nobody():
    der, signals, truth = retuned_plants.archived(
        "genset", {"seed": 2301, "governor": "hygov", "where": "grid"}
    )
    assert not try_unit(der, signals, {"inertia_s": truth["inertia_s"]}).alerts
