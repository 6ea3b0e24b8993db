"""Twenty-five frequency laws that no standard library holds.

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


@dataclass(frozen=True)
class TwinShaftTurbine(Genset):
    """A PI governor on the fuel, whose gas generator must spool up."""

    spool_s: float = 2.5
    soak_s: float = 12.0

    law_states = ("frequency", "sensed", "integral", "fuel", "spool", "soak")

    def mechanical_power(self, blocks, speed_pu, drive):
        error = self.error(speed_pu, blocks.lag("sensed", drive.power, 2.0), drive)
        fuel = blocks.lag("fuel", 10 * error + blocks.integral("integral", 4 * error), 0.3)
        gas = 0.35 * fuel + 0.65 * blocks.lag("spool", fuel, self.spool_s)
        # The casing soaks up heat, and the compressor gives less air at a lower speed.
        return blocks.lag("soak", gas, self.soak_s, 0.85 * self.soak_s) + 1.5 * speed_pu


@dataclass(frozen=True)
class SurgeTankHydro(Genset):
    """A hydro unit below a surge tank, whose level swings with a period of `surge_s`."""

    surge_s: float = 90.0
    water_s: float = 0.8

    law_states = ("frequency", "integral", "gate", "flow", "tunnel", "level")

    def mechanical_power(self, blocks, speed_pu, drive):
        error = self.error(speed_pu, blocks.state["gate"], drive)
        gate = blocks.lag("gate", 3 * error + blocks.integral("integral", 0.7 * error), 0.3)
        swing_rad_s = 2 * np.pi / self.surge_s
        lacking = gate - blocks.state["tunnel"]
        level = blocks.integral("level", swing_rad_s * (lacking - 0.4 * blocks.state["level"]))
        blocks.integral("tunnel", swing_rad_s * level)
        return blocks.lag("flow", gate, self.water_s / 2, -self.water_s) - 0.15 * level


@dataclass(frozen=True)
class WornLinkage(Genset):
    """A PI governor with power feedback, whose rack follows only once it has taken up its play."""

    play_pu: float = 0.002

    law_states = ("frequency", "sensed", "integral", "rack", "engine")

    def mechanical_power(self, blocks, speed_pu, drive):
        error = self.error(speed_pu, blocks.lag("sensed", drive.power, 0.5), drive)
        gap = 12 * error + blocks.integral("integral", 5 * error) - blocks.state["rack"]
        taken_up = gap - 0.95 * self.play_pu * np.tanh(gap / self.play_pu)
        return blocks.lag("engine", blocks.integral("rack", taken_up / 0.1), 0.2)

    def regulating(self):
        return replace(self, play_pu=1e-9)


@dataclass(frozen=True)
class UnevenDroop(Converter):
    """A power filter that follows a rise of the load several times as fast as a fall."""

    law_states = ("sensed",)

    def shaped(self, blocks, error):
        gap = error - blocks.state["sensed"]
        return blocks.integral("sensed", gap * (2.5 - 1.5 * np.tanh(gap / 0.002)) / self.time_s)


@dataclass(frozen=True)
class AdaptiveInertia(Converter):
    """A virtual machine whose inertia grows threefold with the imbalance, behind a notch."""

    notch_rad_s: float = 3.0
    knee_pu: float = 0.005

    law_states = ("band", "band_integral", "speed")

    def shaped(self, blocks, error):
        pull = 0.6 * (error - blocks.state["band"]) - blocks.state["band_integral"]
        band = blocks.integral("band", self.notch_rad_s * pull)
        blocks.integral("band_integral", self.notch_rad_s * band)
        gap = error - 0.7 * band - blocks.state["speed"]
        heavier = 1 + 2 * gap**2 / (gap**2 + self.knee_pu**2)
        return blocks.integral("speed", gap / self.time_s / heavier)

    def regulating(self):
        return replace(self, knee_pu=1e3)


@dataclass(frozen=True)
class GasEngine(Genset):
    """A lean-burn engine, whose mixture takes `mixture_s` to arrive and whose boost follows."""

    mixture_s: float = 0.5
    boost_s: float = 6.0

    law_states = ("frequency", "integral", "throttle", "late", "later", "manifold", "boost")

    def mechanical_power(self, blocks, speed_pu, drive):
        error = self.error(speed_pu, blocks.state["throttle"], drive)
        charge = blocks.lag("throttle", 5 * error + blocks.integral("integral", 2 * error), 0.1)
        for name in ("late", "later"):
            charge = blocks.lag(name, charge, self.mixture_s / 4, -self.mixture_s / 4)
        filled = blocks.lag("manifold", charge, 0.2)
        return blocks.lag("boost", filled, self.boost_s, 0.6 * self.boost_s)


@dataclass(frozen=True)
class KaplanTurbine(Genset):
    """Its runner's blades follow the gates along a cam, slowly, and give a third of the change."""

    blades_s: float = 15.0
    water_s: float = 0.8

    law_states = ("frequency", "integral", "gate", "blades", "flow")

    def mechanical_power(self, blocks, speed_pu, drive):
        error = self.error(speed_pu, blocks.state["gate"], drive)
        gate = blocks.lag("gate", 3.5 * error + blocks.integral("integral", 1.0 * error), 0.25)
        opening = (2 * gate + blocks.lag("blades", gate, self.blades_s)) / 3
        return blocks.lag("flow", opening, self.water_s / 2, -self.water_s)


