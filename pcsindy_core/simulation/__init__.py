"""A microgrid simulator with known answers. It shares no equations with the estimators.

truth = simulate(paper_microgrid(), 13, events=PAPER_EVENTS, seed=1)
signals = measure(truth, rate_hz=120, noise="field", seed=1)
ders = truth.microgrid.ders()
"""

from pcsindy_core.simulation.archives import compressed, polled, quantised
from pcsindy_core.simulation.cases import (
    PAPER_EVENTS,
    large_microgrid,
    paper_microgrid,
    with_random_settings,
)
from pcsindy_core.simulation.events import (
    Agc,
    Breaker,
    Dispatch,
    Event,
    LineSwitch,
    LoadStep,
    PvStep,
    Retune,
    SetpointRamp,
    SetpointStep,
    UnitSwitch,
    creep,
)
from pcsindy_core.simulation.excitation import Excitation
from pcsindy_core.simulation.integration import UnstableMicrogridError
from pcsindy_core.simulation.microgrid import Microgrid
from pcsindy_core.simulation.pmu import FIELD_CHANNELS, NOISE_PROFILES, PmuFault, measure
from pcsindy_core.simulation.random_sites import FOREIGN_LAWS, LAWS, random_site
from pcsindy_core.simulation.simulator import Truth, simulate
from pcsindy_core.simulation.sites import (
    Recording,
    Site,
    diesel,
    genset,
    genset_island,
    restored_island,
    stiff_grid,
)

__all__ = [
    "FIELD_CHANNELS",
    "FOREIGN_LAWS",
    "LAWS",
    "NOISE_PROFILES",
    "PAPER_EVENTS",
    "Agc",
    "Breaker",
    "Dispatch",
    "Event",
    "Excitation",
    "LineSwitch",
    "LoadStep",
    "Microgrid",
    "PmuFault",
    "PvStep",
    "Recording",
    "Retune",
    "SetpointRamp",
    "SetpointStep",
    "Site",
    "Truth",
    "UnitSwitch",
    "UnstableMicrogridError",
    "compressed",
    "creep",
    "diesel",
    "genset",
    "genset_island",
    "large_microgrid",
    "measure",
    "paper_microgrid",
    "polled",
    "quantised",
    "random_site",
    "restored_island",
    "simulate",
    "stiff_grid",
    "with_random_settings",
]
