import numpy as np
import pytest

from pcsindy_core import simulation as sim
from pcsindy_core.errors import UsageError
from pcsindy_core.signals import Signals


def test_scada_polls_a_short_mean_rounds_it_and_keeps_no_angle():
    frames = np.arange(50.0)
    channels = {"frequency": 60 + 0.0011 * frames, "voltage_angle": frames, "in_service": frames}
    found = sim.polled(Signals(7, 10, channels), every_s=2)
    assert (found.start_ns, found.rate_hz) == (7, 0.5)
    assert list(found.channels) == ["frequency", "in_service"]
    assert found.channels["frequency"] == pytest.approx([60, 60.021, 60.043], abs=1e-9)
    assert found.channels["in_service"].tolist() == [0, 20, 40]
    with pytest.raises(UsageError, match="no whole number of frames"):
        sim.polled(found, every_s=3)


def test_only_the_named_channels_are_quantised():
    values = np.array([0.014, 0.016, np.nan])
    found = sim.quantised(Signals(0, 1, {"a": values, "b": values}), {"a": 0.01}).channels
    np.testing.assert_allclose(found["a"], [0.01, 0.02, np.nan])
    np.testing.assert_array_equal(found["b"], values)


def test_compression_stores_few_points_within_its_tolerance_and_keeps_gaps():
    values = np.random.default_rng(0).normal(0, 1, 2000).cumsum()
    values[100:110] = np.nan
    found = sim.compressed(Signals(0, 1, {"a": values}), {"a": 3}).channels["a"]
    np.testing.assert_array_equal(np.isnan(found), np.isnan(values))
    assert 2.9 < np.nanmax(np.abs(found - values)) <= 3
    assert (np.abs(np.diff(found, 2)) > 1e-9).sum() < 200
