"""Data that must not give `ok`, and the cause that the reason names."""

import numpy as np
import pytest

from pcsindy_core import simulation as sim
from pcsindy_core.devices import device_for
from pcsindy_core.estimators.noise_aware import fit_noise_aware
from tests.support.estimation import ALL_CHANNELS, BUS, DROOP, cases, truth_of


@pytest.fixture(scope="module")
def converters():
    return cases(truth_of(3), noise="field", channels=(*ALL_CHANNELS, *BUS))


def assert_all(case, statuses, *words):
    for verdict in case.fit():
        assert verdict.status in statuses.split()
        assert not verdict.parameters
        assert all(word in verdict.reason for word in words), verdict.reason


def test_a_flipped_sign(converters):
    gfm, gfl = converters[:2]
    power, setpoint = gfm.windows["active_power"], gfm.windows["power_setpoint"]
    assert_all(gfm.with_channels(active_power=-power), "poor_fit", "sign")
    assert_all(gfm.with_channels(active_power=-power, power_setpoint=-setpoint), "poor_fit", "sign")
    assert_all(gfl.with_channels(v_q=-gfl.windows["v_q"]), "poor_fit", "sign of v_q")


def test_another_converters_channel(converters):
    gfm, gfl, _, other = converters
    wrong_power = gfm.with_channels(active_power=other.windows["active_power"])
    assert_all(wrong_power, "poor_fit unexcited", "miswired")
    assert_all(gfl.with_channels(v_q=other.windows["v_q"]), "poor_fit", "miswired")


def test_the_wrong_kind(converters):
    gfm, gfl = converters[:2]
    assert_all(gfl.declared(kind="gfm"), "unexcited", "it follows the grid", "`kind`")
    assert_all(gfm.declared(kind="gfl"), "poor_fit", "`kind`")


def test_a_terminal_pmu_taken_for_the_controller_gets_its_droop_and_a_hint():
    [gfm, *_] = cases(truth_of(3), noise="field", measured_at="terminal")
    for verdict in gfm.declared(measured_at="controller").fit():
        assert "try `measured_at: terminal`" in verdict.reason
        assert verdict.parameters[DROOP].value == pytest.approx(gfm.der.nameplate[DROOP], rel=0.01)


def test_a_power_that_often_meets_a_limit_does_not_pass_for_noise():
    [exact, *_], [noisy, *_] = (cases(truth_of(3), noise=noise) for noise in ("clean", "limit"))
    power = exact.windows["active_power"]
    excess = np.maximum(power - np.quantile(power, 0.8, axis=1, keepdims=True), 0)
    limited = noisy.with_channels(active_power=noisy.windows["active_power"] - excess)
    assert_all(limited, "poor_fit", "not linear")
    for alone in fit_noise_aware(device_for(limited.der), limited.windows, limited.rate_hz, {}):
        assert alone.status == "poor_fit"
        assert "not linear" in alone.reason


def test_an_unphysical_value(converters):
    gfl = converters[1]
    assert_all(gfl.with_channels(v_q=gfl.windows["v_q"] / 1000), "poor_fit", "unphysical", "units")


def test_too_few_channels_are_named(converters):
    gfm, gfl = converters[:2]
    assert_all(gfm.with_channels(active_power=None), "unexcited", "add active_power")
    assert_all(gfl.with_channels(v_q=None, voltage_angle=None), "unexcited", "add v_q")
    at_terminal = gfl.with_channels(v_q=None, active_power=None).declared(measured_at="terminal")
    assert_all(at_terminal, "unexcited", "own v_q")


def test_noise_alone_is_unexcited():
    for case in cases(truth_of(3, sim.Excitation(0, 0))):
        assert_all(case, "unexcited", "pcsindy probe")


def test_a_quiet_window_is_told_what_would_do():
    verdicts = cases(truth_of(8, sim.Excitation(0, 3e-4)))[0].fit()
    advised = [verdict for verdict in verdicts if "set window_s to about" in verdict.reason]
    assert advised
    assert {verdict.status for verdict in advised} == {"unexcited"}


def test_a_mostly_empty_channel_is_bad_data(converters):
    gfm = converters[0]
    power = gfm.windows["active_power"].copy()
    power[:, 200:] = np.nan
    assert_all(gfm.with_channels(active_power=power), "bad_data", "active_power")
