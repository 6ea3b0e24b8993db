"""The demo's fleet: copies of the paper's microgrid, and three sites as a utility sees them."""

from pathlib import Path

from flows.cli.simulated_archive import FLEET_FILE, write_archive
from flows.warehouse.archive.catalog import microgrid_names
from flows.warehouse.database.workspace import Workspace
from pcsindy_core.errors import UsageError
from pcsindy_core.simulation import Breaker, LoadStep, PmuFault, Retune, SetpointStep, creep
from pcsindy_core.simulation.grid_support import SupportSettings
from pcsindy_core.simulation.scenarios import RecordingPlan, Scenario, SiteScenario, SupportScenario
from pcsindy_core.simulation.sites import genset_island, hybrid_island

_ARCHIVE = "demo-archive"
PLAN = RecordingPlan(duration_s=600, file_s=120)
# The benchmark is the costliest method, and a few windows show how it compares.
FLEET_SETTINGS = {"intuitive_every": 10}
SITE_SETTINGS = {"island": {"base_power_mva": 1.0, "load_shedding_hz": 57.0}}

# Every microgrid lives through these, and none of them is drift.
_EVERYDAY_EVENTS = (
    LoadStep(133, bus=3, change_pu=0.2),
    SetpointStep(215, "gfm1", change_pu=0.18),
    Breaker(404, closed=True),
    Breaker(437, closed=False),
)
_FAILING_PMU = (
    PmuFault("gfl2", 360, noise_factor=4),
    PmuFault("gfl2", 474, 479, kind="silent"),
    PmuFault("gfl2", 533, 539, kind="frozen"),
)
STORIES = {
    "campus": "healthy",
    "harbour": "the droop of gfm1 is raised by 10% at 00:05:00",
    "quarry": "the gain Kp of gfl3 creeps up by 8% from 00:02:30 to the end",
    "village": "the PMU of gfl2 gets four times noisier at 00:06:00, then drops out and sticks",
    "island": "a battery and a diesel, seen only by terminal PMUs, lose 300 kW of load at 00:08:20",
    "feeder": "the over-frequency droop of a battery is 3%, and its settings file says 5%",
    "outpost": "a diesel and a battery, both set right, polled by SCADA every second for 30 min",
}
SCENARIOS = (
    Scenario("campus", events=_EVERYDAY_EVENTS),
    Scenario("harbour", events=(*_EVERYDAY_EVENTS, Retune(300, "gfm1", "droop_rad_s_per_pu", 1.1))),
    Scenario("quarry", events=(*_EVERYDAY_EVENTS, *creep(150, 600, "gfl3", "kp", 1.08))),
    Scenario("village", events=_EVERYDAY_EVENTS, faults=_FAILING_PMU),
    SiteScenario("island", hybrid_island(), [LoadStep(500, bus=1, change_pu=-0.3)]),
    SupportScenario("feeder", SupportSettings(over_droop_percent=3.0), der="battery"),
    SiteScenario("outpost", genset_island(), poll_s=1, duration_s=1800),
)


def ensure_demo_archive(workspace: Workspace) -> Path:
    """The demo's fleet file inside the workspace, simulating its archive unless it is there."""
    archive = workspace.root / _ARCHIVE
    if _holds_another_fleet(workspace):
        raise UsageError(
            f"{workspace.root} holds another fleet's results; name a new folder with --workspace"
        )
    if not (archive / FLEET_FILE).exists():
        write_archive(archive, SCENARIOS, PLAN, FLEET_SETTINGS, site_settings=SITE_SETTINGS)
    return archive / FLEET_FILE


def _holds_another_fleet(workspace: Workspace) -> bool:
    if not workspace.warehouse.path.exists():
        return False
    with workspace.warehouse.read() as connection:
        stored = microgrid_names(connection)
    has_archive = (workspace.root / _ARCHIVE).is_dir()
    return any(name not in STORIES or not has_archive for name in stored)
