"""Gensets against what their block diagrams give in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from pcsindy_core import simulation as sim
from pcsindy_core.errors import UsageError
from pcsindy_core.simulation.gensets import GENSETS

s = np.poly1d([1, 0])
STILL = sim.Excitation(probing_pu=0, load_std_pu=0)
STEP = sim.LoadStep(1, bus=1, change_pu=0.05)


def clean(site, duration_s, *events):
    """The unit's deviation of frequency in Hz, and of power in pu, at 30 frames/s."""
    channels = ("frequency", "active_power")
    recording = site.record(
        duration_s, events=events, noise="clean", measured_at="controller", channels=channels
    )
    frequency, power = recording.signals.channels.values()
    return frequency - 60, power - power[0]


def still(*arguments, **settings):
    return replace(sim.genset(*arguments, **settings), excitation=STILL)


def _transfer_functions(droop=0.04):
    """The numerator and denominator of −Δω/ΔP in pu, for the default settings."""
    lead, lag = 3 * (1 + 0.05 * s) * (1 + 2 * s), s * (1 + 0.1 * s) ** 2
    loop = (lag + droop * lead) * (1 + 0.02 * s) ** 2
    yield "diesel", loop, 3 * s * loop + lead * (1 - 0.02 * s) ** 2
    pid = (12 * s + 2) * (1 + 0.2 * s) + 2 * s**2
    lag = s * (1 + 0.2 * s) * (1 + 0.4 * s) * (1 + 0.15 * s)
    yield "gas_turbine", lag * (1 + s) + droop * pid, (8 * s * lag + pid) * (1 + s)
    loop = (2.4 * s * (1 + 0.05 * s) + droop * (1 + 6 * s)) * (1 + 0.3 * s) * (1 + 0.5 * s)
    yield "hydro", loop, 7 * s * loop + (1 + 6 * s) * (1 - s)


@pytest.mark.parametrize(("prime_mover", "numerator", "denominator"), list(_transfer_functions()))
def test_frequency_follows_power_as_the_block_diagram_says(prime_mover, numerator, denominator):
    truth = sim.genset(prime_mover).record(20).truth
    found = truth.traces["unit"]
    excess = (found["voltage"] * found["current"].conj()).real - found["power_setpoint"]
    time_s = np.arange(len(excess)) / truth.rate_hz
    expected_hz = -60 * signal.lsim((numerator.coeffs, denominator.coeffs), excess, time_s)[1]
    assert np.std(found["frequency"] - 60 - expected_hz) < 1e-3 * expected_hz.std()


@pytest.mark.parametrize("droop_percent", [5, 0])
@pytest.mark.parametrize("prime_mover", GENSETS)
def test_frequency_settles_on_the_droop_and_at_nominal_if_isochronous(prime_mover, droop_percent):
    site = still(prime_mover, droop_percent=droop_percent)
    hz, pu = clean(site, 90, STEP)
    assert hz.min() < -0.2
    assert hz[-1] == pytest.approx(-0.6 * droop_percent * pu[-1], abs=2e-4)
    assert site.unit.parameters["droop_percent"] == droop_percent


def test_a_retuned_droop_is_the_truth_and_moves_the_settled_frequency():
    retune = sim.Retune(20, "unit", "droop_percent", 1.1)
    hz, pu = clean(still("diesel"), 50, STEP, retune)
    assert hz[[599, -1]] / pu[-1] == pytest.approx([-2.4, -2.64], rel=2e-3)
    assert still("diesel").record(21, events=[retune]).settings(20)["droop_percent"] == 4.4


def test_a_hydro_unit_first_moves_the_wrong_way():
    _, pu = clean(still("hydro", "grid"), 12, sim.SetpointStep(1, "unit", 0.1))
    assert pu[30:60].min() < -0.003
    assert pu[-1] > 0.015


@pytest.mark.parametrize(("step_band", "offset_hz"), [(False, 0.036), (True, 0)])
def test_beyond_a_dead_band_the_line_starts_at_its_edge_or_the_origin(step_band, offset_hz):
    hz, pu = clean(still("diesel", deadband_hz=0.036, step_band=step_band), 30, STEP)
    assert hz[-1] == pytest.approx(-2.4 * pu[-1] - offset_hz, abs=2e-4)


@pytest.mark.parametrize("step_band", [False, True])
def test_within_a_dead_band_the_battery_takes_all_of_a_step(step_band):
    site = still("diesel", "shared_island", deadband_hz=0.036, step_band=step_band)
    hz, pu = clean(site, 10, replace(STEP, change_pu=0.01))
    assert -0.036 < hz[-1] < -0.02
    assert abs(pu[-1]) < 1e-5


def test_a_stopped_genset_gives_nothing_and_starts_again_without_a_jolt():
    events = [sim.UnitSwitch(2, "unit", False), sim.UnitSwitch(6, "unit", True)]
    channels = ("frequency", "active_power", "in_service")
    site = still("diesel", "shared_island")
    signals = site.record(50, events=events, noise="clean", channels=channels).signals
    frequency, power, in_service = signals.channels.values()
    assert np.flatnonzero(in_service == 0).tolist() == list(range(60, 180))
    assert not power[62:179].any()
    assert frequency[170] < 59
    assert np.abs(power[179:182]).max() < 0.01
    assert power[-1] == pytest.approx(power[0], rel=0.01)
    with pytest.raises(UsageError, match="nothing else holds"):
        still("diesel").record(3, events=events)


def test_agc_moves_the_setpoint_at_each_of_its_periods_and_keeps_its_spread():
    steps = sim.Agc(every_s=4, std_pu=0.02, memory_s=40).events("unit", 20_000, seed=1)
    assert np.diff([step.at_s for step in steps]) == pytest.approx(4)
    assert np.cumsum([step.change_pu for step in steps]).std() == pytest.approx(0.02, rel=0.1)
