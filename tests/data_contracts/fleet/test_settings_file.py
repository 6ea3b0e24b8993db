"""EPRI settings files, as people save them."""

import random

import pytest

from data_contracts.fleet.settings_file import read_settings_file
from pcsindy_core.errors import UsageError

WHOLE = """PARAMETER,VALUE
COMMENT,"As found, on site"
NP_P_MAX,80000
NP_VA_MAX,100000
NP_AC_V_NOM,480
PF_DBOF-AS,0.017
PF_DBUF-AS,0
PF_KOF-AS,0.04
PF_KUF-SS,0.05
PF_OLRT-AS,3
QV_MODE_ENABLE-AS,ENABLED
QV_CURVE_V1-AS,0.93
QV_CURVE_V2-AS,0.97
QV_CURVE_V3-AS,1.02
QV_CURVE_V4-AS,1.07
QV_CURVE_Q1-AS,0.4
QV_CURVE_Q4-AS,-0.25
QV_OLRT-AS,
OV1_TRIP_V-AS,1.1
"""


@pytest.fixture
def read(tmp_path):
    def read(content, *bases):
        path = tmp_path / "settings.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_settings_file(path, *bases)

    return read


def test_settings_come_on_the_ders_bases(read):
    settings = read(WHOLE, 0.2, 0.5)
    assert settings.nameplate == pytest.approx(
        {
            "over_deadband_hz": 0.017,
            "under_deadband_hz": 0,
            "over_droop_percent": 10,
            "under_droop_percent": 12.5,
            "frequency_response_s": 3,
            "under_voltage_knee_pu": 0.9312,
            "over_voltage_knee_pu": 0.9792,
            "under_var_slope": 5 / 0.96,
            "over_var_slope": 2.5 / 0.96,
        }
    )
    assert settings.functions == {"volt_var": True}
    assert settings.unverified == ["OV1_TRIP_V"]
    assert settings.rating_pu == 0.5


@pytest.mark.parametrize(
    "saved",
    [
        WHOLE.replace("\n", "\r\n").encode("utf-8-sig"),
        WHOLE.encode("utf-16"),
        WHOLE.replace(",", ";").replace(".", ","),
        WHOLE.lower().replace(",", " , ").replace("\n", ",,\n\n"),
    ],
)
def test_a_spreadsheets_habits_change_nothing(read, saved):
    assert read(saved) == read(WHOLE)


@pytest.mark.parametrize("base_mva", [0.08, 0.1, 0.2])
def test_ratings_in_kilowatts_are_told_by_the_base(read, base_mva):
    in_kw = WHOLE.replace(",80000", ",80").replace(",100000", ",100") + "NP_Q_MAX_INJ,44\n"
    settings = read(in_kw, base_mva, 0.48)
    assert settings == read(WHOLE + "NP_Q_MAX_INJ,44000\n", base_mva, 0.48)
    assert settings.nameplate["over_droop_percent"] == pytest.approx(4 * base_mva / 0.08)


@pytest.mark.parametrize("base_mva", [0.005, 2, 30])
def test_a_rating_far_from_the_base_is_refused(read, base_mva):
    with pytest.raises(UsageError, match=r"row 4 \(NP_VA_MAX.*far from the DER's base_power_mva"):
        read(WHOLE, base_mva)


def test_a_disabled_function_declares_no_settings(read):
    settings = read(WHOLE.replace("ENABLED", "DISABLED"))
    assert settings.functions == {"volt_var": False}
    assert "over_var_slope" not in settings.nameplate


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("KOF-AS,0.04", "KOF-AS,4", r"row 8 \(PF_KOF.*5% is 0.05"),
        ("KOF-AS,0.04", "KOF-AS,0,04", "row 8.*split by a comma"),
        ("KOF-AS,0.04", "KOF-AS,nan", "row 8.*plain number"),
        ("ENABLED", "maybe", "row 11.*ENABLED or DISABLED"),
        ("V3-AS,1.02", "V3-AS,0.96", "row 14.*contradicts row 13"),
        ("OV1_TRIP_V-AS,1.1", "PF_KOF-SS,0.05", "row 19.*contradicts row 8"),
        ("OV1_TRIP_V-AS,1.1", "CONST_PF_MODE_ENABLE-AS,ENABLED", "row 19.*only one"),
        ("NP_P_MAX,80000", "NP_P_MAX,80", "row 3.*contradicts row 4.*W and VA"),
        ("PARAMETER,VALUE", "name,setting", "no header row"),
    ],
)
def test_a_bad_row_is_named(read, old, new, message):
    with pytest.raises(UsageError, match=message):
        read(WHOLE.replace(old, new))


def test_a_damaged_file_is_read_or_refused_clearly(read):
    draw, outcomes = random.Random(0), set()
    for _ in range(300):
        content = bytearray(WHOLE.encode())
        for _ in range(draw.randint(1, 3)):
            at = draw.randrange(len(content))
            content[at : at + draw.randint(0, 3)] = draw.choice(
                [b"", b'"', b",", b"\n", b"\0", b"\xff", b"9", b"-"]
            )
        try:
            outcomes.add(
                all(0 <= value < 1e12 for value in read(bytes(content)).nameplate.values())
            )
        except UsageError as error:
            outcomes.add(str(error).split()[0])
    assert outcomes == {True, "nameplate_file"}
