"""Units whose data suit a law with another droop. Each gets the right one, or none."""

from dataclasses import replace

import numpy as np
import pytest

from pcsindy_core import simulation as sim
from pcsindy_core.reasons import Code
from tests.support.field_trials import CHECKED, DROOP, is_confidently_wrong, try_unit
from tests.support.foreign_laws import foreign_site


def tried(recording, signals=None):
    true = recording.settings()
    nameplate = {name: true[name] for name in (DROOP, "restoration_s") if name in true}
    trial = try_unit(recording.der, signals or recording.signals, nameplate)
    for row in (row for row in trial.assessments if row.parameter in (*CHECKED, "deadband_hz")):
        assert not is_confidently_wrong(row.value, row.std_error, true.get(row.parameter)), row
    assert not trial.wrong_windows(true)
    assert not trial.alerts
    return trial


def refusal(trial):
    settings = trial.monitor.assessor.present_settings()
    return settings.codes[DROOP], settings.missing[DROOP]


def test_secondary_control_behind_a_slow_turbine_is_no_small_droop():
    site = sim.random_site(22080, "hydro", nominal_frequency_hz=50)
    code, text = refusal(tried(site.record(480, 22080, rate_hz=25)))
    assert code is Code.SLOW_RESPONSE
    assert "secondary control" in text


def test_a_governor_that_is_declared_with_a_small_droop_gets_it():
    site = replace(sim.genset(droop_percent=1.0), excitation=sim.genset_island().excitation)
    assert tried(site.record(480, 1)).present["droop_percent"].value == pytest.approx(1, rel=0.02)


def test_two_minutes_of_a_boiler_that_sags_accuse_nobody():
    assert refusal(tried(foreign_site("A", 31001).record(120, 31001)))[0] is Code.SLOW_RESPONSE


@pytest.mark.parametrize(("law", "duration_s"), [("A", 720), ("F", 720), ("G", 1080), ("M", 1080)])
def test_a_slow_governor_that_no_law_fits_gets_its_droop(law, duration_s):
    recording = foreign_site(law, 32000).record(duration_s, 32000)
    true = recording.settings()[DROOP]
    assert tried(recording).present[DROOP].value == pytest.approx(true, rel=0.02)


@pytest.mark.parametrize(("seed", "duration_s"), [(45000, 120), (45013, 480)])
def test_steam_that_a_quiet_segment_hardly_shows_gives_no_wrong_window(seed, duration_s):
    recording = foreign_site("M", seed).record(duration_s, seed)
    trial = try_unit(recording.der, recording.signals, recording.der.nameplate)
    assert not trial.wrong_windows(recording.settings())
    assert not trial.alerts


def test_a_quick_path_of_a_governor_is_no_small_inertia():
    recording = foreign_site("F", 32002).record(480, 32002)
    row = tried(recording).present["inertia_s"]
    assert abs(row.value - recording.settings()["inertia_s"]) < 2.5 * row.std_error


def test_a_gain_that_grows_with_the_error_is_no_dead_band():
    recording = foreign_site("C", 31000).record(600, 31000)
    true = recording.settings()[DROOP]
    assert tried(recording).present[DROOP].value == pytest.approx(true, rel=0.04)


def test_a_converters_slow_lead_is_no_charge_management():
    recording = foreign_site("D", 31001).record(240, 31001)
    true = recording.settings()[DROOP]
    assert tried(recording).present[DROOP].value == pytest.approx(true, rel=0.02)


def test_an_inertia_that_adapts_widens_the_droop():
    assert (
        tried(foreign_site("J", 32001).record(360, 32001)).present["droop_percent"].std_error > 0.05
    )


def test_steps_that_a_heavy_virtual_machine_follows_slowly_widen_its_droop():
    site = sim.random_site(22005, "washout")
    row = tried(site.with_unit(restoration_s=6).record(360, 22005)).present[DROOP]
    assert row.std_error > 0.04 * row.value


def test_a_filter_that_quick_restoration_bypasses_widens_the_droop():
    site = sim.random_site(4, "delayed_droop", nominal_frequency_hz=60)
    assert tried(site.record(360, 4)).present["droop_percent"].value == pytest.approx(
        4.08, rel=0.06
    )


@pytest.fixture(scope="module")
def polled():
    site = replace(sim.genset(), excitation=sim.genset_island().excitation)
    recording = site.record(1200, 3)
    return recording, sim.polled(recording.signals, 1)


def stuck(signals, from_s):
    frequency = np.where(np.arange(signals.frame_count) < from_s, signals.channels["frequency"], 60)
    return replace(signals, channels=signals.channels | {"frequency": frequency})


def test_a_slow_log_that_is_stuck_at_nominal_is_not_isochronous(polled):
    recording, signals = polled
    code, text = refusal(tried(recording, stuck(signals, 0)))
    assert code is Code.TOO_COARSE
    assert "stuck" in text


def test_a_slow_log_that_sticks_has_not_changed_its_droop(polled):
    recording, signals = polled
    row = tried(recording, stuck(signals, 720)).present["droop_percent"]
    assert row.value == pytest.approx(4, rel=0.03)


def test_seconds_that_hide_a_combined_cycles_steam_are_no_other_droop():
    trial = tried(foreign_site("M", 51001).record(1800, 51001))
    assert len([row for row in trial.assessments if row.parameter == DROOP]) == 1


def test_a_sharp_law_that_lacks_a_slow_lag_is_overruled():
    recording = foreign_site("V", 51000).record(1800, 51000)
    true = recording.settings()[DROOP]
    assert tried(recording).present[DROOP].value == pytest.approx(true, rel=0.01)


def test_eight_minutes_of_a_boiler_that_sags_accuse_nobody():
    assert "settle" in refusal(tried(foreign_site("A", 52000).record(480, 52000)))[1]
