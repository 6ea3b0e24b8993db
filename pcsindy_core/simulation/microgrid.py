"""What a simulated microgrid is made of. Buses count from 1; values are per unit of one base."""

import math
from dataclasses import dataclass, replace

from pcsindy_core.errors import UsageError
from pcsindy_core.signals import Der


@dataclass(frozen=True)
class GridForming:
    """A droop-controlled voltage source.

    Its inner loop makes the source voltage lag `1 − virtual_impedance · current`; the terminal
    lies behind `coupling_impedance`. Above `power_limit_pu` an overload controller overrides the
    droop, which holds the power there only if the grid or another source takes up the rest.
    """

    name: str
    bus: int
    cutoff_rad_s: float
    droop_rad_s_per_pu: float
    setpoint_pu: float = 0.3
    power_limit_pu: float = math.inf
    inner_lag_s: float = 0.005
    virtual_impedance_pu: complex = 0.05j
    coupling_impedance_pu: complex = 0.005 + 0.1j

    @property
    def parameters(self) -> dict[str, float]:
        return {"cutoff_rad_s": self.cutoff_rad_s, "droop_rad_s_per_pu": self.droop_rad_s_per_pu}


@dataclass(frozen=True)
class GridFollowing:
    """A current source in phase with its PLL, whose inner loop lags the power setpoint."""

    name: str
    bus: int
    kp: float
    ki: float
    filter_rad_s: float = 2 * math.pi * 25
    damping: float = 0.707
    output_filter: bool = True
    setpoint_pu: float = 0.2
    inner_lag_s: float = 0.005

    @property
    def parameters(self) -> dict[str, float]:
        gains = {"kp": self.kp, "ki": self.ki}
        if not self.output_filter:
            return gains
        return {**gains, "filter_rad_s": self.filter_rad_s, "damping": self.damping}


Converter = GridForming | GridFollowing


@dataclass(frozen=True)
class Line:
    from_bus: int
    to_bus: int
    impedance_pu: complex
    closed: bool = True


@dataclass(frozen=True)
class Load:
    """A constant admittance drawing `power_pu` (P + jQ) at 1 pu, and optionally a random part."""

    bus: int
    power_pu: complex
    stochastic: bool = True


@dataclass(frozen=True)
class Pv:
    """A solar plant at its maximum power point: it injects its power whatever the frequency."""

    bus: int
    power_pu: float


@dataclass(frozen=True)
class Microgrid:
    """A network with its equipment. The breaker joins bus 1 to a stiff grid."""

    converters: tuple[Converter, ...]
    lines: tuple[Line, ...]
    loads: tuple[Load, ...]
    pv: tuple[Pv, ...] = ()
    nominal_frequency_hz: float = 60.0
    grid_connected: bool = False
    grid_impedance_pu: complex = 0.02 + 0.2j

    @property
    def bus_count(self) -> int:
        return max((max(line.from_bus, line.to_bus) for line in self.lines), default=1)

    def converter(self, name: str) -> Converter:
        for converter in self.converters:
            if converter.name == name:
                return converter
        names = ", ".join(converter.name for converter in self.converters)
        raise UsageError(f"no converter is named {name!r}; the microgrid has {names}")

    def with_settings(self, name: str, /, **settings: float) -> "Microgrid":
        """A copy in which one converter has other settings, such as `kp=90`."""
        old = self.converter(name)
        new = replace(old, **settings)  # type: ignore[arg-type]
        return replace(self, converters=tuple(new if c is old else c for c in self.converters))

    def ders(self, measured_at: str = "controller") -> list[Der]:
        """The converters as the estimators take them, with the true settings as nameplates."""
        return [
            Der(
                name=converter.name,
                kind="gfm" if isinstance(converter, GridForming) else "gfl",
                nominal_frequency_hz=self.nominal_frequency_hz,
                output_filter=isinstance(converter, GridForming) or converter.output_filter,
                measured_at=measured_at,
                nameplate=converter.parameters,
            )
            for converter in self.converters
        ]
