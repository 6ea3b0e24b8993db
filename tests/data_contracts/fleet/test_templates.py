"""Defaults, templates and included files give the fleet that plain lines would."""

import contextlib
import re

import jsonschema
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from data_contracts.fleet import fleet_schema, load_fleet, make_fleet
from flows.comparison.variants import make_variants
from pcsindy_core.errors import UsageError

FILES = {
    "fleet.yaml": """\
include: [shared.yaml, sites/*.yaml, "*.yaml"]
drift: {baseline_windows: 20}
defaults:
  microgrid: {nominal_frequency_hz: 50, sources: [{path: <microgrid>/*.csv}]}
  source: {time: {timezone: Europe/Madrid}}
microgrids:
  - {name: north, template: village}
""",
    "shared.yaml": """\
window_s: 20
drift: {baseline_windows: 5, min_change_percent: 3}
templates:
  metered:
    channels:
      frequency: {column: <pmu>.f, unit: Hz}
      active_power: {column: <pmu>.p, unit: pu}
    vars: {pmu: <der>}
  battery:
    template: metered
    kind: gfm
    nameplate: {droop_percent: 4, inertia_s: 2}
  village:
    ders:
      - {names: [b1, b2], template: battery}
""",
    "sites/south.yaml": """\
microgrids:
  - name: south <b>
    template: village
    ders:
      - {name: b2, nameplate: {droop_percent: 5, inertia_s: null}}
      - {name: b3, template: battery, vars: {pmu: PMU 7}}
""",
}


def write(folder, old="", new=""):
    (folder / "sites").mkdir(exist_ok=True)
    for name, text in FILES.items():
        (folder / name).write_text(text.replace(old, new), encoding="utf-8")
    return folder / "fleet.yaml"


def plain_site(name, *ders):
    source = {"path": f"{name}/*.csv", "time": {"timezone": "Europe/Madrid"}}
    return {"name": name, "nominal_frequency_hz": 50, "sources": [source], "ders": list(ders)}


def plain_der(name, pmu=None, **nameplate):
    channels = {
        "frequency": {"column": f"{pmu or name}.f", "unit": "Hz"},
        "active_power": {"column": f"{pmu or name}.p", "unit": "pu"},
    }
    nameplate = nameplate or {"droop_percent": 4, "inertia_s": 2}
    return {"name": name, "kind": "gfm", "channels": channels, "nameplate": nameplate}


def test_it_is_the_fleet_that_plain_lines_give(tmp_path):
    south = plain_der("b1"), plain_der("b2", droop_percent=5), plain_der("b3", "PMU 7")
    sites = [plain_site("north", plain_der("b1"), plain_der("b2")), plain_site("south <b>", *south)]
    drift = {"baseline_windows": 20, "min_change_percent": 3}
    plain = make_fleet({"window_s": 20, "drift": drift, "microgrids": sites}, tmp_path)
    assert load_fleet(write(tmp_path)).model_dump_json() == plain.model_dump_json()


def test_each_file_meets_the_schema_and_a_plain_one_must_still_be_whole():
    check = jsonschema.Draft202012Validator(fleet_schema())
    assert all(check.is_valid(yaml.safe_load(text)) for text in FILES.values())
    assert not check.is_valid({"microgrids": [{"name": "north"}]})
    assert not check.is_valid(yaml.safe_load(FILES["shared.yaml"].replace("kind", "knd")))


