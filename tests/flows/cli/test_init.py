"""`pcsindy init`, and then `identify`, as a newcomer would use them."""

import numpy as np
import pandas as pd
import pytest
import yaml
from typer.testing import CliRunner

from data_contracts.errors import ArchiveError
from flows.cli.app import build_app
from pcsindy_core.errors import UsageError
from tests.support import outside_data
from tests.support.commands import answer, invoke
from tests.support.strangers_files import CUTOFF_RAD_S, recording, table
from tests.support.waveform_records import waveforms, write_comtrade

R = recording()
PLAIN = {"Frequency": R.f, "P (kW)": 1e3 * R.p}
OMEGA = {"omega": 2 * np.pi * R.df, "P (kW)": 1e3 * R.p}
AWKWARD = outside_data.FOLDER / "awkward"
WITHOUT_DROOP = {"clock_failed", "cfg2_then_cfg3", "late_first_sample", "omega_without_unit"}


def archive(folder, columns, name="pmu.csv", **options):
    folder.mkdir(exist_ok=True)
    table(columns, **options).to_csv(folder / name)
    return folder / name


def median_of(parameter, found):
    rows = found["assessments"] or [row for row in found["estimates"] if row["method"] == "pcsindy"]
    return np.median([row["value"] for row in rows if row["parameter"] == parameter])


def droop_percent(fleet):
    return median_of("droop_percent", answer("identify", fleet))


def test_the_trial_says_what_is_found_and_what_it_rests_on(tmp_path):
    outcome = invoke("init", archive(tmp_path, PLAIN))
    assert "droop_percent 4" in outcome.stderr
    assert "if its rating is 1 MVA, a guess" in outcome.stderr
    assert "CONFIRMED: its law explains the frequency" in outcome.stdout


def test_the_trial_names_a_missing_channel(tmp_path):
    assert "lacks active_power" in invoke("init", archive(tmp_path, {"f": R.f})).stderr


def test_a_measurement_whose_cells_are_text_is_named(tmp_path):
    columns = {"Frequency (Hz)": [f"{hz} cps" for hz in R.f], "Bay": "north", "P (kW)": 1e3 * R.p}
    assert "no numbers in 'Frequency (Hz)':" in invoke("init", archive(tmp_path, columns)).stderr


def test_an_answer_that_is_typed_is_written_into_the_draft(tmp_path):
    arguments = ["init", str(archive(tmp_path, OMEGA)), "--ask"]
    outcome = CliRunner().invoke(build_app(), arguments, input="rpm\nrad/s\n")
    assert outcome.stderr.count("Which unit is 'omega' in?") == 1
    assert "unit: rad/s" in outcome.stdout
    assert "droop_percent 4" in outcome.stderr


