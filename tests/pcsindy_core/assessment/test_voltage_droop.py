"""Q–V droop, and the output impedance that may hide it."""

import numpy as np
import pytest
from scipy.signal import lfilter

from pcsindy_core.signals import Der, Signals
from pcsindy_core.simulation.sites import restored_island
from tests.support import outside_data
from tests.support.supporting_units import assessed, equipment, present, with_noise

GFM = Der("unit", "gfm", 60.0, measured_at="terminal")
DROOP, RATE_HZ = "qv_droop_percent", 30


def droop_of(signals):
    """Its row, or why there is none."""
    assessor = assessed(signals, GFM)
    return present(assessor).get(DROOP) or assessor.present_settings().missing[DROOP]


def lagged(values, lag_s):
    decay = np.exp(-1 / (lag_s * RATE_HZ))
    return lfilter([1 - decay], [1, -decay], values)


def unit_whose_voltage_falls_by(fall, duration_s=240, spread_pu=0.3):
    active, reactive = lagged(
        np.random.default_rng(0).normal(0, spread_pu, (2, duration_s * RATE_HZ)), 1.0
    )
    channels = {"active_power": 0.5 + active, "reactive_power": reactive}
    channels["voltage_magnitude"] = 1 - fall(active, reactive)
    return with_noise(Signals(0, RATE_HZ, channels), 1)


def test_it_is_found_where_a_voltage_loop_holds_the_terminal():
    row = droop_of(restored_island().record(120, seed=1).signals)
    assert row.value == pytest.approx(4.0, rel=0.05)
    assert abs(row.value - 4.0) < 3 * row.std_error


def test_it_is_found_where_no_impedance_shows():
    row = droop_of(unit_whose_voltage_falls_by(lambda p, q: 0.05 * lagged(q, 0.2)))
    assert row.value == pytest.approx(5.0, rel=0.03)


@pytest.mark.parametrize(
    ("fall", "reason"),
    [
        (lambda p, q: 0.1 * q + 0.04 * lagged(q, 0.1) + 0.01 * p, "14.0% for each pu"),
        (lambda p, q: 0.15 * q + 0.2 * (p - lagged(p, 0.03)), "output impedance"),
        (lambda p, q: 0.05 * (lagged(q, 0.1) - lagged(q, 10)), "secondary control"),
        (lambda p, q: -0.05 * lagged(q, 0.1), "sign is wrong"),
    ],
)
def test_no_row_and_the_reason(fall, reason):
    assert reason in droop_of(unit_whose_voltage_falls_by(fall))


def test_still_reactive_power_gives_no_row():
    assert "moved by only" in droop_of(unit_whose_voltage_falls_by(lambda p, q: q, spread_pu=0))


def test_a_change_closes_the_assessment():
    def fall(_, reactive):
        return np.repeat([0.04, 0.05], len(reactive) // 2) * lagged(reactive, 0.2)

    old, new = assessed(unit_whose_voltage_falls_by(fall, 960), GFM).assessments()
    assert (old.value, new.value) == pytest.approx((4.0, 5.0), rel=0.03)
    assert old.closed_at_ns


@outside_data.needed
def test_outside_recordings():
    assert droop_of(with_noise(equipment("andes_regf3"), 0)).value == pytest.approx(5, rel=0.02)
    assert "output impedance" in droop_of(with_noise(equipment("emt_psc_island_pclass"), 0))
    assert "like a machine" in droop_of(with_noise(equipment("andes_genrou"), 0))
