"""A mistake in the fleet file is named with its fix."""

import json
from pathlib import Path

import jsonschema
import pytest
import yaml

from data_contracts.fleet import fleet_schema, load_fleet
from pcsindy_core.errors import UsageError

DOCS = Path(__file__).parents[2] / "docs"
GOOD = """
microgrids:
  - name: north
    nominal_frequency_hz: 50
    sources: [{path: "*.csv"}]
    ders:
      - name: battery
        kind: gfm
        channels:
          frequency: {column: f, unit: Hz}
          active_power: {column: p, unit: pu}
"""
ALIAS_BOMB = "a0: &a0 [x, x]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40)
)


def load(folder, text):
    (folder / "fleet.yaml").write_text(text)
    return load_fleet(folder / "fleet.yaml")


def test_defaults(tmp_path):
    fleet = load(tmp_path, "window_s: 20" + GOOD)
    assert (fleet.step_s, fleet.validation_s, len(fleet.methods)) == (20, 3, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("windows_s: 5" + GOOD, "windows_s.*window_s"),
        (GOOD.replace("kind: gfm", "kind: gfn"), "kind.*gfm"),
        (GOOD.replace("active_power", "activepower"), "activepower.*active_power"),
        (GOOD.replace("unit: pu", "unit: kW"), "set base_power_mva"),
        (GOOD.replace("unit: Hz", "unit: kW"), "channels.frequency.*Hz, mHz"),
        (GOOD.replace("    nominal_frequency_hz: 50\n", ""), "nominal_frequency_hz"),
        (GOOD + "        nameplate: {kp: 5}\n", "has no kp"),
        (GOOD + "        kind: gfl\n", "kind.*twice"),
        (GOOD.replace('"*.csv"', "*.csv"), "line 5"),
        (GOOD.replace("  - name: north", "\t- name: north"), "line 3.*not tabs"),
        (ALIAS_BOMB, "limit"),
        ("[" * 500, "deep"),
        ("#" * 9_000_000, "limit"),
    ],
    ids=range(13),
)
def test_a_mistake_is_named(tmp_path, text, message):
    with pytest.raises(UsageError, match=rf"(?s)fleet\.yaml.*{message}"):
        load(tmp_path, text)


def test_the_published_schema_is_current_and_judges_as_we_do():
    schema = json.loads((DOCS / "fleet.schema.json").read_text(encoding="utf-8"))
    assert schema == fleet_schema(), "run: pcsindy schema > docs/fleet.schema.json"
    jsonschema.validate(yaml.safe_load(GOOD), schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(yaml.safe_load(GOOD.replace("active_power", "power")), schema)


def test_the_example_in_the_docs_loads(tmp_path):
    page = (DOCS / "fleet-file.md").read_text(encoding="utf-8")
    example = page.split("```yaml\n")[1].split("```")[0]
    assert len(load(tmp_path, example).microgrids[0].ders) == 2
