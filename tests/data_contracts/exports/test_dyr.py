"""PSS/E records from known laws."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from data_contracts.exports.dyr import dyr_text
from pcsindy_core.errors import PcsindyError
from pcsindy_core.island.assessed import Findings
from pcsindy_core.island.prediction import predict
from tests.support.known_laws import (
    HYDRO,
    MACHINE,
    TURBINE,
    findings,
    forming,
    island,
    steady_findings,
)


def written(found, der=MACHINE):
    """Each model's numbers after the machine's id, and the comments by their first word."""
    lines = dyr_text(der, found, 2.0, 7, "G1").splitlines()
    records = {}
    for line in lines[:2]:
        bus, model, machine_id, *values, end = line.split()
        assert (bus, machine_id, end) == ("7", "G1", "/")
        records[model.strip("'")] = list(map(float, values))
    assert all(line.startswith("/ ") for line in lines[2:])
    return records, lines[2:]


def comment(comments, start):
    [text] = [line for line in comments if line.startswith(f"/ {start}")]
    return text


def test_a_turbine_gets_its_own_tgov1_back():
    records, comments = written(findings(TURBINE, 0.01, inertia_s=4))
    assert records["GENCLS"] == [4, 0]
    assert records["TGOV1"] == pytest.approx([0.05, 0.1, 1, 0, 0, 0.4, 0], abs=0.002)
    assert "H = 4" in comment(comments, "Identified") and "R = 0.05" in comment(comments, "Identi")
    assert "VMAX = 1" in comment(comments, "Assumed")
    assert "within 0." in comment(comments, "The model is")


def test_a_hydro_unit_needs_ieeeg1_which_gives_our_own_nadir():
    records, _ = written(findings(HYDRO, inertia_s=3.5))
    _, _, k, t1, t2, t3, *_, t4, k1, _, t5, k3 = records["IEEEG1"][:15]
    assert len(records["IEEEG1"]) == 22 and k1 < 0 and k1 + k3 == pytest.approx(1)
    lags = np.poly1d([t1, 1]) * [t3, 1] * [t4, 1] * [t5, 1]
    governor = k * np.poly1d([t2, 1]) * [k1 * t5, k1 + k3]
    _, dip = signal.step((lags.c, (lags * [7, 0] + governor).c), T=np.linspace(0, 20, 400))
    ours_hz = predict(island(forming("hydro", 1, findings(HYDRO))), 0.05).extreme_hz.value
    assert 60 * 0.05 * dip.max() == pytest.approx(60 - ours_hz, rel=0.02)


def test_secondary_control_is_no_part_of_the_governor():
    records, comments = written(findings(TURBINE | {"1/(m·T)": 2}, restoration_s=10))
    assert records["TGOV1"] == pytest.approx([0.05, 0.1, 1, 0, 0, 0.4, 0], abs=0.002)
    assert "10 s" in comment(comments, "Secondary")


def test_without_dynamics_the_record_is_whole_and_says_what_it_assumes():
    der = replace(MACHINE, name="a\n1 'GENCLS'", nameplate={"inertia_s": 1.2})
    records, comments = written(steady_findings(4, band_hz=0.036), der)
    assert records == {"GENCLS": [1.2, 0], "TGOV1": [0.04, 0.1, 1, 0, 0, 0.5, 0]}
    assert "H = 1.2" in comment(comments, "Assumed from the nameplate")
    assert "T3 = 0.5" in comment(comments, "Assumed:")
    assert comment(comments, "Do not rely") and "36 mHz" in comment(comments, "Its dead band")
    with pytest.raises(PcsindyError, match="droop is unknown"):
        written(Findings({}, {}, {}))
