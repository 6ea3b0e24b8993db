"""A program written against the first release keeps working."""

import importlib
import subprocess
import sys
from pathlib import Path

import pytest

from data_contracts.fleet import load_fleet
from flows.warehouse.database.workspace import Workspace
from pcsindy_core.devices import canonical_nameplate
from tests.support.commands import invoke
from tests.support.interface import interface

# What tests/support/interface.py printed on that release. Never edit it.
RELEASED = Path(__file__).with_name("first_release_interface.txt")
WINDOW = "microgrid,der,window_start"
COLUMNS = {
    "windows": f"{WINDOW},status,reason",
    "estimates": f"{WINDOW},method,parameter,value,std_error",
    "coefficients": f"{WINDOW},method,equation,term,value",
    "metrics": f"{WINDOW},method,metric,equation,value",
    "alerts": "microgrid,der,kind,parameter,onset,detected_at,before,after,before_low,"
    "before_high,after_low,after_high,state,closed_at,message,alert_id",
}
FLEET = """
window_s: 1
step_s: 0.1
microgrids:
  - name: harbour
    nominal_frequency_hz: 50
    base_power_mva: 2
    base_voltage_kv: 0.4
    sources:
      - {path: pmu/**/*.csv, time: {format: day_first, timezone: Europe/Madrid}}
      - {path: s3://logs/harbour/*.parquet}
    ders:
      - name: battery
        kind: gfm
        measured_at: terminal
        channels:
          voltage_magnitude: {column: VP_M, unit: V}
          voltage_angle: {column: VP_A, unit: deg}
          active_power: {column: P, unit: kW, scale: -1}
          status: {column: STAT}
        nameplate: NAMEPLATE
      - name: solar
        kind: gfl
        channels: {frequency: {column: pll_f, unit: Hz}, v_q: {column: pll_vq, unit: pu}}
        nameplate: {kp: 180, ki: 3200, filter_rad_s: 157, damping: 0.7}
"""


def accepted_by_subject(facts):
    return {subject: set(rest) for subject, *rest in (fact.split(" | ") for fact in facts)}


def test_commands_keys_and_calls_accept_all_that_they_did():
    now = accepted_by_subject(interface())
    released = accepted_by_subject(RELEASED.read_text().splitlines())
    assert {subject: now.get(subject) for subject in released} == {
        subject: accepted | now.get(subject, set()) for subject, accepted in released.items()
    }


def test_exported_columns_keep_their_places(tmp_path):
    Workspace(tmp_path).prepare()
    for table, columns in COLUMNS.items():
        heading = invoke("export", table, "--format", "csv", "-w", tmp_path).stdout
        assert heading.startswith(columns)


@pytest.mark.parametrize(
    "nameplate",
    [
        "{droop_percent: 4, inertia_s: 2}",
        "{damping_pu: 25, inertia_s: 2}",
        "{droop_rad_s_per_pu: 12.566, cutoff_rad_s: 6.25}",
    ],
)
def test_a_fleet_file_means_what_it_did(tmp_path, nameplate):
    (tmp_path / "fleet.yaml").write_text(FLEET.replace("NAMEPLATE", nameplate))
    battery, _ = load_fleet(tmp_path / "fleet.yaml").microgrids[0].core_ders()
    expected = {"droop_rad_s_per_pu": 12.566, "cutoff_rad_s": 6.25}
    declared = canonical_nameplate(battery)
    assert {name: declared[name] for name in expected} == pytest.approx(expected, rel=1e-4)


def test_stored_names_of_modules_still_resolve():
    assert callable(importlib.import_module("flows.drift.pyfunc")._load_pyfunc)
    version = subprocess.check_output([sys.executable, "-m", "flows", "--version"], text=True)
    assert version.startswith("pcsindy ")