@pytest.mark.parametrize("command", ["identify", "run"])
def test_an_open_line_stops_the_other_commands(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    assert "still open" in invoke("init", archive(tmp_path, OMEGA), "-o", "fleet.yaml").stderr
    with pytest.raises(UsageError, match=r"line \d+ \(frequency\) is still open. Which unit"):
        invoke(command, "fleet.yaml")


def test_a_short_recording_is_one_window(tmp_path):
    short = {name: values[:600] for name, values in PLAIN.items()}
    invoke("init", archive(tmp_path, short, start="2024-03-15 10:00:05"), "-o", tmp_path / "f.yaml")
    assert [row["status"] for row in answer("identify", tmp_path / "f.yaml")["windows"]] == ["ok"]


def test_short_files_that_follow_each_other_keep_the_usual_window(tmp_path):
    for number in range(4):
        table(PLAIN)[250 * number :][:250].to_csv(tmp_path / f"pmu_20240315_{number}.csv")
    outcome = invoke("init", tmp_path)
    assert "window_s: 10\n" in outcome.stdout
    assert "droop_percent 4" in outcome.stderr


def test_the_path_of_a_lone_dated_file_takes_in_later_files(tmp_path):
    def path(given):
        draft = yaml.safe_load(invoke("init", given).stdout)
        return draft["microgrids"][0]["sources"][0]["path"]

    few = {"f": R.f[:50]}
    first = archive(tmp_path, few, "pmu7_20240315T100000Z.csv")
    assert path(tmp_path) == str(tmp_path / "pmu7_*.csv")
    archive(tmp_path, few, "pmu7_20240316T100000Z.csv")
    assert path(first) == str(first)


def test_a_microgrid_is_named_after_its_site(tmp_path):
    def name(*arguments):
        return yaml.safe_load(invoke("init", *arguments).stdout)["microgrids"][0]["name"]

    few = {"f": R.f[:50]}
    assert name(archive(tmp_path / "Harbour", few, "data.csv")) == "harbour"
    assert name(archive(tmp_path / "north", few, "bess_2024-03-15.csv")) == "north-bess"
    assert name(tmp_path / "north", "--name", "Site 7") == "Site 7"


@pytest.mark.parametrize(
    ("name", "power_rows"),
    [
        ("frames_later.csv", slice(24, None, 4)),
        ("between_frames.csv", slice(26, None, 4)),
        ("faster.xlsx", slice(1, None, 2)),
    ],
)
def test_each_signal_is_put_on_its_own_time_column(tmp_path, monkeypatch, name, power_rows):
    monkeypatch.setattr("flows.cli.draft_trial.try_draft", lambda *_: ())
    fine = recording(rate_hz=200)
    both = table({"Frequency (Hz)": fine.f, "P (kW)": 1e3 * fine.p}, rate_hz=200)
    series = [both["Frequency (Hz)"][::4], both["P (kW)"][power_rows]]
    sheet = pd.concat([each.reset_index() for each in series], axis=1)
    (sheet.to_csv if name.endswith("csv") else sheet.to_excel)(tmp_path / name, index=False)
    invoke("init", tmp_path / name, "-o", tmp_path / "fleet.yaml")
    found = answer("identify", tmp_path / "fleet.yaml")
    assert median_of("droop_percent", found) == pytest.approx(4, rel=0.02)
    assert median_of("cutoff_rad_s", found) == pytest.approx(CUTOFF_RAD_S, rel=0.02)


def grafana_rows(path):
    wide = table({"bess P": [f"{p:.6f} MW" for p in R.p], "bess f": R.f})
    wide.melt(var_name="Series", value_name="Value", ignore_index=False).to_csv(path, sep=";")


def secondary_watts(path):
    """With the ratio on every channel, as relays write it."""
    lines = ["S,D,1999", "2,2A,0D", "1,P,,,kW,1,0,0,0,1e9,300,1,S", "2,Freq,,,,1,0,0,0,1e9,300,1,S"]
    start = "15/03/2024,10:00:00.000000"
    path.write_text("\n".join([*lines, "50", "1", "50,1000", start, start, "ASCII", "1"]))
    rows = pd.DataFrame({"t": 20_000 * np.arange(1000), "p": 1e3 * R.p / 300, "f": R.f})
    rows.set_axis(range(1, 1001)).to_csv(path.with_suffix(".dat"), header=False)


@pytest.mark.parametrize(("name", "write"), [("a.csv", grafana_rows), ("a.cfg", secondary_watts)])
def test_an_export_gives_its_settings_with_no_edit(tmp_path, monkeypatch, name, write):
    monkeypatch.setattr("flows.cli.draft_trial.try_draft", lambda *_: ())
    write(tmp_path / name)
    invoke("init", tmp_path / name, "-o", tmp_path / "fleet.yaml")
    assert "base_power_mva: 1 " in (tmp_path / "fleet.yaml").read_text()
    found = answer("identify", tmp_path / "fleet.yaml")
    assert median_of("droop_percent", found) == pytest.approx(4, rel=0.02)
    assert median_of("cutoff_rad_s", found) == pytest.approx(CUTOFF_RAD_S, rel=0.02)


WAVEFORMS = {
    "any order": lambda: waveforms(1920, 60)[["IB", "VC", "IA", "VA", "IC", "VB"]],
    "one phase": lambda: waveforms(1000)[["VA", "IA"]].set_axis(["u (V)", "i (A)"], axis=1),
    "peaks of 1 pu": lambda: waveforms(1000) / np.repeat([326.6, 2041.2], 3),
}


@pytest.mark.parametrize("form", WAVEFORMS)
def test_waveforms_give_their_settings(tmp_path, monkeypatch, form):
    monkeypatch.setattr("flows.cli.draft_trial.try_draft", lambda *_: ())
    WAVEFORMS[form]().to_parquet(tmp_path / "relay.parquet")
    invoke("init", tmp_path / "relay.parquet", "-o", fleet := tmp_path / "fleet.yaml")
    assert droop_percent(fleet) == pytest.approx(4, rel=0.02)
    # This converter has no reactance, so its terminal shows the controller's own frequency.
    fleet.write_text(fleet.read_text().replace("measured_at: terminal", "measured_at: controller"))
    found = answer("identify", fleet)
    assert median_of("cutoff_rad_s", found) == pytest.approx(CUTOFF_RAD_S, rel=0.02)


def test_a_fault_record_is_said_to_be_too_short(tmp_path):
    record = write_comtrade(tmp_path / "fault.cfg", waveforms(1000)[:0.999])
    assert "too short to identify from" in answer("inspect", record)["problems"][1]
    with pytest.raises(ArchiveError, match=r"fault\.cfg: its waveforms last 1 s.*too short"):
        invoke("init", record)


@outside_data.needed
@pytest.mark.parametrize(
    "name",
    sorted(
        path.name
        for path in AWKWARD.glob("*")
        if path.suffix != ".dat" and path.stem not in WITHOUT_DROOP
    ),
)
def test_an_awkward_file_gives_its_droop_with_no_edit(tmp_path, monkeypatch, name):
    monkeypatch.setattr("flows.cli.draft_trial.try_draft", lambda *_: ())  # halves the time
    assert invoke("init", AWKWARD / name, "-o", tmp_path / "fleet.yaml").exit_code == 0
    assert droop_percent(tmp_path / "fleet.yaml") == pytest.approx(4, rel=0.02)
