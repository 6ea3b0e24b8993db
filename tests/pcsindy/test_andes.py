"""Known answers from another simulator."""

import pandas as pd
import pytest
import yaml

import pcsindy
from tests.support import outside_data
from tests.support.estimation import CUTOFF, DROOP

pytestmark = outside_data.needed


def fitted(name, absent=(), stride=1, with_bus=False, **options):
    """Relative errors in the first window."""
    fleet = yaml.safe_load((outside_data.ANDES / "fleet.yaml").read_text())
    [der] = [der for der in fleet["microgrids"][0]["ders"] if der["name"] == name]
    channels = {key: spec for key, spec in der["channels"].items() if key not in absent}
    if with_bus:
        channels |= {"voltage_magnitude": f"{name}.v_mag_pu", "voltage_angle": f"{name}.v_ang_rad"}
    frame = pd.read_csv(outside_data.ANDES / "probe_60hz.csv")[:1200:stride]
    model = pcsindy.fit(frame, der["kind"], 60, channels=channels, output_filter=False, **options)
    return {key: abs(model.parameters[key] / true - 1) for key, true in der["nameplate"].items()}


@pytest.mark.parametrize("name", ["gfm1", "gfm2", "pll1", "pll2"])
@pytest.mark.parametrize(("absent", "stride"), [((), 1), (["rocof"], 1), ((), 2), (["rocof"], 2)])
def test_every_parameter_is_within_one_percent(name, absent, stride):
    assert max(fitted(name, absent, stride).values()) < 0.01


@pytest.mark.parametrize("name", ["gfm1", "gfm2"])
def test_a_gfm_from_its_terminal(name):
    errors = fitted(name, ["frequency", "rocof", "angle"], with_bus=True, measured_at="terminal")
    assert errors[DROOP] < 0.01
    assert errors[CUTOFF] < 0.05


@pytest.mark.parametrize("name", ["pll1", "pll2"])
@pytest.mark.parametrize("also_absent", ["angle", "frequency"])
def test_a_pll_without_v_q(name, also_absent):
    assert max(fitted(name, ["v_q", also_absent], with_bus=True).values()) < 0.01
