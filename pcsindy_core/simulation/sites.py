"""Sites in ordinary operation: one unit to identify, no probing, and a PMU at its terminal.

site = restored_island(restoration_s=8)
recording = site.record(1800, seed=1, events=[Retune(900, "unit", "droop_percent", 1.06)])
recording.der, recording.signals, recording.settings(at_s=1000)
"""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from pcsindy_core.errors import UsageError
from pcsindy_core.signals import Der, Signals
from pcsindy_core.simulation.converters import GridForming
from pcsindy_core.simulation.events import Agc, Dispatch, Event
from pcsindy_core.simulation.excitation import Excitation
from pcsindy_core.simulation.gensets import GENSETS
from pcsindy_core.simulation.machines import Machine
from pcsindy_core.simulation.microgrid import Line, Load, Microgrid
from pcsindy_core.simulation.pmu import FIELD_CHANNELS, PmuFault, measure
from pcsindy_core.simulation.simulator import Truth, simulate, simulation_rate_hz
from pcsindy_core.simulation.sources import VoltageSource

UNIT = "unit"
NETWORKS = ("island", "shared_island", "grid")
# Loads hang on bus 1, the unit on bus 2, and any neighbour on bus 3.
UNIT_BUS, NEIGHBOUR_BUS = 2, 3
FEEDER_PU = 0.02 + 0.08j
LOAD_PER_SOURCE_PU = 0.5 + 0.1j
UNLOGGED_CONTROLLER_CHANNELS = ("frequency", "rocof", "angle", "active_power")
# Loads wander by 1% of the unit's rating, with a time constant of 2 s.
ORDINARY = Excitation(probing_pu=0, load_corner_hz=0.08, load_band_hz=5, reactive_std_pu=0.01)


@dataclass(frozen=True)
class Recording:
    """A site's unit as recorded. The nameplate of `der` is the truth at the start."""

    der: Der
    signals: Signals
    truth: Truth

    def settings(self, at_s: float = 0.0) -> dict[str, float]:
        """The unit's true settings. One that it does not have is absent."""
        return self.truth.settings(at_s)[self.der.name]


@dataclass(frozen=True)
class Site:
    microgrid: Microgrid
    excitation: Excitation = ORDINARY
    dispatch: Dispatch | Agc | None = None

    @property
    def unit(self) -> VoltageSource:
        return self.microgrid.sources[0]

    def with_unit(self, **settings: float) -> "Site":
        return replace(self, microgrid=self.microgrid.with_settings(self.unit.name, **settings))

    def events(self, duration_s: float, seed: int) -> list[Event]:
        return self.dispatch.events(self.unit.name, duration_s, seed) if self.dispatch else []

    def record(
        self,
        duration_s: float,
        seed: int = 0,
        *,
        events: Iterable[Event] = (),
        rate_hz: int = 30,
        noise: str | Mapping[str, float] = "field",
        pmu_class: Literal["P", "M"] | None = "P",
        measured_at: str = "terminal",
        channels: Collection[str] | None = None,
        faults: Iterable[PmuFault] = (),
        start_ns: int = 0,
    ) -> Recording:
        """Simulates the site and measures its unit. The setpoint is logged only if asked for."""
        truth = simulate(
            self.microgrid,
            duration_s,
            events=[*self.events(duration_s, seed), *events],
            excitation=self.excitation,
            seed=seed,
            rate_hz=simulation_rate_hz(rate_hz),
        )
        name = self.unit.name
        usual = FIELD_CHANNELS if measured_at == "terminal" else UNLOGGED_CONTROLLER_CHANNELS
        signals = measure(
            replace(truth, traces={name: truth.traces[name]}),
            rate_hz,
            noise,
            seed,
            measured_at=measured_at,
            channels=channels or usual,
            pmu_class=pmu_class,
            faults=faults,
            start_ns=start_ns,
        )
        der = next(der for der in truth.ders(measured_at) if der.name == name)
        return Recording(der, signals[name], truth)


