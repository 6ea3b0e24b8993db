"""Whether a unit that is not measured shows in the sum of the others' powers."""

import numpy as np
import pytest
from scipy.signal import lfilter

from pcsindy_core.assessment.means import Means
from pcsindy_core.island.balance import check_balance
from pcsindy_core.island.units import unit_at
from pcsindy_core.signals import Der

FINE, COUNT = 5, 7200
END_NS = COUNT * 250_000_000


def lagged(values, lag_s):
    kept = np.exp(-0.25 / FINE / lag_s)
    return lfilter([1 - kept], [1, -kept], values)


def appliances(seed):
    """Each row is 1 while one of them is on."""
    return np.cumsum(np.random.default_rng(seed).random((8, COUNT * FINE)) < 4e-4, axis=1) % 2


def load_mw(seed):
    wander = lagged(np.random.default_rng([seed, 1]).normal(0, 1, COUNT * FINE), 60)
    return 0.04 * (appliances(seed) - 0.5).sum(axis=0) + wander


def balance(frequency_hz, **powers_mw):
    def means(power_mw):
        values = {"active_power": power_mw, "frequency": frequency_hz}
        values = {name: each.reshape(-1, FINE).mean(axis=1) for name, each in values.items()}
        return Means(0.25, np.arange(COUNT), values | {"mode": np.full(COUNT, 2.0)}, {})

    recent = {name: means(power_mw) for name, power_mw in powers_mw.items()}
    units = [unit_at(Der(name, "gfm", 60.0), 1.0, own, END_NS) for name, own in recent.items()]
    return check_balance(recent, units, END_NS, 60.0)


@pytest.mark.parametrize("seed", range(4))
def test_a_slower_unit_is_missed_only_when_it_is_left_out(seed):
    load = load_mw(seed)
    slow = 0.3 * lagged(load, 1.5)
    frequency_hz = -2.4 * (load - slow)
    assert balance(frequency_hz, quick=load - slow, slow=slow) == ("", True)
    assert "steps of load" in balance(frequency_hz, quick=load - slow).unmeasured


def test_the_inrush_of_motors_is_no_other_unit():
    starts = np.diff(appliances(1), prepend=0).clip(0).sum(axis=0)
    load = load_mw(1) + 0.04 * 20 * lagged(starts, 1.0)
    assert balance(-2.4 * load, unit=load) == ("", True)


def test_a_tie_to_a_grid_shows_under_dispatch_and_soon_after_an_island():
    wander_hz = lagged(lagged(np.random.default_rng(5).normal(0, 1, COUNT * FINE), 60), 3)
    dispatched = 0.04 * appliances(2).sum(axis=0) - wander_hz / 2.4
    assert "grid" in balance(wander_hz, unit=dispatched).unmeasured
    is_tied = np.arange(COUNT * FINE) > 0.85 * COUNT * FINE
    frequency_hz = np.where(is_tied, wander_hz, -2.4 * load_mw(3))
    assert "grid" in balance(frequency_hz, unit=-frequency_hz / 2.4).unmeasured
    assert not balance(frequency_hz[::-1], unit=-frequency_hz[::-1] / 2.4).unmeasured
