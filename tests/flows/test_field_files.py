"""Real files give the values that other readers found in them, or a clear refusal."""

import pytest

from data_contracts.errors import ArchiveError
from tests.support import outside_data, runs
from tests.support.archives import write_fleet
from tests.support.commands import answer, invoke
from tests.support.outside_data import FIELD

pytestmark = outside_data.needed

FILES = {
    "underfrequency_event_30fps.csv": (
        {"rows": 4500, "rate_hz": 30, "start": None},
        {("Bus1.F", "mean"): 59.916621, ("Bus1.F", "min"): 59.770},
    ),
    "micro_pmu_pv_sag.csv": (
        {"rows": 133, "rate_hz": 120, "start": "2017-10-10T20:47:29.108333329Z"},
        {("L1-Mag [Vrms]", "first"): 121.58246, ("L1-Ang [Deg]", "first"): 49.45074},
    ),
    "c37118_four_pmus.bin": (
        {"rows": 1342, "rate_hz": 50, "start": "2008-08-01T16:10:02.14Z"},
        {
            ("PMU1.frequency", "mean"): 50.00005,
            ("PMU1.VA.magnitude", "first"): 100.062,
            ("PMU1.VA.angle", "first"): -89.973,
            ("PMU2.frequency", "first"): 65.536,
        },
    ),
    "c37118_integer_frame.bin": (
        {"rows": 1, "start": "2006-06-06T08:00:00.016817Z"},
        {
            ("Station A.VA.magnitude", "first"): 133987.376,
            ("Station A.VB.magnitude", "first"): 134003.289,
            ("Station A.VB.angle", "first"): -119.998,
            ("Station A.frequency", "first"): 62.5,
        },
    ),
    "sample_ascii.cfg": (
        {"rows": 40, "rate_hz": 1200, "start": "2011-01-12T11:25:30.075011Z"},
        {("IA", "first"): -9.396057},
    ),
    "sample_float32.cff": ({"rows": 301, "rate_hz": 100}, {("test/out1", "first"): 2.809693}),
    "analyser_blackout.csv": (
        {"rows": 3600, "rate_hz": 0.5, "start": "2025-04-28T11:00:00Z"},
        {("AnalyzerL1Frequency", "missing"): 10},
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_inspect_gives_the_known_values(name):
    found, (facts, values) = answer("inspect", FIELD / name), FILES[name]
    assert {key: found[key] for key in facts} == facts
    for (column, figure), value in values.items():
        assert found["columns"][column][figure] == pytest.approx(value, rel=1e-5), column


@pytest.mark.parametrize(
    ("name", "column", "cause"),
    [
        ("ieee1344.PmuCapture", "frequency", "IEEE 1344"),
        ("sample_ascii.cfg", "IA", "waveforms"),
    ],
)
def test_what_cannot_be_identified_from_is_refused_by_name(tmp_path, name, column, cause):
    channels = {"frequency": {"column": column, "unit": "Hz"}}
    outcome = invoke("identify", write_fleet(tmp_path, [{"path": str(FIELD / name)}], channels))
    assert outcome.exit_code == 3
    assert any(name in line and cause in line for line in outcome.stderr.splitlines())


def test_inspect_refuses_ieee_1344():
    with pytest.raises(ArchiveError, match="IEEE 1344"):
        invoke("inspect", FIELD / "ieee1344.PmuCapture")


def test_dead_pmus_are_bad_data_whatever_stat_says(tmp_path):
    invoke("init", FIELD / "c37118_four_pmus.bin", "--output", tmp_path / "fleet.yaml")
    windows = answer("identify", tmp_path / "fleet.yaml")["windows"]
    dead = {row["der"] for row in windows if row["reason"].startswith("dead")}
    assert dead == {"pmu2", "pmu3", "pmu4"}


def test_a_transmission_bus_goes_the_whole_way_and_is_taken_for_no_converter(
    tmp_path, shared_server
):
    invoke("init", FIELD / "underfrequency_event_30fps.csv", "--output", tmp_path / "fleet.yaml")
    process = runs.pcsindy(
        "run", tmp_path / "fleet.yaml", "-w", tmp_path / "workspace", env=shared_server
    )
    assert process.returncode == 0, process.stderr
    windows = runs.results(tmp_path / "workspace")["windows"]
    assert len(windows) == 2 * 15
    assert set(windows["status"]) <= {"poor_fit", "unexcited"}
    assert windows["reason"].str.len().min() > 20
