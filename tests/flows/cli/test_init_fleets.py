"""`pcsindy init` on the files of several sites, and on a fleet file that exists."""

import difflib

import pytest

from data_contracts.archive.finding import list_files
from data_contracts.fleet import load_fleet
from pcsindy_core.errors import UsageError
from tests.support.commands import invoke
from tests.support.strangers_files import recording, table


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr("flows.cli.draft_trial.try_draft", lambda *_: ())
    monkeypatch.chdir(tmp_path)
    return tmp_path


def write(path, seed=0, nominal_hz=50, day=15, share=1.0, columns=("f", "P (kW)")):
    unit = recording(nominal_hz, seed=seed)
    values = {"P (kW)": 1e3 * share * unit.p, "f": unit.f, "P set (kW)": 550 + 0 * unit.p}
    path.parent.mkdir(parents=True, exist_ok=True)
    chosen = {name: values[name.removeprefix("pv ")] for name in columns}
    table(chosen, start=f"2024-03-{day} 10:00").to_csv(path)


def sites(folder):
    """By microgrid: its nominal frequency, its number of DERs, and the files that it reads."""
    fleet = load_fleet(folder / "fleet.yaml")
    return {
        site.name: (
            site.nominal_frequency_hz,
            len(site.ders),
            sorted(file.url.removeprefix(f"{folder}/") for file in list_files(fleet, site)),
        )
        for site in fleet.microgrids
    }


def test_each_folder_is_a_site_whatever_its_times(folder):
    write(folder / "north/pmu/20240315.csv")
    write(folder / "north/scada/targets.csv", columns=["P set (kW)"])
    write(folder / "south/data.csv", seed=1, nominal_hz=60, day=16)
    write(folder / "site=1001/data.csv", day=17)
    write(folder / "west/f/data.csv", day=18, columns=["f"])
    write(folder / "west/power/data.csv", day=18, columns=["P (kW)"])
    invoke("init", ".", "-o", "fleet.yaml")
    assert sites(folder) == {
        "north": (50, 1, ["north/pmu/20240315.csv", "north/scada/targets.csv"]),
        "site-1001": (50, 1, ["site=1001/data.csv"]),
        "south": (60, 1, ["south/data.csv"]),
        "west": (50, 1, ["west/f/data.csv", "west/power/data.csv"]),
    }


def test_within_a_folder_the_frequency_tells_sites_apart(folder):
    write(folder / "coast/harbour_a.csv")
    write(folder / "coast/bess2/harbour_b.csv", share=0.5)
    write(folder / "coast/island.csv", seed=2)
    invoke("init", "coast", "-o", "fleet.yaml")
    assert sorted(sites(folder).values()) == [
        (50, 1, ["coast/island.csv"]),
        (50, 2, ["coast/bess2/harbour_b.csv", "coast/harbour_a.csv"]),
    ]
    (folder / "fleet.yaml").unlink()
    invoke("init", "coast", "--name", "one", "-o", "fleet.yaml")
    assert sites(folder)["one"][1] == 3


SITE = """\
- name: south  # our first
  nominal_frequency_hz: 50
  sources:
  - path: old/*.csv
  ders:
      - name: der1
        kind: gfm
        base_power_mva: 1
        channels: {frequency: {column: f, unit: Hz}, active_power: {column: P, unit: kW}}
        # nameplate: {droop_percent: 4}"""
FILES = {
    "later keys": f"# Größe\nmicrogrids:\n{SITE}\n\n# Weekly\nretention_days: 7\n".encode(),
    "no last line break": f"---\nmicrogrids: &all\n{SITE.rpartition(chr(10))[0]}".encode(),
    "from Windows": f"microgrids:\n{SITE}\n...\n".replace("\n", "\r\n").encode("utf-8-sig"),
    "a code page": f"# Größe\nmicrogrids:\n{SITE}\n".encode("cp1252"),
    "only an include": b"include: [other.yaml]  # all sites\n",
}


def assert_only_inserted(before, after):
    changes = difflib.SequenceMatcher(None, before.splitlines(), after.splitlines()).get_opcodes()
    assert {change[0] for change in changes} == {"equal", "insert"}


@pytest.mark.parametrize("form", FILES)
def test_a_site_is_added_and_every_line_stays(folder, form):
    write(folder / "old/a.csv")
    write(folder / "south/data.csv", seed=1)
    (folder / "other.yaml").write_text(f"microgrids:\n{SITE}")
    (fleet := folder / "fleet.yaml").write_bytes(FILES[form])
    assert "Added to fleet.yaml" in invoke("init", ".", "-o", "fleet.yaml").stderr
    assert sites(folder) == {
        "south": (50, 1, ["old/a.csv"]),
        "south_2": (50, 1, ["south/data.csv"]),
    }
    assert_only_inserted(FILES[form], added := fleet.read_bytes())
    assert (b"# Weekly\nretention" in added) == (b"Weekly" in added)
    assert added.count(b"\r\n") in (0, added.count(b"\n"))
    with pytest.raises(UsageError, match="reads all these files"):
        invoke("init", ".", "-o", "fleet.yaml")
    assert fleet.read_bytes() == added


def test_a_unit_is_added_to_the_site_that_is_named(folder):
    write(folder / "old/a.csv")
    write(folder / "new.csv", columns=["pv f", "pv P (kW)"])
    (fleet := folder / "fleet.yaml").write_bytes(before := FILES["later keys"])
    invoke("init", "new.csv", "--name", "south", "-o", "fleet.yaml")
    assert sites(folder) == {"south": (50, 2, ["new.csv", "old/a.csv"])}
    assert_only_inserted(before, fleet.read_bytes())


@pytest.mark.parametrize(
    ("content", "arguments", "cause"),
    [
        (b"My notes", [], "is not a fleet file"),
        (FILES["a code page"], ["--name", "south"], "would read its column 'f' from the new files"),
        (b"include: [other.yaml]\nmicrogrids: []", [], "not written as a list of lines"),
    ],
)
def test_a_file_that_cannot_be_added_to_stays_as_it_is(folder, content, arguments, cause):
    write(folder / "new.csv")
    (folder / "other.yaml").write_text(f"microgrids:\n{SITE}")
    (fleet := folder / "fleet.yaml").write_bytes(content)
    with pytest.raises(UsageError, match=cause):
        invoke("init", "new.csv", "-o", "fleet.yaml", *arguments)
    assert fleet.read_bytes() == content
