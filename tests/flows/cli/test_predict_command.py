"""`pcsindy predict`, from ordinary operation of a simulated island, against the event itself."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pcsindy
from flows.warehouse.archive.catalog import stored_fleet
from flows.warehouse.database.connection import insert_rows
from flows.warehouse.island.reading import read_island
from pcsindy_core import simulation as sim
from pcsindy_core.errors import UsageError
from pcsindy_core.island.prediction import predict
from pcsindy_core.signals import NS_PER_S
from pcsindy_core.simulation.pmu import FIELD_CHANNELS
from pcsindy_core.simulation.sites import ORDINARY, hybrid_island
from tests.support.commands import answer, invoke
from tests.support.stored_islands import monitor_of, site_entry, stored
from tests.support.supporting_units import evidence_of

GRID = hybrid_island().microgrid.with_settings("battery", restoration_s=0.0)
BASE_MVA, STEP_MW = 2.0, 0.2
DERS = {
    "battery": {"kind": "gfm", "base_power_mva": BASE_MVA},
    "diesel": {"kind": "machine", "base_power_mva": BASE_MVA},
}


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    truth = sim.simulate(GRID, 480, excitation=ORDINARY, seed=3, rate_hz=240)
    signals = sim.measure(truth, 30, measured_at="terminal", channels=FIELD_CHANNELS)
    own = []
    for der in truth.ders("terminal"):
        evidence = list(evidence_of(der, signals[der.name]))
        own.append((monitor_of(der, evidence), evidence))
    spare, out = {"kind": "machine", "base_power_mva": 1}, [{"start": "1970-01-01"}]
    entries = [
        site_entry("village", DERS),
        site_entry("dark", DERS | {"spare": spare}),
        site_entry("repair", DERS | {"spare": spare | {"outages": out}}),
        site_entry("sold", DERS | {"spare": spare | {"retired": "1970-01-01"}}),
        site_entry("late", DERS),
        site_entry("empty", DERS),
    ]
    recorded = dict.fromkeys(("village", "dark", "repair", "sold"), own)
    recorded["late"] = [own[0], (own[1][0], own[1][1][:2])]
    return stored(tmp_path_factory.mktemp("workspace"), entries, recorded)


def predicted(workspace, *options, site="village"):
    return answer("predict", site, "-w", workspace.root, *options)


def test_it_predicts_a_step_that_the_island_never_had(workspace):
    quiet = replace(ORDINARY, load_std_pu=0, reactive_std_pu=0)
    step = sim.LoadStep(1, 1, STEP_MW / BASE_MVA)
    traces = sim.simulate(GRID, 30, events=[step], excitation=quiet, rate_hz=240).traces
    given_mw = sum(BASE_MVA * (x["voltage"] * x["current"].conj()).real for x in traces.values())
    # The simulator's load gives way with the voltage.
    change_hz = traces["diesel"]["frequency"] - traces["diesel"]["frequency"][0]
    found = predicted(workspace, "--load-step-mw", given_mw[-1] - given_mw[0])
    for key, true_hz in (("extreme_hz", change_hz.min()), ("settled_hz", change_hz[-1])):
        assert found[key] - found["before_hz"] == pytest.approx(true_hz, rel=0.05)
        assert found[f"{key}_low"] < found["before_hz"] + true_hz < found[f"{key}_high"]
    assert found["rocof_low"] < found["rocof"] < found["rocof_high"] < 0
    assert found["shares"] == pytest.approx({"battery": 0.5, "diesel": 0.5}, abs=0.01)
    assert (found["time"], found["withheld"]) == ("1970-01-01T00:08:00Z", False)


def test_a_trip_is_a_positive_step_on_the_units_that_remain(workspace):
    found = predicted(workspace, "--trip", "diesel", "--headroom-mw", "battery=1.5")
    assert found["step_mw"] == pytest.approx(0.5 * BASE_MVA, rel=0.1)
    fall_hz = found["before_hz"] - found["settled_hz"]
    assert fall_hz == pytest.approx(found["step_mw"] / BASE_MVA * 0.04 * 60, rel=0.02)
    lost = predicted(workspace, "--trip", "diesel", "--headroom-mw", "battery=0.5")
    assert (lost["reason_code"], lost["extreme_hz"]) == ("no_headroom", None)


def test_other_settings_and_units_can_be_tried(workspace):
    found = predicted(workspace, "--load-step-mw", -STEP_MW, "--set", "battery.droop_percent=2")
    assert found["shares"]["battery"] == pytest.approx(2 / 3, abs=0.01)
    assert found["extreme_hz"] > found["before_hz"]
    options = ("predict", "village", "-w", workspace.root, "--load-step-mw", -STEP_MW)
    text = invoke(*options, "--offline", "diesel").stdout
    assert "Offline: diesel" in text and "100%" in text and "slew rates" in text


def test_a_listed_unit_without_data_withholds_it_unless_it_is_known_to_be_off(workspace):
    step, whole_hz = ("--load-step-mw", STEP_MW), predicted(workspace, "--load-step-mw", STEP_MW)
    dark = predicted(workspace, *step, site="dark")
    assert dark["reason_code"] == "not_measured" and "spare" in dark["reason"]
    for site, options in (("dark", ("--offline", "spare")), ("repair", ()), ("sold", ())):
        found = predicted(workspace, *step, *options, site=site)
        assert found["extreme_hz"] == pytest.approx(whole_hz["extreme_hz"])
    started = predicted(workspace, *step, "--online", "spare", site="repair")
    assert started["reason_code"] == "not_proven"
    assert predicted(workspace, *step, site="empty")["reason_code"] == "no_data"


def test_it_goes_back_to_when_every_unit_was_measured(workspace):
    found = predicted(workspace, "--load-step-mw", STEP_MW, site="late")
    assert found["time"] == "1970-01-01T00:04:00Z"
    assert any("later data" in text for text in found["caveats"])


def test_an_earlier_time_has_only_the_data_before_it(workspace):
    with workspace.warehouse.read() as connection:
        site = stored_fleet(connection).microgrids[0]
        now, earlier, first = (
            predict(read_island(connection, site, seconds and seconds * NS_PER_S), STEP_MW)
            for seconds in (None, 400, 100)
        )
    dips_hz = [one.before_hz - one.extreme_hz.value for one in (now, earlier)]
    assert dips_hz[0] == pytest.approx(dips_hz[1], rel=0.03) and now.before_hz != earlier.before_hz
    assert first.reason_code == "not_proven" and np.isfinite(first.before_hz)


def test_a_law_that_failed_its_latest_playback_is_named(workspace):
    with workspace.locked(), workspace.warehouse.write() as connection:
        for start_s, failed in ((100, "battery"), (200, "diesel")):
            event = {"microgrid": "sold", "event_id": str(start_s)}
            span = pd.DataFrame([dict.fromkeys(("start_ns", "end_ns"), start_s * NS_PER_S)])
            insert_rows(connection, "event_parts", span, kind="trip", detail="", **event)
            rows = pd.DataFrame({"der": list(DERS), "passed": [der != failed for der in DERS]})
            insert_rows(connection, "playbacks", rows, method="pcsindy", diverged=False, **event)
    caveats = predicted(workspace, "--load-step-mw", STEP_MW, site="sold")["caveats"]
    assert "The law of diesel failed to play back its latest event." in caveats


def test_python_gives_the_same(workspace):
    settings = {"diesel": {"inertia_s": np.float32(3)}}
    found = pcsindy.predict("village", workspace.root, load_step_mw=STEP_MW, settings=settings)
    printed = predicted(workspace, "--load-step-mw", STEP_MW, "--set", "diesel.inertia_s=3")
    assert vars(found).keys() == printed.keys()
    assert found.extreme_hz == pytest.approx(printed["extreme_hz"])
    assert found.units["der"].tolist() == ["battery", "diesel"]


def test_the_diesel_has_whole_records(workspace):
    options = ("-w", workspace.root, "--microgrid", "village", "--format", "dyr", "--bus", 12)
    machine, governor, *_ = map(
        str.split, invoke("settings", "diesel", *options).stdout.split("\n")
    )
    assert machine[:3] == ["12", "'GENCLS'", "1"] and governor[1] == "'TGOV1'"
    assert float(machine[3]) == pytest.approx(1.5, rel=0.1)
    assert 1 / (1 / float(governor[3]) + float(machine[4])) == pytest.approx(0.04, rel=0.02)
    with pytest.raises(UsageError, match="its format is regfm_a1, not dyr"):
        invoke("settings", "battery", *options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("vilage --trip diesel", "did you mean 'village'"),
        ("village", "either --load-step-mw or --trip"),
        ("village --trip disel", "did you mean 'diesel'"),
        ("village --trip diesel --headroom-mw 3", "takes the form diesel=0.2"),
        ("village --trip diesel --set droop_percent=3", "names no DER"),
        ("village --trip diesel --set battery.droop=3", "unknown setting 'droop'"),
    ],
)
def test_mistakes_are_named(workspace, arguments, message):
    with pytest.raises(UsageError, match=message):
        invoke("predict", *arguments.split(), "-w", workspace.root)
