"""The grid-support functions beyond the defaults of IEEE 1547, on a feeder that is stiff."""

from dataclasses import replace

import numpy as np
import pytest

from pcsindy_core.simulation.grid_support import (
    Feeder,
    SupportingUnit,
    SupportSettings,
    record_unit,
)

STIFF = Feeder(resistance_pu=0, reactance_pu=0)
STEADY = replace(STIFF, frequency_rms_hz=0, voltage_rms_pu=0)


def recorded(feeder, duration_s=60, **settings):
    unit = SupportingUnit(SupportSettings(**settings), power_pu=(0.6, 0.6))
    return record_unit(unit, feeder, duration_s, rate_hz=10, noise="none").channels


def test_a_reaction_delay_is_part_of_the_response_time():
    feeder = replace(STIFF, voltage_mean_pu=1.03)
    prompt = recorded(feeder, voltage_response_s=3.5)["reactive_power"]
    late = recorded(feeder, voltage_response_s=5, reaction_delay_s=1.5)["reactive_power"]
    assert prompt[300:].std() > 0.01
    assert late[315:] == pytest.approx(prompt[300:-15], abs=1e-6)


@pytest.mark.parametrize(("step_band", "excess_hz"), [(False, 0.064), (True, 0.1)])
def test_a_step_band_gives_the_line_through_the_origin(step_band, excess_hz):
    power = recorded(replace(STEADY, frequency_mean_hz=0.1), step_band=step_band)["active_power"]
    assert power[-1] == pytest.approx(0.6 - excess_hz / 3)


def test_synthetic_inertia_exchanges_the_energy_of_a_rotor():
    found = recorded(STIFF, frequency_watt=False, synthetic_inertia_s=5)
    energy = np.cumsum(found["active_power"] - 0.6) / 10
    assert np.polyfit(found["frequency"] / 60, energy, 1)[0] == pytest.approx(-10, rel=0.1)


def test_volt_watt_lowers_the_ceiling_above_its_knee():
    for volts, power_pu in ((1.07, 0.6), (1.09, 0.4)):
        found = recorded(replace(STEADY, voltage_mean_pu=volts), volt_watt=True)
        assert found["active_power"][-1] == pytest.approx(power_pu, abs=1e-4)


def test_at_a_constant_power_factor_reactive_power_follows_active_power():
    found = recorded(replace(STIFF, frequency_mean_hz=0.05), volt_var=False, var_per_watt=-0.3)
    assert found["active_power"].std() > 1e-3
    assert found["reactive_power"][1:] == pytest.approx(-0.3 * found["active_power"][:-1])
