"""Five frequency laws that no standard library holds.

Each law's steady droop is `droop_percent` exactly. A value for a setting that its `settings` leave
out is wrong.
"""

from dataclasses import dataclass, replace

import numpy as np

from pcsindy_core import simulation as sim
from pcsindy_core.simulation.gensets import Blocks, Genset
from pcsindy_core.simulation.sites import NEIGHBOUR_BUS, UNIT, UNIT_BUS, feeder
from pcsindy_core.simulation.sources import VoltageSource


@dataclass(frozen=True)
class ReheatTurbine(Genset):
    """Three stages behind a reheater and a crossover. Its boiler's pressure sags and recovers."""

    reheat_s: float = 7.0
    boiler_s: float = 25.0

    law_states = ("frequency", "valve", "drawn", "fired", "chest", "reheater", "crossover")

    def mechanical_power(self, blocks, speed_pu, drive):
        valve = blocks.lag("valve", drive.setpoint - 100 * speed_pu / self.droop_percent, 0.15)
        drawn = blocks.lag("drawn", valve, self.boiler_s / 2)
        sag = 0.25 * (drawn - blocks.lag("fired", drawn, self.boiler_s))
        high = blocks.lag("chest", valve - sag, 0.25)
        middle = blocks.lag("reheater", high, self.reheat_s)
        return 0.3 * high + 0.3 * middle + 0.4 * blocks.lag("crossover", middle, 0.6)


@dataclass(frozen=True)
class RingingLinkage(Genset):
    """A flyweight governor with a dashpot, whose linkage resonates, on a turbocharged engine."""

    resonance_rad_s: float = 7.0
    turbo_s: float = 3.0

    law_states = ("frequency", "dashpot", "rack", "rack_speed", "boost")

    def mechanical_power(self, blocks, speed_pu, drive):
        wanted = drive.setpoint - 100 * speed_pu / self.droop_percent
        pushed = blocks.lag("dashpot", wanted, 5.0, 1.2)
        rack = blocks.integral("rack", self.resonance_rad_s * blocks.state["rack_speed"])
        pull = pushed - rack - 2 * 0.2 * blocks.state["rack_speed"]
        blocks.integral("rack_speed", self.resonance_rad_s * pull)
        return blocks.lag("boost", rack, self.turbo_s, 0.7 * self.turbo_s)


@dataclass(frozen=True)
class ScheduledGovernor(Genset):
    """A PI governor whose gain doubles with a large error, on a valve that closes the faster."""

    knee_pu: float = 1e-3
    opening_pu_per_s: float = 0.03

    law_states = ("frequency", "integral", "valve", "engine")

    def mechanical_power(self, blocks, speed_pu, drive):
        error = self.error(speed_pu, blocks.state["valve"], drive)
        boosted = error * (1 + error**2 / (error**2 + self.knee_pu**2))
        demand = 7 * boosted + blocks.integral("integral", 1.5 * error)
        rate = (demand - blocks.state["valve"]) / 0.2
        limit = self.opening_pu_per_s * np.where(rate > 0, 1, 2)
        return blocks.lag("engine", blocks.integral("valve", limit * np.tanh(rate / limit)), 0.25)

    def regulating(self):
        # Newton's method starts far from rest, where the valve's limit would leave it no slope.
        return replace(self, knee_pu=1e3, opening_pu_per_s=1e3)


@dataclass(frozen=True)
class Converter(VoltageSource):
    """Δω = m · `shaped`(Pset − P)."""

    droop_percent: float
    time_s: float

    def respond(self, states, drive):
        blocks = Blocks(dict(zip(self.law_states, states, strict=True)))
        shaped = self.shaped(blocks, drive.setpoint - drive.power)
        rates = [blocks.rates[name] for name in self.law_states]
        return self.droop_percent / 100 * drive.nominal_rad_s * shaped, rates

    def law_settings(self, nominal_rad_s):
        return {"droop_percent": self.droop_percent}


@dataclass(frozen=True)
class FractionalDroop(Converter):
    """A lag of order one half over three decades below `time_s`, as a ladder of poles and zeros."""

    law_states = tuple(f"rung_{number}" for number in range(5))

    def shaped(self, blocks, error):
        for number, name in enumerate(self.law_states):
            lag_s = self.time_s / 4**number
            error = blocks.lag(name, error, lag_s, lag_s / 2)
        return error


@dataclass(frozen=True)
class TrimmedDroop(Converter):
    """A fast droop that is too steep, and a plant controller that trims it from a late average."""

    sensing_s: float = 0.06

    law_states = ("sensed", "mean", "mean_slope", "late", "later", "trim")

    def shaped(self, blocks, error):
        sensed = blocks.lag("sensed", error, self.sensing_s)
        # The second-order Padé form of a mean over `time_s`.
        mean = blocks.integral("mean", blocks.state["mean_slope"] / self.time_s)
        pull = 12 * (sensed - mean) - 6 * blocks.state["mean_slope"]
        blocks.integral("mean_slope", pull / self.time_s)
        for name in ("late", "later"):
            mean = blocks.lag(name, mean, 0.5, -0.5)
        return 1.6 * sensed - 0.6 * blocks.lag("trim", mean, 2.0)

    def law_settings(self, nominal_rad_s):
        return super().law_settings(nominal_rad_s) | {"cutoff_rad_s": 1 / self.sensing_s}


# Each law, the ranges of its settings after the droop, and its network.
_LAWS = {
    "A": (ReheatTurbine, ((3, 5), (5, 9), (15, 30)), "island"),
    "B": (RingingLinkage, ((1.5, 2.5), (5, 9), (2, 4)), "island"),
    "C": (ScheduledGovernor, ((2, 3), (7e-4, 1.5e-3), (0.025, 0.05)), "island"),
    "D": (FractionalDroop, ((4, 10),), "shared_island"),
    "E": (TrimmedDroop, ((3, 6),), "grid"),
}
NAMES = tuple(_LAWS)


def foreign_site(name, seed):
    law, ranges, network = _LAWS[name]
    random = np.random.default_rng([seed, NAMES.index(name)])
    unit = law(UNIT, UNIT_BUS, *(random.uniform(*ends) for ends in ((3, 6), *ranges)))
    site = sim.genset(network=network)
    neighbours = [source for source in site.microgrid.sources if source.bus == NEIGHBOUR_BUS]
    return replace(site, microgrid=feeder(unit, *neighbours, grid_connected=network == "grid"))
