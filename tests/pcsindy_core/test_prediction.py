"""Prediction errors where a window gives the droop, but not the paper's whole Ξ."""

import numpy as np
import pytest

from pcsindy_core.calculus import first_order_response
from pcsindy_core.devices import device_for
from pcsindy_core.identification import identify_microgrid
from pcsindy_core.prediction import predict_by_droop_hz
from pcsindy_core.results import METHODS
from pcsindy_core.signals import NS_PER_S, Der, WindowPlan
from pcsindy_core.simulation import sites

DEVICE = device_for(Der("battery", "gfm", 60.0, measured_at="terminal"))
DROOP = np.array([2 * np.pi * 3])  # 3 Hz per pu


@pytest.mark.parametrize(("site", "most"), [(sites.hybrid_island, 0.2), (sites.diesel, 0.6)])
def test_every_method_has_an_error_at_a_terminal(site, most):
    recording = site().record(123, 1)
    plan = WindowPlan(np.arange(12) * 10 * NS_PER_S, 10, 3)
    results = identify_microgrid([recording.der], {recording.der.name: recording.signals}, plan, {})
    errors = results.metrics.query("metric == 'free_run_rmse_hz'").groupby("method")["value"]
    assert all(errors.size()[method] >= errors.size()["persistence"] > 9 for method in METHODS)
    errors_hz = errors.median()
    assert errors_hz["pcsindy"] < most * errors_hz["persistence"]
    assert errors_hz["pcsindy"] < errors_hz["pcsindy-stlsq"]


def test_a_long_window_follows_secondary_control():
    power = np.random.default_rng(0).normal(0, 0.002, (1, 990)).cumsum(axis=1)
    restored = first_order_response(np.array([-1 / 8]), power / 8, power[:, 0], 30)
    spans = {"active_power": power, "frequency": 60 - 3 * (power - restored)}
    _, free_run_hz = predict_by_droop_hz(DEVICE, DROOP, spans, 900, 30)
    assert free_run_hz[0, 900:] == pytest.approx(spans["frequency"][0, 900:], abs=1e-3)


def test_after_a_window_at_rest_the_droop_alone_predicts_a_step():
    power = np.repeat([0.5, 0.6], [300, 90])[None]
    spans = {"active_power": power, "frequency": np.full_like(power, 59.9)}
    _, free_run_hz = predict_by_droop_hz(DEVICE, DROOP, spans, 300, 30)
    assert free_run_hz[0, -1] == pytest.approx(59.6)


def test_the_free_run_reads_no_frequency_after_the_window_and_passes_over_gaps():
    power = np.random.default_rng(0).normal(0, 0.01, (1, 390)).cumsum(axis=1)
    true_hz = 60 - 3 * power - 0.5 * np.diff(power, prepend=power[:, :1])
    measured_hz = true_hz.copy()
    measured_hz[:, 100:120] = measured_hz[:, 295:300] = np.nan
    measured_hz[:, 300:] = 0
    spans = {"active_power": power, "frequency": measured_hz}
    _, free_run_hz = predict_by_droop_hz(DEVICE, DROOP, spans, 300, 30)
    assert free_run_hz[0, 300:] == pytest.approx(true_hz[0, 300:], abs=1e-4)
