"""Contracts in a fleet file: how levels add up, what is refused, and what they reject."""

import json
import subprocess
import sys

import great_expectations as gx
import numpy as np
import pytest
import yaml

from data_contracts.archive.measurements import Recording
from data_contracts.contracts import check_windows
from data_contracts.contracts.project import store_runs
from data_contracts.contracts.validation import validate
from data_contracts.fleet import load_fleet
from data_contracts.fleet.contracts import contract_settings, contracts_of
from data_contracts.rules import RULES
from pcsindy_core.errors import UsageError
from pcsindy_core.signals import NS_PER_S, Signals, WindowPlan

PLAN = WindowPlan(np.arange(3) * 10 * NS_PER_S, window_s=10, validation_s=3)
BETWEEN = "expect_column_values_to_be_between"
MEAN = "expect_column_mean_to_be_between"


def expecting(kind=BETWEEN, column="frequency", **kwargs):
    return {"expectations": [{"type": kind, "kwargs": {"column": column} | kwargs}]}


def microgrid_with(folder, fleet=None, microgrid=None, der=None):
    """DER a has the DER's contracts. DER b has no active power."""
    frequency = {"frequency": {"column": "f", "unit": "Hz"}}
    power = {"active_power": {"column": "p", "unit": "pu"}}
    ders = [
        {"name": "a", "kind": "gfm", "channels": frequency | power, "contracts": der},
        {"name": "b", "kind": "gfm", "channels": frequency},
    ]
    grid = {"name": "m", "nominal_frequency_hz": 60, "sources": [{"path": "x"}], "ders": ders}
    document = {"contracts": fleet, "microgrids": [grid | {"contracts": microgrid}]}
    (folder / "fleet.yaml").write_text(yaml.safe_dump(document))
    return load_fleet(folder / "fleet.yaml").microgrids[0]


def recordings(gap_frames=0):
    """The frequency is 60 Hz, 59.9 Hz, then 60 Hz again; the power rises from window to window."""
    random = np.random.default_rng(0)
    frequency = np.repeat([60, 59.9, 60], 300) + random.normal(0, 1e-3, 900)
    frequency[700 : 700 + gap_frames] = np.nan
    power = np.repeat([0.2, 0.5, 0.8], 300) + random.normal(0, 1e-3, 900)
    channels = {"a": {"frequency": frequency, "active_power": power}, "b": {"frequency": frequency}}
    return {der: Recording(Signals(0, 30.0, c), np.array([], int)) for der, c in channels.items()}


def rejected(microgrid, recorded=None):
    """As `run` and `identify` judge them, which must be alike."""
    arguments = microgrid.core_ders(), recorded or recordings(), PLAN, contracts_of(microgrid)
    found = validate("m", *arguments).rejections
    assert found == check_windows(*arguments).rejections
    return {
        (der, start // NS_PER_S): why.text for der in found for start, why in found[der].items()
    }


def test_expectations_of_all_levels_add_up_and_pass_over_ders_without_the_channel(tmp_path):
    found = rejected(
        microgrid_with(
            tmp_path,
            fleet=expecting(min_value=59.95, max_value=None, strict_min=False),
            microgrid=expecting(MEAN, "active_power", max_value=0.4),
            der=expecting("expect_column_min_to_be_between", "active_power", min_value=0.3),
        )
    )
    assert list(found) == [("a", 0), ("a", 10), ("a", 20), ("b", 10)]
    assert found["a", 0].startswith("expect_column_min_to_be_between: active_power")
    assert found["a", 10].startswith(f"{BETWEEN}: frequency (min_value 59.95): 300 of 300 rows")
    assert found["a", 10].endswith(f"it also fails {MEAN}")


def test_the_nearest_limit_holds(tmp_path):
    assert set(rejected(microgrid_with(tmp_path), recordings(36))) == {("a", 20), ("b", 20)}
    microgrid = microgrid_with(
        tmp_path, fleet={"limits": {"gap": 0.01}}, der={"limits": {"gap": 0.2}}
    )
    assert list(rejected(microgrid, recordings(36))) == [("b", 20)]
    assert list(rejected(microgrid, recordings(6))) == [("b", 20)]


def test_every_rule_can_be_switched_off_and_ranges_changed(tmp_path):
    narrow = {"ranges": {"active_power": [0, 0.6]}}
    [reason] = rejected(microgrid_with(tmp_path, der=narrow)).values()
    assert reason.startswith("range: active_power is outside 0 to 0.6 pu")
    all_off = {"limits": {rule.name: False for rule in RULES}}
    assert rejected(microgrid_with(tmp_path, fleet=all_off, der=narrow), recordings(200)) == {}


def test_a_suite_that_great_expectations_saved_is_judged_and_shown(tmp_path):
    gx.get_context(mode="ephemeral")
    expectation = gx.expectations.ExpectColumnValuesToBeBetween(
        column="frequency", min_value=59.95, mostly=0.9, description="<b>Within the band</b>"
    )
    suite = gx.ExpectationSuite("ours", [expectation])
    (tmp_path / "suite.json").write_text(json.dumps(suite.to_json_dict()))
    microgrid = microgrid_with(tmp_path, microgrid={"suite": "suite.json"})
    checked = validate("m", microgrid.core_ders(), recordings(), PLAN, contracts_of(microgrid))
    assert checked.failures[["der", "rule"]].to_numpy().tolist() == [["a", BETWEEN], ["b", BETWEEN]]
    store_runs(tmp_path, [checked.suite_run])
    [page] = tmp_path.glob("data_docs/validations/custom-m/**/*.html")
    assert "&lt;b&gt;Within the band" in page.read_text()
    assert "2 unexpected values found" in " ".join(page.read_text().split())


def test_a_window_without_the_statistic_fails(tmp_path):
    silent = {"limits": {rule.name: False for rule in RULES}} | expecting(MEAN, max_value=61)
    recorded = recordings()
    recorded["a"].signals.channels["frequency"][:300] = np.nan
    found = rejected(microgrid_with(tmp_path, fleet=silent), recorded)
    assert list(found) == [("a", 0), ("b", 0)]
    assert found["a", 0] == f"{MEAN}: frequency (max_value 61.0): it has too few values"


def test_arguments_that_only_great_expectations_can_fault_are_named(tmp_path):
    kind, bins = "expect_column_kl_divergence_to_be_less_than", [59, 60, 61]
    halves = {"partition_object": {"bins": bins, "weights": [0.5, 0.5]}, "threshold": 1}
    microgrid = microgrid_with(tmp_path, der=expecting(kind, **halves, bucketize_data=False))
    with pytest.raises(UsageError, match=rf"{kind}: frequency.*cannot be computed"):
        rejected(microgrid)


def test_loading_expectations_and_judging_a_band_need_no_great_expectations(tmp_path):
    microgrid_with(tmp_path, fleet=expecting(min_value=59.95))
    code = """
import sys, numpy as np, flows.validate
from data_contracts.archive.measurements import Recording
from data_contracts.contracts import check_windows
from data_contracts.fleet import load_fleet
from data_contracts.fleet.contracts import contracts_of
from pcsindy_core.signals import Signals, WindowPlan
[grid] = load_fleet(sys.argv[1]).microgrids
low = Recording(Signals(0, 30.0, {"frequency": np.linspace(59.8, 59.9, 300)}), np.array([], int))
plan = WindowPlan(np.array([0]), 10, 0)
found = check_windows(grid.core_ders()[1:], {"b": low}, plan, contracts_of(grid))
print(found.rejections["b"][0].code, "great_expectations" in sys.modules)
"""
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "fleet.yaml"])
    assert printed.strip() == b"expectation False"


