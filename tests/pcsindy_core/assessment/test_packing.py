"""A segment's statistics come back from their stored text."""

import json

import numpy as np
import pytest

from pcsindy_core.assessment import packing
from pcsindy_core.assessment.means import Means
from pcsindy_core.estimators.dynamics.spectra import spectra_of
from pcsindy_core.estimators.field.trace import Sensor


def stored(packed):
    return json.loads(json.dumps(packed, allow_nan=False))


@pytest.mark.parametrize("seed", range(10))
def test_means_come_back_within_half_of_their_noise(seed):
    random = np.random.default_rng(seed)
    count, noise = random.integers(1, 500), 10 ** random.uniform(-4.5, -2)
    values = random.normal(0, 10 ** random.uniform(-4, 0), count).cumsum()
    values[random.random(count) < 0.1] = np.nan
    sensors = {"x": Sensor(noise, 0.0, bool(seed % 2))}
    means = Means(
        0.25, np.arange(count) + random.integers(-(10**10), 10**10), {"x": values}, sensors
    )
    back = packing.unpack_means(stored(packing.pack_means(means)))
    assert (back.numbers == means.numbers).all()
    assert back.sensors == sensors
    assert back.values["x"] == pytest.approx(values, abs=0.501 * noise, nan_ok=True)


def test_spectra_keep_what_is_left_of_two_signals_that_nearly_agree():
    walk, left = np.random.default_rng(0).normal(0, [[1], [1e-3]], (2, 3600)).cumsum(axis=1)
    signals = {"frequency": walk, "active_power": left - walk}
    spectra = spectra_of(signals, {}, np.array([[0, 3600]]), 30, 8, False)
    back = packing.unpack_spectra(stored(packing.pack_spectra(spectra)))
    # Their sum is the part that no law explains.
    wanted, found = (one.products[20:, :2, :2].sum(axis=(1, 2)).real for one in (spectra, back))
    assert found.sum() == pytest.approx(wanted.sum(), rel=0.3)
    assert back.power("frequency") == pytest.approx(spectra.power("frequency"), rel=2e-3)
