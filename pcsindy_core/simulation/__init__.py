"""A microgrid simulator with known answers. It shares no equations with the estimators.

truth = simulate(paper_microgrid(), 13, events=PAPER_EVENTS, seed=1)
signals = measure(truth, rate_hz=120, noise="field", seed=1)
ders = truth.microgrid.ders()
"""

from pcsindy_core.simulation.cases import (
    PAPER_EVENTS,
    large_microgrid,
    paper_microgrid,
    with_random_settings,
)
from pcsindy_core.simulation.events import (
    Breaker,
    Event,
    LineSwitch,
    LoadStep,
    PvStep,
    Retune,
    SetpointStep,
    creep,
)
from pcsindy_core.simulation.excitation import Excitation
from pcsindy_core.simulation.integration import UnstableMicrogridError
from pcsindy_core.simulation.microgrid import Microgrid
from pcsindy_core.simulation.pmu import NOISE_PROFILES, PmuFault, measure
from pcsindy_core.simulation.simulator import Truth, simulate

__all__ = [
    "NOISE_PROFILES",
    "PAPER_EVENTS",
    "Breaker",
    "Event",
    "Excitation",
    "LineSwitch",
    "LoadStep",
    "Microgrid",
    "PmuFault",
    "PvStep",
    "Retune",
    "SetpointStep",
    "Truth",
    "UnstableMicrogridError",
    "creep",
    "large_microgrid",
    "measure",
    "paper_microgrid",
    "simulate",
    "with_random_settings",
]
