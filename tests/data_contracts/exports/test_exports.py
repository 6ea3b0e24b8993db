"""Assessed settings, in the forms that other tools read."""

import csv
import io

import numpy as np
import pytest

from data_contracts.exports.dynamic_models import regfm_a1_text, tgov1_text
from data_contracts.exports.epri import epri_text
from data_contracts.exports.knowledge import Knowledge
from data_contracts.fleet.model import DerSpec
from data_contracts.fleet.settings_file import FileSettings, read_settings_file
from pcsindy_core.assessment.records import Assessment, Inactivity, PresentSettings
from pcsindy_core.simulation.grid_support import SupportSettings
from tests.support import opender_runs
from tests.support.supporting_units import assessed, with_noise

DER = DerSpec(
    name="=unit",
    kind="gfl",
    channels={"active_power": {"column": "p", "unit": "pu"}},
    base_power_mva=0.1,
    base_voltage_kv=0.48,
)
SETTINGS = SupportSettings(0.02, 0.025, 3.0, 4.0, 3.0, 0.99, 1.008, 5.0, 20.0, 6.0)
RATE_HZ = 10


def knowledge_of(missing=None, **values):
    rows = tuple(Assessment(name, 0, 1, value, value / 100, "") for name, value in values.items())
    return Knowledge(PresentSettings(rows, missing or {}))


def cells_of(text):
    return {name: cells for name, *cells in csv.reader(io.StringIO(text))}


@pytest.fixture(scope="module")
def recording():
    return opender_runs.random_run(SETTINGS, 3, duration_s=900, rate_hz=RATE_HZ, dispatch_s=None)


@pytest.fixture(scope="module")
def knowledge(recording):
    assessor = assessed(with_noise(recording, 0))
    return Knowledge(assessor.present_settings(), assessor.plots())


def test_opender_loads_the_file_and_replays_the_recording(recording, knowledge, tmp_path):
    from opender import DERCommonFileFormatBESS

    (path := tmp_path / "found.csv").write_text(epri_text(DER, knowledge))
    hz, volts, active, reactive = recording.channels.values()
    offered = np.full(len(hz), opender_runs.STEADY_PU)

    def misses(der_file):
        powers = opender_runs.replay(der_file, hz, volts, offered, RATE_HZ)
        return [
            np.std(x - truth) / np.std(truth)
            for x, truth in zip(powers, (active, reactive), strict=True)
        ]

    assert max(misses(DERCommonFileFormatBESS(path, NP_BESS_CAPACITY=1e9))) < 0.04
    defaults = DERCommonFileFormatBESS(NP_BESS_CAPACITY=1e9, QV_MODE_ENABLE="ENABLED")
    assert min(misses(defaults)) > 0.3


def test_a_curves_end_is_the_limit_that_was_seen_or_is_marked(knowledge):
    cells = cells_of(epri_text(DER, knowledge))
    assert float(cells["QV_CURVE_Q4-AS"][0]) == pytest.approx(-0.44, abs=0.01)
    assert cells["COMMENT_QV_CURVE_Q4"] == ["the limit that was seen"]
    assert "not identified" in cells["COMMENT_QV_CURVE_Q1"][0]


def test_the_file_reads_back_the_same_on_other_bases(knowledge, tmp_path):
    ratings = {"NP_P_MAX": 40e3, "NP_VA_MAX": 50e3, "NP_AC_V_NOM": 500.0}
    der = DER.model_copy(update={"file_settings": FileSettings(ratings=ratings)})
    (path := tmp_path / "found.csv").write_text(epri_text(der, knowledge))
    values = {name: row.value for name, row in knowledge.present.items()}
    assert len(values) == 10
    assert read_settings_file(path, 0.1, 0.48).nameplate == pytest.approx(values, rel=1e-3)


def test_what_was_not_identified_is_empty_and_says_why():
    why = "frequency never fell below 59.964 Hz"
    idle = {"over_var_slope": Inactivity(0, "no response")}
    cells = cells_of(
        epri_text(DER, Knowledge(PresentSettings((), {"under_droop_percent": why}, idle)))
    )
    assert {name for name, [text] in cells.items() if name.endswith("-AS") and text} == {
        "QV_MODE_ENABLE-AS"
    }
    assert cells["QV_MODE_ENABLE-AS"] == ["DISABLED"]
    assert cells["COMMENT_PF_KUF"] == [f"not identified: {why}"]
    assert not any(text.startswith("=") for [text] in cells.values())


def test_regfm_a1():
    found = {"droop_percent": 2.0, "cutoff_rad_s": 20.0, "qv_droop_percent": 4.5}
    cells = cells_of(regfm_a1_text(knowledge_of(**found)))
    given = {name: value for name, (value, *_) in cells.items() if value}
    assert given == {"PARAMETER": "VALUE", "mp": "0.02", "TPf": "0.05", "mq": "0.045", "VFlag": "1"}
    assert cells["TPf"][1] == "0.0005"
    assert cells["XL"] == ["", "", "not identified"]
    assert cells_of(regfm_a1_text(knowledge_of(**found, sensing_lag_s=0.02)))["TPf"][0] == ""


def test_tgov1_does_not_take_the_steady_droop_for_r():
    governor = {"governor_second_lag_s": 0.5, "governor_lead_s": 1.0, "governor_lag_s": 3.0}
    found = knowledge_of(droop_percent=4.545, governor_droop_percent=5.0, **governor)
    cells = cells_of(tgov1_text(found))
    assert [cells[name][0] for name in ("R", "T1", "T2", "T3", "Dt")] == [
        "0.05",
        "0.5",
        "1",
        "3",
        "",
    ]
    value, _, note = cells_of(tgov1_text(knowledge_of(droop_percent=4.545)))["R"]
    assert not value
    assert "0.04545" in note