def feeder(
    *sources: VoltageSource, nominal_frequency_hz: float = 60, grid_connected: bool = False
) -> Microgrid:
    """A star of sources round one varying load on bus 1."""
    return Microgrid(
        sources,
        tuple(Line(1, source.bus, FEEDER_PU) for source in sources),
        (Load(1, LOAD_PER_SOURCE_PU * len(sources)),),
        nominal_frequency_hz=float(nominal_frequency_hz),
        grid_connected=grid_connected,
        grid_impedance_pu=0.01 + 0.1j,
    )


def _battery(nominal_frequency_hz: float) -> GridForming:
    droop = 0.04 * 2 * math.pi * nominal_frequency_hz
    return GridForming(UNIT, UNIT_BUS, 12.0, droop, qv_droop_percent=4.0, voltage_loop_s=0.05)


def restored_island(
    restoration_s: float = 8.0, step_s: float = 0.0, nominal_frequency_hz: float = 60
) -> Site:
    """A battery alone, under secondary control that is smooth, or acts every `step_s`."""
    unit = replace(
        _battery(nominal_frequency_hz), restoration_s=restoration_s, restoration_step_s=step_s
    )
    return Site(feeder(unit, nominal_frequency_hz=nominal_frequency_hz))


def diesel(nominal_frequency_hz: float = 60) -> Site:
    """A generator with a governor, alone with its load."""
    unit = Machine(UNIT, UNIT_BUS, droop_percent=4.0, inertia_s=1.5)
    return Site(feeder(unit, nominal_frequency_hz=nominal_frequency_hz))


def hybrid_island(nominal_frequency_hz: float = 60) -> Site:
    """A battery under secondary control, which shares its load with a diesel."""
    battery = replace(_battery(nominal_frequency_hz), name="battery", restoration_s=8.0)
    engine = Machine("diesel", NEIGHBOUR_BUS, droop_percent=4.0, inertia_s=1.5)
    return Site(feeder(battery, engine, nominal_frequency_hz=nominal_frequency_hz))


def stiff_grid(wander_hz: float = 0.017, nominal_frequency_hz: float = 60) -> Site:
    """A battery on a wandering grid, with a dispatch step every five minutes."""
    unit = _battery(nominal_frequency_hz)
    return Site(
        feeder(unit, nominal_frequency_hz=nominal_frequency_hz, grid_connected=True),
        replace(ORDINARY, grid_std_hz=wander_hz, grid_voltage_std_pu=0.003),
        Dispatch(),
    )


def genset(
    prime_mover: str = "diesel",
    network: str = "island",
    nominal_frequency_hz: float = 60,
    **settings: float,
) -> Site:
    """One of `GENSETS`, in one of `NETWORKS`: alone, beside a battery, or on a wandering grid.

    `settings` replace its defaults, as `droop_percent=0` or `deadband_hz=0.036` do.
    """
    refuse_unknown(prime_mover, GENSETS)
    refuse_unknown(network, NETWORKS)
    sources: list[VoltageSource] = [GENSETS[prime_mover](UNIT, UNIT_BUS)]
    if network == "shared_island":
        sources.append(replace(_battery(nominal_frequency_hz), name="battery", bus=NEIGHBOUR_BUS))
    on_grid = network == "grid"
    return Site(
        feeder(*sources, nominal_frequency_hz=nominal_frequency_hz, grid_connected=on_grid),
        stiff_grid().excitation if on_grid else ORDINARY,
    ).with_unit(**settings)


def genset_island(prime_mover: str = "diesel", nominal_frequency_hz: float = 60) -> Site:
    """A genset beside a battery, whose load wanders far and slowly enough for SCADA to follow."""
    load = replace(ORDINARY, load_std_pu=0.04, load_corner_hz=0.01, reactive_std_pu=0.02)
    return replace(genset(prime_mover, "shared_island", nominal_frequency_hz), excitation=load)


def refuse_unknown(name: str, known: Collection[str]) -> None:
    if name not in known:
        raise UsageError(f"{name!r} is unknown; use one of {', '.join(known)}")
