"""Public logs of a real battery, three households and a laboratory step."""

import pytest

import pcsindy
from tests.support import outside_data

pytestmark = outside_data.needed


@pytest.fixture(scope="module")
def found():
    return pcsindy.identify(outside_data.FOLDER / "logs" / "fleet.yaml")


def settings(found, site):
    rows = found.assessments.query("microgrid == @site")
    assert rows["parameter"].is_unique
    return dict(zip(rows["parameter"], rows["value"], strict=True))


def test_the_battery_has_its_published_droop_and_band(found):
    battery = settings(found, "m5bat")
    for side in ("over", "under"):
        assert battery[f"{side}_droop_percent"] == pytest.approx(0.4, rel=0.03)
        assert battery[f"{side}_deadband_hz"] == pytest.approx(0.01, rel=0.15)


def test_each_household_has_its_own_function(found):
    var, watt, plain = (settings(found, f"home-{n}") for n in ("volt-var", "volt-watt", "plain"))
    assert var["over_voltage_knee_pu"] == pytest.approx(1.077, abs=0.003)
    assert var["over_var_slope"] == pytest.approx(35, rel=0.1)
    assert watt["volt_watt_knee_pu"] == pytest.approx(1.094, abs=0.005)
    assert "volt_watt_slope" not in var
    assert "over_var_slope" not in watt
    assert not plain


def test_nobody_is_accused(found):
    assert set(found.verdicts["outcome"]) == {"agrees", "not_exercised"}