@dataclass(frozen=True)
class CombinedCycle(Genset):
    """A gas turbine on one shaft with a steam turbine, which its exhaust reaches after a minute."""

    drum_s: float = 40.0

    law_states = ("frequency", "fuel", "combustor", "tubes", "drum")

    def mechanical_power(self, blocks, speed_pu, drive):
        fuel = blocks.lag("fuel", drive.setpoint - 100 * speed_pu / self.droop_percent, 0.3)
        gas = blocks.lag("combustor", fuel, 0.2)
        steam = blocks.lag("drum", blocks.lag("tubes", gas, self.drum_s / 4), self.drum_s)
        return 0.7 * gas + 0.3 * steam


@dataclass(frozen=True)
class MatchingControl(Converter):
    """Its frequency follows its DC link, which a source with a lag of `source_s` recharges."""

    source_s: float = 0.3

    law_states = ("link", "source")

    def shaped(self, blocks, error):
        link = blocks.state["link"]
        recharge = 0.3 * link + 0.7 * blocks.lag("source", link, self.source_s)
        return blocks.integral("link", (error - recharge) / self.time_s)


@dataclass(frozen=True)
class OscillationDamper(Converter):
    """A droop that is halved around the frequency of a swing, to damp it."""

    swing_rad_s: float = 2.0

    law_states = ("sensed", "band", "band_integral")

    def shaped(self, blocks, error):
        sensed = blocks.lag("sensed", error, self.time_s)
        pull = 0.5 * (sensed - blocks.state["band"]) - blocks.state["band_integral"]
        band = blocks.integral("band", self.swing_rad_s * pull)
        blocks.integral("band_integral", self.swing_rad_s * band)
        return sensed - 0.5 * band

    def law_settings(self, nominal_rad_s):
        return super().law_settings(nominal_rad_s) | {"cutoff_rad_s": 1 / self.time_s}


@dataclass(frozen=True)
class PeltonTurbine(Genset):
    """Its needle moves slowly. A deflector cuts the jet at once, but can add nothing."""

    needle_s: float = 2.0
    water_s: float = 0.4

    law_states = ("frequency", "integral", "needle", "flow", "deflector")

    def mechanical_power(self, blocks, speed_pu, drive):
        error = self.error(speed_pu, blocks.state["needle"], drive)
        demand = 5 * error + blocks.integral("integral", 0.8 * error)
        needle = blocks.lag("needle", demand, self.needle_s)
        excess = needle - demand
        cut = blocks.lag("deflector", 0.3 * excess * (1 + np.tanh(excess / 0.01)), 0.2)
        return blocks.lag("flow", needle, self.water_s / 2, -self.water_s) - cut


@dataclass(frozen=True)
class BackPressureTurbine(Genset):
    """A PI governor with power feedback, on a curved valve, into a header whose pressure rises."""

    header_s: float = 20.0
    curvature: float = 1.0

    law_states = ("frequency", "sensed", "integral", "valve", "chest", "header")

    def mechanical_power(self, blocks, speed_pu, drive):
        error = self.error(speed_pu, blocks.lag("sensed", drive.power, 1.5), drive)
        valve = blocks.lag("valve", 14 * error + blocks.integral("integral", 3 * error), 0.2)
        flow = blocks.lag("chest", valve + 0.2 * self.curvature * np.tanh(3 * valve), 0.4)
        return flow - 0.25 * blocks.lag("header", flow, self.header_s)


