import json

import pandas as pd
import pytest
from typer.testing import CliRunner

from data_contracts.fleet import load_fleet
from flows.cli.app import build_app
from pcsindy_core.errors import UsageError


def pcsindy(*arguments):
    return CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize("file_format", ["csv", "parquet"])
def test_identify_finds_the_true_parameters_in_a_simulated_archive(tmp_path, file_format):
    options = ["--format", file_format, "--rate", 100, "--nominal-frequency", 50, "--duration", 10]
    assert pcsindy("simulate", tmp_path, *options).exit_code == 0
    truth = json.loads((tmp_path / "truth.json").read_text())["microgrids"]["microgrid-1"]
    output = pcsindy("identify", tmp_path / "fleet.yaml", "--json").stdout
    found = {
        (row["der"], row["parameter"]): row["value"]
        for row in json.loads(output)["estimates"]
        if row["method"] == "pcsindy"
    }
    assert len(truth["parameters"]) == 4
    for der, parameters in truth["parameters"].items():
        for name, value in parameters.items():
            assert found[der, name] == pytest.approx(value, rel=0.03)


def test_the_seed_fixes_the_archive_and_microgrids_differ(tmp_path):
    def tables(folder, seed):
        pcsindy("simulate", tmp_path / folder, "--microgrids", 2, "--duration", 2, "--seed", seed)
        return [pd.read_parquet(path) for path in sorted(tmp_path.glob(f"{folder}/*/*.parquet"))]

    first, again, other = tables("a", 1), tables("b", 1), tables("c", 2)
    assert len(first[0]) == 240
    assert first[1].equals(again[1])
    assert not first[0].equals(other[0])
    assert not first[0].equals(first[1])


def test_terminal_pmus_record_phasors_and_no_controller_signal(tmp_path):
    pcsindy("simulate", tmp_path, "--terminal-pmu", "M", "--ders", 2, "--duration", 2)
    [microgrid] = load_fleet(tmp_path / "fleet.yaml").microgrids
    assert [der.measured_at for der in microgrid.ders] == ["terminal"] * 2
    assert {"voltage_angle", "current_magnitude"} <= set(microgrid.ders[1].channels)
    assert "v_q" not in microgrid.ders[1].channels


def test_it_overwrites_nothing(tmp_path):
    (tmp_path / "fleet.yaml").write_text("mine")
    with pytest.raises(UsageError, match="not an empty folder"):
        pcsindy("simulate", tmp_path)
    assert (tmp_path / "fleet.yaml").read_text() == "mine"


def test_a_run_too_long_for_memory_is_refused_at_once(tmp_path):
    with pytest.raises(UsageError, match="1667 s at most"):
        pcsindy("simulate", tmp_path, "--ders", 100, "--duration", 3600)


@pytest.mark.parametrize(
    ("options", "kind", "stated"),
    [
        ("island --restoration 5 --restoration-step 1", "gfm", "restoration_s"),
        ("diesel --retune 1:unit:inertia_s:2", "machine", "inertia_s"),
        ("grid --terminal-pmu M --nominal-frequency 50", "gfm", "qv_droop_percent"),
        ("random --law washout", "gfm", "droop_percent"),
    ],
)
def test_a_site_is_seen_from_its_terminal_with_no_setpoint(tmp_path, options, kind, stated):
    assert pcsindy("simulate", tmp_path, "--duration", 2, "--case", *options.split()).exit_code == 0
    der = load_fleet(tmp_path / "fleet.yaml").microgrids[0].ders[0]
    assert (der.kind, der.measured_at) == (kind, "terminal")
    assert "reactive_power" in der.channels
    assert "power_setpoint" not in der.channels
    truth = json.loads((tmp_path / "truth.json").read_text())["microgrids"]["microgrid-1"]
    assert der.nameplate[stated] == pytest.approx(truth["settings"]["unit"][stated])
    factor = truth["final_parameters"]["unit"][stated] / der.nameplate[stated]
    assert factor == (2 if "--retune" in options else 1)
    assert len(pd.read_parquet(tmp_path / "microgrid-1")) == 60


def test_scada_logs_a_genset_and_a_battery_in_rounded_rows_with_no_angle(tmp_path):
    options = "--case scada --genset hydro --poll 3 --duration 30 --retune 9:unit:droop_percent:1.5"
    assert pcsindy("simulate", tmp_path, *options.split()).exit_code == 0
    ders = load_fleet(tmp_path / "fleet.yaml").microgrids[0].ders
    assert [(der.name, der.kind) for der in ders] == [("unit", "machine"), ("battery", "gfm")]
    assert not {"voltage_angle", "rocof"} & set(ders[0].channels)
    table = pd.read_parquet(tmp_path / "microgrid-1")
    assert table["time"].dt.second.tolist() == list(range(0, 30, 3))
    assert table["unit.frequency"].tolist() == pytest.approx(table["unit.frequency"].round(3), 1e-9)
    truth = json.loads((tmp_path / "truth.json").read_text())["microgrids"]["microgrid-1"]
    assert truth["laws"]["unit"] == "HydroTurbine"
    assert truth["final_parameters"]["unit"]["droop_percent"] == 6


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--law washout", "needs --case random"),
        ("--poll 2", "needs --case scada"),
        ("--case scada --rate 10", "takes --poll"),
        ("--case random --law pid", "'pid' is unknown"),
        ("--case diesel --restoration-step 2", "needs a --restoration"),
        ("--retune 5:gfm1:kp", "write it like"),
        ("--retune 50:gfl2:kp:2", "within the 13 s"),
        ("--retune 5:gfm1:kp:2", "gfm1 has no kp"),
        ("--retune 5:unit:kp:2", "no converter is named"),
    ],
)
def test_an_option_that_cannot_act_is_refused_and_nothing_is_written(tmp_path, options, cause):
    with pytest.raises(UsageError, match=cause):
        pcsindy("simulate", tmp_path, *options.split())
    assert not any(tmp_path.iterdir())
