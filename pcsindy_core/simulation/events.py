"""Things that happen to a microgrid during a simulation; each returns the microgrid after it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pcsindy_core.errors import UsageError
from pcsindy_core.signals import FloatArray
from pcsindy_core.simulation.microgrid import Load, Microgrid, Pv

CREEP_STEP_S = 2.0
NO_SETTINGS = ("name", "bus", "output_filter", "in_service", "step_band")
DROOP_NAMES = ("droop_percent", "droop_rad_s_per_pu")


@dataclass(frozen=True)
class LoadStep:
    at_s: float
    bus: int
    change_pu: float

    def apply(self, microgrid: Microgrid) -> Microgrid:
        added = Load(self.bus, self.change_pu, stochastic=False)
        return replace(microgrid, loads=(*microgrid.loads, added))


@dataclass(frozen=True)
class PvStep:
    at_s: float
    bus: int
    change_pu: float

    def apply(self, microgrid: Microgrid) -> Microgrid:
        return replace(microgrid, pv=(*microgrid.pv, Pv(self.bus, self.change_pu)))


@dataclass(frozen=True)
class Breaker:
    """Connects or islands the microgrid. It closes in phase, as behind a synchronism check."""

    at_s: float
    closed: bool

    def apply(self, microgrid: Microgrid) -> Microgrid:
        return replace(microgrid, grid_connected=self.closed)


@dataclass(frozen=True)
class LineSwitch:
    at_s: float
    from_bus: int
    to_bus: int
    closed: bool

    def apply(self, microgrid: Microgrid) -> Microgrid:
        ends = {self.from_bus, self.to_bus}
        if all({line.from_bus, line.to_bus} != ends for line in microgrid.lines):
            raise UsageError(f"no line joins buses {self.from_bus} and {self.to_bus}")
        lines = tuple(
            replace(line, closed=self.closed) if {line.from_bus, line.to_bus} == ends else line
            for line in microgrid.lines
        )
        return replace(microgrid, lines=lines)


@dataclass(frozen=True)
class UnitSwitch:
    """Stops a voltage source, or starts it again: in phase, at no load, and then under its law."""

    at_s: float
    der: str
    in_service: bool

    def apply(self, microgrid: Microgrid) -> Microgrid:
        if microgrid.converter(self.der) not in microgrid.sources:
            raise UsageError(f"only a voltage source can stop and start, and {self.der} is none")
        after = microgrid.with_settings(self.der, in_service=self.in_service)
        if not (after.grid_connected or any(source.in_service for source in after.sources)):
            raise UsageError(f"{self.der} cannot stop: nothing else holds the island's voltage")
        return after


@dataclass(frozen=True)
class SetpointStep:
    at_s: float
    der: str
    change_pu: float

    def apply(self, microgrid: Microgrid) -> Microgrid:
        setpoint_pu = microgrid.converter(self.der).setpoint_pu + self.change_pu
        return microgrid.with_settings(self.der, setpoint_pu=setpoint_pu)


@dataclass(frozen=True)
class SetpointRamp:
    """Moves a voltage source's setpoint along a straight line. It is an input, not a setting."""

    at_s: float
    der: str
    change_pu: float
    duration_s: float

    def apply(self, microgrid: Microgrid) -> Microgrid:
        if microgrid.converter(self.der) not in microgrid.sources:
            raise UsageError(f"only a voltage source's setpoint can ramp, and {self.der} is none")
        return microgrid

    def progress_pu(self, time_s: FloatArray) -> FloatArray:
        return np.interp(time_s, [self.at_s, self.at_s + self.duration_s], [0, self.change_pu])


@dataclass(frozen=True)
class Retune:
    """Multiplies one of a converter's settings, such as `kp`, by a factor.

    Either name of the droop serves for every law. The law's other own settings stay as they are.
    """

    at_s: float
    der: str
    parameter: str
    factor: float

    def apply(self, microgrid: Microgrid) -> Microgrid:
        converter = microgrid.converter(self.der)
        names = DROOP_NAMES if self.parameter in DROOP_NAMES else (self.parameter,)
        own = [n for n, value in vars(converter).items() if n not in NO_SETTINGS and value]
        name = next((name for name in names if name in own), None)
        if name is None:
            raise UsageError(
                f"{self.der} has no {self.parameter} to retune; it has {', '.join(own)}"
            )
        return microgrid.with_settings(self.der, **{name: getattr(converter, name) * self.factor})


Event = LoadStep | PvStep | Breaker | LineSwitch | UnitSwitch | SetpointStep | SetpointRamp | Retune


def creep(from_s: float, until_s: float, der: str, parameter: str, factor: float) -> list[Retune]:
    """Small retunes that take a setting along a straight line to `factor` times its value."""
    count = max(1, round((until_s - from_s) / CREEP_STEP_S))
    times_s = from_s + (np.arange(count) + 0.5) * (until_s - from_s) / count
    levels = np.linspace(1, factor, count + 1)
    return [
        Retune(float(at_s), der, parameter, float(ratio))
        for at_s, ratio in zip(times_s, levels[1:] / levels[:-1], strict=True)
    ]


@dataclass(frozen=True)
class Dispatch:
    """Every `every_s`, a new setpoint at least `step_pu`/2 away, within ±`step_pu` of the first."""

    every_s: float = 300.0
    step_pu: float = 0.1
    ramp_s: float = 0.0

    def events(self, der: str, duration_s: float, seed: int) -> list[Event]:
        rng = np.random.default_rng([seed, 1])
        events: list[Event] = []
        level_pu = 0.0
        first_s = rng.uniform(0.2, 1) * self.every_s
        for at_s in np.arange(first_s, duration_s, self.every_s).tolist():
            change_pu = float(rng.choice([-1, 1]) * rng.uniform(0.5, 1) * self.step_pu)
            if abs(level_pu + change_pu) > self.step_pu:
                change_pu = -change_pu
            level_pu += change_pu
            ramp = SetpointRamp(at_s, der, change_pu, self.ramp_s)
            events.append(ramp if self.ramp_s else SetpointStep(at_s, der, change_pu))
        return events


@dataclass(frozen=True)
class Agc:
    """Every `every_s`, a setpoint from a random signal that forgets its past in `memory_s`."""

    every_s: float = 4.0
    std_pu: float = 0.02
    memory_s: float = 120.0

    def events(self, der: str, duration_s: float, seed: int) -> list[Event]:
        rng = np.random.default_rng([seed, 1])
        kept = math.exp(-self.every_s / self.memory_s)
        events: list[Event] = []
        level_pu = 0.0
        for at_s in np.arange(rng.uniform(0, self.every_s), duration_s, self.every_s).tolist():
            change_pu = (kept - 1) * level_pu + rng.normal(0, self.std_pu * math.sqrt(1 - kept**2))
            level_pu += change_pu
            events.append(SetpointStep(at_s, der, change_pu))
        return events
