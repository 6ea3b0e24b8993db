"""`pcsindy settings`, on a warehouse that holds a monitor's conclusions."""

import pytest

from data_contracts.fleet import Fleet
from data_contracts.fleet.settings_file import read_settings_file
from flows.warehouse.archive.catalog import adopt_settings
from flows.warehouse.database.workspace import Workspace
from flows.warehouse.drift.findings import Findings, store_findings
from pcsindy_core.drift.monitor import DriftRules, Monitor
from pcsindy_core.errors import UsageError
from pcsindy_core.signals import NS_PER_S
from pcsindy_core.simulation.grid_support import (
    Feeder,
    SupportingUnit,
    SupportSettings,
    record_unit,
)
from tests.support.commands import invoke
from tests.support.supporting_units import evidence_of

CHANNELS = {
    "frequency": {"column": "f", "unit": "Hz"},
    "active_power": {"column": "p", "unit": "pu"},
}
DERS = [
    {"name": "bess", "kind": "gfl", "measured_at": "terminal", "channels": CHANNELS},
    {"name": "diesel", "kind": "machine", "channels": CHANNELS},
]


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    """At north, a battery whose volt-var is switched off halfway."""
    site = {"nominal_frequency_hz": 60, "sources": [{"path": "none.csv"}], "ders": DERS}
    fleet = Fleet.model_validate({"microgrids": [site | {"name": n} for n in ("north", "south")]})
    der = fleet.microgrids[0].core_ders()[0]
    unit = SupportingUnit(retunes=[(360, SupportSettings(volt_var=False))])
    signals = record_unit(unit, Feeder(wander_s=15), 840, rate_hz=10)
    monitor, findings = Monitor(der, DriftRules(10 * NS_PER_S)), Findings("north")
    for evidence in evidence_of(der, signals):
        monitor.weigh(evidence)
    findings.add_conclusions(monitor)
    workspace = Workspace(tmp_path_factory.mktemp("workspace"))
    with workspace.locked(), workspace.warehouse.write() as connection:
        adopt_settings(connection, fleet)
        store_findings(connection, "north", findings.take())
    return workspace.root


def test_it_writes_the_present_settings_and_not_the_closed_ones(workspace, tmp_path):
    invoke("settings", "bess", "-w", workspace, "--microgrid", "north", "-o", tmp_path / "s.csv")
    settings = read_settings_file(tmp_path / "s.csv")
    assert settings.nameplate["over_droop_percent"] == pytest.approx(5, rel=0.03)
    assert settings.functions == {"volt_var": False}
    assert "QV_CURVE_V3-AS,\n" in (tmp_path / "s.csv").read_text()


def test_the_format_follows_the_kind(workspace):
    result = invoke("settings", "diesel", "-w", workspace, "--microgrid", "south")
    assert result.stdout.splitlines()[1] == "R,,,not identified"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["bes"], "did you mean 'bess'"),
        (["bess"], "give --microgrid"),
        (["bess", "--microgrid", "nort"], "did you mean 'north'"),
        (["bess", "--microgrid", "north", "--format", "tgov1"], "its format is epri"),
        (["bess", "--microgrid", "north", "-o", "no/such/folder.csv"], "cannot write"),
    ],
)
def test_mistakes_are_named(workspace, arguments, message):
    with pytest.raises(UsageError, match=message):
        invoke("settings", *arguments, "-w", workspace)