def test_only_what_can_change_a_verdict_outdates_stored_windows(tmp_path):
    def settings(**levels):
        return contract_settings(microgrid_with(tmp_path, **levels))

    inline = expecting(min_value=59.95)
    described = {"expectations": [inline["expectations"][0] | {"description": "Ours"}]}
    (tmp_path / "suite.json").write_text(json.dumps(described))
    assert settings() == settings(fleet={}) == {}
    assert settings(fleet=inline) == settings(microgrid={"suite": "suite.json"}) != {}
    (tmp_path / "suite.json").write_text(json.dumps(expecting(min_value=59.9)))
    assert settings(fleet=inline) != settings(microgrid={"suite": "suite.json"})
    assert settings(der={"limits": {"gap": 0.2}}) != settings(der={"limits": {"gap": 0.3}})


MISTAKES = [
    (expecting("expect_column_values_to_be_betwen"), f"unknown expectation type.*'{BETWEEN}'"),
    (expecting(column="frequncy", min_value=1), "unknown channel 'frequncy'.*'frequency'"),
    (expecting(column="rocof", min_value=1), "no DER here has rocof"),
    (expecting(min_valu=1), "kwargs.min_valu: unknown key.*'min_value'"),
    (expecting(min_value="low"), "kwargs.min_value: must be a valid number"),
    (expecting(min_value=2, max_value=1), "min_value is above max_value"),
    (expecting(), "give min_value, max_value or both"),
    (expecting(min_value=1, mostly=90), "kwargs.mostly"),
    (expecting(min_value=1, row_condition="frequency > 1"), "would be run as code"),
    (expecting(min_value={"$PARAMETER": "now()"}), "suite parameters are not evaluated"),
    (expecting("unexpected_rows_expectation"), "it needs SQL"),
    (expecting("expect_column_values_to_match_regex", regex="("), "kwargs.regex"),
    ({"expectations": [{"type": BETWEEN}]}, r"expectations\[0\].kwargs: this key is required"),
    ({"limits": {"gaps": 0.2}}, "unknown rule 'gaps'.*'gap'"),
    ({"limits": {"gap": 20}}, "must be a share from 0 to 1, or off"),
    ({"ranges": {"frequency": [61, 59]}}, r"must be \[lowest, highest\]"),
    ({"suite": "absent.json"}, "absent.json: there is no such file"),
    ({"ranges": {"frequency": ["nan", 61]}}, "must be a finite number"),
    ({"suite": "x" * 300}, "it cannot be read"),
    ({"suite": "fleet.yaml"}, "fleet.yaml: it is not JSON"),
]


@pytest.mark.parametrize(("contracts", "message"), MISTAKES)
def test_a_mistake_is_an_error_of_the_fleet_file(tmp_path, contracts, message):
    with pytest.raises(UsageError, match=rf"ders\[a\]\.contracts.*{message}"):
        microgrid_with(tmp_path, der=contracts)