@dataclass(frozen=True)
class LoadAnticipation(Genset):
    """A diesel whose governor adds a fading pulse of fuel for each change of the load."""

    pulse_s: float = 1.5
    pulse_share: float = 0.5

    law_states = ("frequency", "sensed", "faded", "integral", "rack", "engine")

    def mechanical_power(self, blocks, speed_pu, drive):
        sensed = blocks.lag("sensed", drive.power, 0.05)
        pulse = self.pulse_share * (sensed - blocks.lag("faded", sensed, self.pulse_s))
        error = self.error(speed_pu, sensed, drive)
        demand = 9 * error + blocks.integral("integral", 5 * error) + pulse
        return blocks.lag("engine", blocks.lag("rack", demand, 0.1), 0.06, -0.06)


@dataclass(frozen=True)
class RingingFilter(Converter):
    """A droop behind a second-order power filter that overshoots."""

    damping: float = 0.4

    law_states = ("sensed", "sensed_slope")

    def shaped(self, blocks, error):
        slope = blocks.state["sensed_slope"]
        sensed = blocks.integral("sensed", slope / self.time_s)
        blocks.integral("sensed_slope", (error - sensed - 2 * self.damping * slope) / self.time_s)
        return sensed


@dataclass(frozen=True)
class RampLimitedDroop(Converter):
    """A filtered droop that limits its ROCOF, to what `ramp_pu_per_s` of power would give."""

    ramp_pu_per_s: float = 0.02

    law_states = ("sensed",)

    def shaped(self, blocks, error):
        rate = (error - blocks.state["sensed"]) / self.time_s
        return blocks.integral("sensed", self.ramp_pu_per_s * np.tanh(rate / self.ramp_pu_per_s))

    def regulating(self):
        return replace(self, ramp_pu_per_s=1e3)

    def law_settings(self, nominal_rad_s):
        return super().law_settings(nominal_rad_s) | {"cutoff_rad_s": 1 / self.time_s}


@dataclass(frozen=True)
class ElasticPenstock(Genset):
    """A hydro unit with a PID governor, in whose penstock a pressure wave travels to and fro."""

    wave_s: float = 0.5
    water_s: float = 0.8

    law_states = ("frequency", "smoothed", "integral", "gate", "head", "head_slope")

    def mechanical_power(self, blocks, speed_pu, drive):
        error = self.error(speed_pu, blocks.state["gate"], drive)
        leading = blocks.lag("smoothed", error, 0.1, 0.4)
        gate = blocks.lag("gate", 3 * leading + blocks.integral("integral", 0.7 * error), 0.3)
        # The wave's first mode: tanh(s·T) is about s·T/(1 + 0.4·(s·T)²).
        slope = blocks.state["head_slope"]
        head = blocks.integral("head", slope)
        pull = gate - head - self.water_s / 2 * slope
        blocks.integral("head_slope", pull / (0.4 * self.wave_s**2))
        return gate - 1.5 * self.water_s * slope


@dataclass(frozen=True)
class GuideVaneTurbine(Genset):
    """A gas turbine whose guide vanes follow the exhaust's temperature, and add their air late."""

    vanes_s: float = 8.0

    law_states = ("frequency", "sensed", "integral", "fuel", "late", "exhaust", "vanes")

    def mechanical_power(self, blocks, speed_pu, drive):
        error = self.error(speed_pu, blocks.lag("sensed", drive.power, 3.0), drive)
        fuel = blocks.lag("fuel", 12 * error + blocks.integral("integral", 3 * error), 0.4)
        burnt = blocks.lag("late", fuel, 0.1, -0.1)
        heat = blocks.lag("exhaust", burnt - blocks.state["vanes"], 2.5)
        return 0.8 * burnt + 0.2 * blocks.integral("vanes", heat / self.vanes_s)


@dataclass(frozen=True)
class SmokeLimitedDiesel(Genset):
    """Its fuel may exceed the turbocharger's air by `margin_pu` at most, but falls freely."""

    turbo_s: float = 2.0
    margin_pu: float = 0.02

    law_states = ("frequency", "integral", "rack", "air", "engine")

    def mechanical_power(self, blocks, speed_pu, drive):
        error = self.error(speed_pu, blocks.state["rack"], drive)
        rack = blocks.lag("rack", 10 * error + blocks.integral("integral", 4 * error), 0.1)
        excess = rack - blocks.lag("air", rack, self.turbo_s)
        passed = np.where(excess > 0, self.margin_pu * np.tanh(excess / self.margin_pu), excess)
        return blocks.lag("engine", rack - excess + passed, 0.1)

    def regulating(self):
        return replace(self, margin_pu=1e3)


