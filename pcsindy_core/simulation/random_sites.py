"""Sites drawn at random across the laws, the networks and the settings of real equipment."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pcsindy_core.simulation.converters import (
    DelayedDroop,
    GridForming,
    LeadLagDroop,
    PowerFilterDroop,
    UnfilteredDroop,
    VirtualMachine,
    VirtualOscillator,
)
from pcsindy_core.simulation.equilibrium import dispatch
from pcsindy_core.simulation.events import Dispatch
from pcsindy_core.simulation.integration import UnstableMicrogridError
from pcsindy_core.simulation.machines import HydroMachine, Machine
from pcsindy_core.simulation.sites import (
    NEIGHBOUR_BUS,
    NETWORKS,
    ORDINARY,
    UNIT,
    UNIT_BUS,
    Site,
    feeder,
    refuse_unknown,
)
from pcsindy_core.simulation.sources import VoltageSource

MOST_DRAWS = 200
# Equipment is not commissioned with a swing that rings for longer than this damping allows.
LEAST_DAMPING_RATIO = 0.03


class _Draw:
    """Calling it draws log-uniformly between two limits."""

    def __init__(self, seed: int):
        self.rng = np.random.default_rng([seed, 2])

    def __call__(self, low: float, high: float) -> float:
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def one_of(self, names: tuple[str, ...]) -> str:
        return names[self.rng.integers(len(names))]


def _virtual_machine(draw: _Draw, droop_percent: float) -> VirtualMachine:
    # The sensing lag is the faster of the two, or no measurement could tell which is which.
    swing_s = draw(0.06, 0.5)
    inertia_s = swing_s / (2 * droop_percent / 100)
    return VirtualMachine(UNIT, UNIT_BUS, droop_percent, inertia_s, draw(0.005, 0.03))


def _machine(draw: _Draw, droop_percent: float) -> Machine:
    lag_s = draw(0.3, 3)
    governor = (draw(0.1, 0.5), lag_s * draw(0.2, 0.5), lag_s)
    return Machine(UNIT, UNIT_BUS, droop_percent, draw(1, 5), *governor, draw(0.5, 3))


def _lead_lag(draw: _Draw, droop_percent: float) -> LeadLagDroop:
    cutoff_rad_s = draw(2, 15)
    return LeadLagDroop(UNIT, UNIT_BUS, droop_percent, cutoff_rad_s, draw(0.1, 0.5) / cutoff_rad_s)


# Each takes the draw, the droop in percent, and the nominal frequency in rad/s.
_Maker = Callable[[_Draw, float, float], VoltageSource]
_LAWS: dict[str, _Maker] = {
    "filtered_droop": lambda draw, m, w0: GridForming(UNIT, UNIT_BUS, draw(3, 40), m / 100 * w0),
    "power_filter": lambda draw, m, _: PowerFilterDroop(UNIT, UNIT_BUS, m, draw(0.02, 0.2)),
    "virtual_machine": lambda draw, m, _: _virtual_machine(draw, m),
    "washout": lambda draw, m, _: VirtualMachine(
        UNIT, UNIT_BUS, m, draw(0.5, 3), draw(0.005, 0.03), draw(30, 150), draw(10, 60)
    ),
    "unfiltered_droop": lambda draw, m, _: UnfilteredDroop(
        UNIT, UNIT_BUS, m, virtual_impedance_pu=draw(0.05, 0.2)
    ),
    "virtual_oscillator": lambda draw, m, _: VirtualOscillator(UNIT, UNIT_BUS, m, draw(0.02, 0.2)),
    "lead_lag": lambda draw, m, _: _lead_lag(draw, m),
    "machine": lambda draw, m, _: _machine(draw, m),
}
# Laws beyond the standard models, to judge an estimator on what it does not contain.
_FOREIGN_LAWS: dict[str, _Maker] = {
    "delayed_droop": lambda draw, m, _: DelayedDroop(
        UNIT, UNIT_BUS, m, draw(10, 60), draw(0.4, 0.9), draw(0.005, 0.04)
    ),
    "hydro": lambda draw, m, _: HydroMachine(
        UNIT, UNIT_BUS, m, draw(2, 5), 0.2, draw(2, 4), draw(10, 25), draw(2, 10), draw(0.4, 1.2)
    ),
}
LAWS, FOREIGN_LAWS = tuple(_LAWS), tuple(_FOREIGN_LAWS)


def random_site(
    seed: int,
    law: str | None = None,
    network: str | None = None,
    nominal_frequency_hz: float = 60,
) -> Site:
    """A stable site whose unit follows `law`, in one of `NETWORKS`. Either is drawn if left out.

    Half of the islands are under secondary control, a third of those in steps. Most units on a
    grid are dispatched, a third of those along ramps.
    """
    draw = _Draw(seed)
    law, network = law or draw.one_of(LAWS), network or draw.one_of(NETWORKS)
    refuse_unknown(law, LAWS + FOREIGN_LAWS)
    refuse_unknown(network, NETWORKS)
    for _ in range(MOST_DRAWS):
        site = _draw_site(draw, (_LAWS | _FOREIGN_LAWS)[law], network, nominal_frequency_hz)
        try:
            # The modes do not show restoration that acts in steps, so judge it as smooth.
            dispatch(site.with_unit(restoration_step_s=0).microgrid, LEAST_DAMPING_RATIO)
        except UnstableMicrogridError:
            continue
        return site
    raise UnstableMicrogridError(f"none of {MOST_DRAWS} draws of {law} in a {network} was stable")


def _draw_site(draw: _Draw, make: _Maker, network: str, nominal_frequency_hz: float) -> Site:
    nominal_rad_s = 2 * math.pi * nominal_frequency_hz
    unit = make(draw, draw(1.5, 6), nominal_rad_s)
    if unit.kind == "gfm":
        unit = replace(
            unit,
            coupling_impedance_pu=0.005 + 1j * draw(0.05, 0.2),
            qv_droop_percent=draw(2, 8),
            qv_filter_s=draw(0.02, 0.2),
            voltage_loop_s=draw(0.03, 0.2) if draw.chance(0.5) else 0.0,
        )
    on_grid = network == "grid"
    if not on_grid and draw.chance(0.5):
        # A machine's governor must settle before restoration acts on it.
        restoration_s = draw(2, 15) if unit.kind == "gfm" else draw(10, 30)
        step_s = min(draw(1, 4), restoration_s / 2) if draw.chance(1 / 3) else 0.0
        unit = replace(unit, restoration_s=restoration_s, restoration_step_s=step_s)
    sources = [unit]
    if network == "shared_island":
        droop = draw(0.02, 0.05) * nominal_rad_s
        sources.append(GridForming("neighbour", NEIGHBOUR_BUS, draw(10, 40), droop))
    excitation = replace(
        ORDINARY,
        load_std_pu=draw(0.005, 0.02),
        load_corner_hz=draw(0.03, 0.5),
        reactive_std_pu=draw(0.005, 0.02),
        grid_std_hz=draw(0.01, 0.03) if on_grid else 0.0,
        grid_voltage_std_pu=0.003 if on_grid else 0.0,
    )
    schedule = Dispatch(draw(120, 300), draw(0.03, 0.15), draw(5, 30) * draw.chance(1 / 3))
    return Site(
        feeder(*sources, nominal_frequency_hz=nominal_frequency_hz, grid_connected=on_grid),
        excitation,
        schedule if on_grid and draw.chance(0.7) else None,
    )
