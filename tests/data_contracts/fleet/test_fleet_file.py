"""A mistake in the fleet file is named with its fix."""

import json
from pathlib import Path

import jsonschema
import pytest
import yaml

from data_contracts.fleet import fleet_schema, load_fleet
from pcsindy_core.errors import UsageError

DOCS = Path(__file__).parents[3] / "docs"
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
    (folder / "fleet.yaml").write_text(text, encoding="utf-8")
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


def test_the_examples_in_the_docs_load(tmp_path):
    page = (DOCS / "fleet-file.md").read_text(encoding="utf-8")
    fleets = [load(tmp_path, part.split("```")[0]) for part in page.split("```yaml\n")[1:]]
    assert [[len(site.ders) for site in one.microgrids] for one in fleets] == [[2], [4, 4, 5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD.replace("    ders:", "\xa0\xa0\xa0\xa0ders:"), "line 6 has a no-break space"),
        (GOOD.replace("kind: gfm", "kind:\xa0gfm"), "line 8 has a no-break space"),
        (GOOD.replace("name: north", "name:\u202fnorth"), "line 3 has a narrow no-break space"),
        (GOOD.replace("name: north", "name: north\xa0bay"), "cannot hold a no-break space"),
        (f"```yaml{GOOD}```\n", "line 1 is a Markdown fence"),
        (f"{GOOD}```\n", "line 12 is a Markdown fence"),
        (GOOD.replace("kind: gfm", "kind: gfm ✅"), "line 8 has an emoji"),
        (GOOD.replace("north", r'"north \ud83d\udd0b"'), "line 3 writes an emoji as JSON does"),
        (GOOD.replace("north", "👩\u200d🔧"), "inside some emoji"),
        (GOOD.replace("kind", "\u200bkind"), "line 8 has an invisible character"),
        (GOOD.replace("unit: Hz", "unit: “Hz”"), "line 10 has typographic quotes"),
        (
            GOOD.replace("unit: Hz}", "unit: <open>}  # OPEN: Which unit?"),
            r"line 10 \(frequency\) is still open. Which unit\?",
        ),
    ],
    ids=range(12),
)
def test_what_is_hard_to_see_is_named(tmp_path, text, message):
    with pytest.raises(UsageError, match=message):
        load(tmp_path, text)


def test_an_emoji_may_stand_in_a_name_or_a_comment(tmp_path):
    fleet = load(tmp_path, GOOD.replace("battery", "battery 🔋  # ✅\xa0checked"))
    assert fleet.microgrids[0].ders[0].name == "battery 🔋"


def test_a_base_that_no_unit_has_is_flagged(tmp_path):
    assert not load(tmp_path, GOOD + "        base_power_mva: 900\n").microgrids[0].notes
    [note] = load(tmp_path, GOOD + "        base_power_mva: 1e6\n").microgrids[0].notes
    assert "look like watts" in note
