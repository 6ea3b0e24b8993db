"""A converter that forms the grid at some times, and follows it at others."""

from dataclasses import replace

import numpy as np

from pcsindy_core import simulation as sim
from pcsindy_core.simulation.grid_support import Feeder, SupportingUnit, record_unit
from tests.support import outside_data, retuned_plants
from tests.support.field_trials import DROOP, is_confidently_wrong, try_unit

PART_S, RATE_HZ = 360, 30


def test_frequency_watt_while_it_follows_is_neither_its_droop_nor_a_change():
    forming = sim.restored_island(0).record(PART_S, 1)
    following = record_unit(SupportingUnit(), Feeder(), PART_S, seed=1, rate_hz=RATE_HZ).channels
    # The power stands still while the frequency wanders, so that it is seen to follow.
    following["active_power"][-120 * RATE_HZ :] = np.random.default_rng(0).normal(0.5, 5e-4, 3600)
    channels = {
        name: np.concatenate([following[name], forming.signals.channels[name], following[name]])
        for name in ("frequency", "active_power")
    }
    trial = try_unit(forming.der, replace(forming.signals, channels=channels))
    [row] = (row for row in trial.assessments if row.parameter == DROOP)
    assert not is_confidently_wrong(row.value, row.std_error, forming.settings()[DROOP])
    assert "deadband_hz" not in trial.present
    assert not trial.alerts
    modes = trial.results.windows["mode"].tolist()
    assert set(modes[24:36]) == {"following"}
    assert set(modes[36:72]) == {"forming"}


@outside_data.needed
def test_a_forming_battery_on_a_quiet_grid_is_not_taken_to_follow():
    der, signals = retuned_plants.battery_on_a_grid(seed=1601)
    trial = try_unit(der, signals)
    assert set(trial.results.windows["mode"]) == {"forming"}
    assert "over_droop_percent" not in trial.present
