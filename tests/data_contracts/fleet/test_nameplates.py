"""Declared settings reach the estimators' description of a DER."""

import pytest

from data_contracts.fleet import make_fleet
from pcsindy_core.devices import device_for
from pcsindy_core.errors import UsageError

SUPPORTING = {"kind": "gfl", "measured_at": "terminal"}


def core_der(folder, **keys):
    der = {"name": "unit", "channels": {"frequency": {"column": "f", "unit": "Hz"}}, **keys}
    site = {"name": "a", "nominal_frequency_hz": 60, "sources": [{"path": "a.csv"}], "ders": [der]}
    return make_fleet({"microgrids": [site]}, folder).microgrids[0].core_ders()[0]


@pytest.mark.parametrize(
    "keys", [{"kind": "gfm"}, {"kind": "machine"}, {"kind": "gfl"}, SUPPORTING]
)
def test_each_parameter_of_a_kind_may_be_declared_alone(tmp_path, keys):
    for name in device_for(core_der(tmp_path, **keys)).every_parameter:
        assert len(core_der(tmp_path, **keys, nameplate={name: 1.01}).nameplate) == 1, name


def test_only_what_a_unit_can_do_without_may_be_zero(tmp_path):
    names = ["over_deadband_hz", "under_deadband_hz", "frequency_response_s", "voltage_response_s"]
    zeros = dict.fromkeys([*names, "frequency_delay_s", "synthetic_inertia_s", "var_per_watt"], 0)
    assert core_der(tmp_path, **SUPPORTING, nameplate=zeros).nameplate == zeros
    with pytest.raises(UsageError, match="over_droop_percent"):
        core_der(tmp_path, **SUPPORTING, nameplate={"over_droop_percent": 0})


@pytest.mark.parametrize("kind", ["gfm", "machine"])
def test_an_isochronous_unit_declares_a_droop_of_zero(tmp_path, kind):
    der = core_der(tmp_path, kind=kind, nameplate={"droop_percent": 0, "inertia_s": 2})
    assert der.nameplate == {"droop_rad_s_per_pu": 0, "inertia_s": 2}


@pytest.mark.parametrize(
    "nameplate", [{"droop_percent": -4}, {"damping_pu": 0}, {"inertia_s": 0}, {"deadband_hz": -1}]
)
def test_an_impossible_nameplate_is_refused_by_name(tmp_path, nameplate):
    with pytest.raises(UsageError, match=next(iter(nameplate))):
        core_der(tmp_path, kind="gfm", nameplate=nameplate)


def test_reactive_power_may_fall_with_active_power(tmp_path):
    nameplate = {"var_per_watt": -0.33}
    assert core_der(tmp_path, **SUPPORTING, nameplate=nameplate).nameplate == nameplate


def test_a_settings_file_is_read_beside_the_fleet_file_and_nameplate_overrides_it(tmp_path):
    rows = "PARAMETER,VALUE\nPF_MODE_ENABLE-AS,ENABLED\nPF_DBOF-AS,0.017\nPF_KOF-AS,0.03\n"
    (tmp_path / "unit.csv").write_text(rows)
    der = core_der(
        tmp_path, **SUPPORTING, nameplate_file="unit.csv", nameplate={"over_deadband_hz": 0.02}
    )
    assert der.nameplate == pytest.approx({"over_deadband_hz": 0.02, "over_droop_percent": 3})
    assert der.functions == {"frequency_watt": True}
    with pytest.raises(UsageError, match=r"nameplate_file .*other\.csv"):
        core_der(tmp_path, **SUPPORTING, nameplate_file="other.csv")