def test_a_comparison_varies_a_key_of_an_included_file(tmp_path):
    variants = make_variants(write(tmp_path), ["window_s=5,30"])
    assert [(one.fleet.window_s, len(one.fleet.microgrids)) for one in variants] == [
        (5, 2),
        (30, 2),
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("kind: gfm", "kind: gfn", r"shared.yaml, line 11: .*ders\[b1\].kind: .*'gfm'\?$"),
        ("kind: gfm", "knd: gfm", r"shared.yaml, line 11: .*'kind'\?$"),
        ("unit: Hz", "unit: kW", "shared.yaml, line 6: .*channels.frequency"),
        ("unit: pu", "unit: kW", "shared.yaml, line 7: .*set base_power_mva"),
        ("inertia_s: 2", "kp: 2", "shared.yaml, line 12: .*has no kp"),
        ("droop_percent: 5", "droop_percent: -5", "south.yaml, line 5: .*positive"),
        ("name: b3", "name: b2, kind: gfm", "south.yaml, line 2: .*'b2' is used 2 times"),
        ("name: b3,", "name: b3, nameplate_file: x.csv,", "south.yaml, line 6: .*x.csv"),
        ("name: b3,", "name: b3, contracts: {suite: x},", "south.yaml, line 6: .*no such file"),
        ("template: battery, v", "template: batery, v", "south.yaml, line 6: .*'battery'"),
        ("vars: {pmu: <der>}", "", "shared.yaml, line 6: <pmu> has no value.*line 15"),
        ("vars: {pmu: <der>}", "template: battery", "line 8: .*battery → metered → battery"),
        ("sites/", "site/", r"fleet.yaml, line 1: include: no file matches 'site/\*.yaml'"),
        ("  source:", "  sources:", "fleet.yaml, line 5: .*did you mean 'source'"),
        ("defaults:", "templates: {village: {}}\ndefaults:", "line 13: .*also in .*yaml, line 3"),
        ("microgrids:\n  - name", "window_s: 5\nmicrogrids:\n  - name", "line 1: .*also in"),
        ("kind: gfm", "kind: gfm\u200b", "shared.yaml: line 11 has an invisible"),
        ("kind: gfm", "kind: <open>", r"shared.yaml, line 11 \(kind\) is still open"),
        ("  - name: south", "\t- name: south", "south.yaml, line 2: invalid YAML"),
        ("{baseline_windows: 20}", "&a {x: *a}", "fleet.yaml, line 2: .*inside its own anchor"),
    ],
    ids=range(20),
)
def test_a_mistake_is_named_where_it_is_written(tmp_path, old, new, message):
    with pytest.raises(UsageError) as raised:
        load_fleet(write(tmp_path, old, new))
    assert re.search(message, str(raised.value).replace(f"{tmp_path}/", "").split(" | ")[0])
    assert str(raised.value).count(" | ") <= 2


def test_300_units_take_a_line_for_each_site(tmp_path):
    sites = "".join(f"\n  - {{name: site{n}, template: village}}" for n in range(149))
    fleet = load_fleet(write(tmp_path, "\n  - {name: north, template: village}", sites + "\n"))
    assert sum(len(microgrid.ders) for microgrid in fleet.microgrids) == 301


def test_what_templates_multiply_to_is_limited(tmp_path, monkeypatch):
    monkeypatch.setattr("data_contracts.limits.FLEET_FILE_VALUES", 1000)
    names = ", ".join(f"b{n}" for n in range(200))
    with pytest.raises(UsageError, match="written out, the fleet is over the limit"):
        load_fleet(write(tmp_path, "b1, b2", names))


KEYS = "microgrids ders sources name names template templates defaults der vars include a"
VALUES = st.recursive(
    st.sampled_from([None, "a", "<a>", "<der>", "shared.yaml", "battery"]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(KEYS.split()), inner, max_size=4)
    ),
)


@settings(max_examples=60)
@given(st.sampled_from(KEYS.split()), VALUES, st.integers(0, 3))
def test_any_shape_is_a_fleet_or_a_clear_refusal(tmp_path_factory, key, value, level):
    folder = write(tmp_path_factory.mktemp("shapes")).parent
    document = {"include": "shared.yaml", "templates": {"a": {}}}
    site = plain_site("north", {"name": "b1", "template": ["battery", "a"]})
    document["microgrids"] = [site]
    [document, site, site["ders"][0], document["templates"]["a"]][level][key] = value
    with contextlib.suppress(UsageError):
        assert make_fleet(document, folder).microgrids
