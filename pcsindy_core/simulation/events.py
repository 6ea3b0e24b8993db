"""Things that happen to a microgrid during a simulation; each returns the microgrid after it."""

from dataclasses import dataclass, replace

import numpy as np

from pcsindy_core.errors import UsageError
from pcsindy_core.simulation.microgrid import Load, Microgrid, Pv

CREEP_STEP_S = 2.0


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
class SetpointStep:
    at_s: float
    der: str
    change_pu: float

    def apply(self, microgrid: Microgrid) -> Microgrid:
        setpoint_pu = microgrid.converter(self.der).setpoint_pu + self.change_pu
        return microgrid.with_settings(self.der, setpoint_pu=setpoint_pu)


@dataclass(frozen=True)
class Retune:
    """Multiplies one of a converter's settings, such as `kp`, by a factor."""

    at_s: float
    der: str
    parameter: str
    factor: float

    def apply(self, microgrid: Microgrid) -> Microgrid:
        value = getattr(microgrid.converter(self.der), self.parameter) * self.factor
        return microgrid.with_settings(self.der, **{self.parameter: value})


Event = LoadStep | PvStep | Breaker | LineSwitch | SetpointStep | Retune


def creep(from_s: float, until_s: float, der: str, parameter: str, factor: float) -> list[Retune]:
    """Small retunes that take a setting along a straight line to `factor` times its value."""
    count = max(1, round((until_s - from_s) / CREEP_STEP_S))
    times_s = from_s + (np.arange(count) + 0.5) * (until_s - from_s) / count
    levels = np.linspace(1, factor, count + 1)
    return [
        Retune(float(at_s), der, parameter, float(ratio))
        for at_s, ratio in zip(times_s, levels[1:] / levels[:-1], strict=True)
    ]
