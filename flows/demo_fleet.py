"""The demo's fleet: four copies of the paper's microgrid, three of them with something to find."""

from pathlib import Path

from flows.simulated_archive import FLEET_FILE, RecordingPlan, Scenario, write_archive
from flows.stores.workspace import Workspace
from pcsindy_core.errors import UsageError
from pcsindy_core.simulation import Breaker, LoadStep, PmuFault, Retune, SetpointStep, creep

PLAN = RecordingPlan(duration_s=600, file_s=120)
# The benchmark is the costliest method, and a few windows show how it compares.
FLEET_SETTINGS = {"intuitive_every": 10}

# Every microgrid lives through these, and none of them is drift.
_EVERYDAY_EVENTS = (
    LoadStep(133, bus=3, change_pu=0.2),
    SetpointStep(215, "gfm1", change_pu=0.18),
    Breaker(404, closed=True),
    Breaker(437, closed=False),
)
STORIES = {
    "campus": "healthy",
    "harbour": "the droop of gfm1 is raised by 10% at 00:05:00",
    "quarry": "the gain Kp of gfl3 creeps up by 8% from 00:02:30 to the end",
    "village": "the PMU of gfl2 gets four times noisier at 00:06:00",
}
SCENARIOS = (
    Scenario("campus", events=_EVERYDAY_EVENTS),
    Scenario("harbour", events=(*_EVERYDAY_EVENTS, Retune(300, "gfm1", "droop_rad_s_per_pu", 1.1))),
    Scenario("quarry", events=(*_EVERYDAY_EVENTS, *creep(150, 600, "gfl3", "kp", 1.08))),
    Scenario("village", events=_EVERYDAY_EVENTS, faults=[PmuFault("gfl2", 360, noise_factor=4)]),
)


def ensure_demo_archive(workspace: Workspace) -> Path:
    """The demo's fleet file inside the workspace, simulating its archive unless it is there."""
    archive = workspace.root / "demo-archive"
    if workspace.warehouse.path.exists() and not archive.is_dir():
        raise UsageError(
            f"{workspace.root} holds another fleet's results; name a new folder with --workspace"
        )
    if not (archive / FLEET_FILE).exists():
        write_archive(archive, SCENARIOS, PLAN, FLEET_SETTINGS)
    return archive / FLEET_FILE