@dataclass(frozen=True)
class PllDampedMachine(Converter):
    """A virtual machine that is damped against a second-order estimate of its own frequency."""

    tracking_rad_s: float = 3.0

    law_states = ("speed", "slip", "tracked")

    def shaped(self, blocks, error):
        speed, slip = blocks.state["speed"], blocks.state["slip"]
        estimate = 1.4 * slip + blocks.integral("tracked", self.tracking_rad_s * slip)
        blocks.integral("slip", self.tracking_rad_s * (speed - estimate))
        return blocks.integral("speed", (error - speed - 2 * (speed - estimate)) / self.time_s)


@dataclass(frozen=True)
class HybridStorage(Converter):
    """A supercapacitor takes each change first, and the battery's droop sees it only later."""

    handover_s: float = 3.0

    law_states = ("sensed", "battery", "recharge")

    def shaped(self, blocks, error):
        sensed = blocks.lag("sensed", error, self.time_s)
        battery = blocks.lag("battery", sensed, self.handover_s)
        # The battery also pays back what the supercapacitor gave.
        owed = blocks.lag("recharge", sensed - battery, 3 * self.handover_s)
        return battery + owed + 0.4 * (sensed - battery - owed)

    def law_settings(self, nominal_rad_s):
        return super().law_settings(nominal_rad_s) | {"cutoff_rad_s": 1 / self.time_s}


# Each law, the ranges of its settings after the droop, and its network.
_LAWS = {
    "A": (ReheatTurbine, ((3, 5), (5, 9), (15, 30)), "island"),
    "B": (RingingLinkage, ((1.5, 2.5), (5, 9), (2, 4)), "island"),
    "C": (ScheduledGovernor, ((2, 3), (7e-4, 1.5e-3), (0.025, 0.05)), "island"),
    "D": (FractionalDroop, ((4, 10),), "shared_island"),
    "E": (TrimmedDroop, ((3, 6),), "grid"),
    "F": (TwinShaftTurbine, ((3, 5), (1.5, 3.5), (8, 16)), "island"),
    "G": (SurgeTankHydro, ((3.5, 5), (60, 120), (0.6, 1.0)), "island"),
    "H": (WornLinkage, ((1.5, 3), (0.001, 0.003)), "island"),
    "I": (UnevenDroop, ((0.3, 1.0),), "shared_island"),
    "J": (AdaptiveInertia, ((0.15, 0.4), (2, 5)), "island"),
    "K": (GasEngine, ((1.5, 3), (0.3, 0.7), (4, 9)), "island"),
    "L": (KaplanTurbine, ((3.5, 5), (10, 20), (0.6, 1.0)), "island"),
    "M": (CombinedCycle, ((4, 6), (25, 50)), "island"),
    "N": (MatchingControl, ((0.1, 0.3), (0.2, 0.6)), "shared_island"),
    "O": (OscillationDamper, ((0.04, 0.1), (1, 3)), "grid"),
    "P": (PeltonTurbine, ((3.5, 5), (1, 2.5), (0.3, 0.5)), "island"),
    "Q": (BackPressureTurbine, ((3, 5), (12, 30), (0.5, 1.5)), "island"),
    "R": (LoadAnticipation, ((1.5, 2.5), (1, 3), (0.3, 0.7)), "island"),
    "S": (RingingFilter, ((0.1, 0.3), (0.3, 0.6)), "island"),
    "T": (RampLimitedDroop, ((0.05, 0.2), (0.01, 0.03)), "island"),
    "U": (ElasticPenstock, ((3.5, 5), (0.3, 0.7), (0.6, 1.0)), "island"),
    "V": (GuideVaneTurbine, ((4, 6), (5, 12)), "island"),
    "W": (SmokeLimitedDiesel, ((1.5, 2.5), (1.5, 3), (0.015, 0.04)), "island"),
    "X": (PllDampedMachine, ((0.15, 0.4), (2, 5)), "shared_island"),
    "Y": (HybridStorage, ((0.03, 0.08), (1, 3)), "island"),
}
NAMES = tuple(_LAWS)


def foreign_site(name, seed):
    law, ranges, network = _LAWS[name]
    random = np.random.default_rng([seed, NAMES.index(name)])
    unit = law(UNIT, UNIT_BUS, *(random.uniform(*ends) for ends in ((3, 6), *ranges)))
    site = sim.genset(network=network)
    neighbours = [source for source in site.microgrid.sources if source.bus == NEIGHBOUR_BUS]
    return replace(site, microgrid=feeder(unit, *neighbours, grid_connected=network == "grid"))
