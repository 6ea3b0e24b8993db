"""Gensets whose governor integrates the error e = R (Pset − feedback) − Δω.

The gains set the first response, and the droop R shows only once the integrator has settled. With
R = 0 the set is isochronous. The governors follow the block diagrams of the PSS/E models that they
name, without limits and with a linear prime mover, so that R is exactly the steady droop.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import ClassVar

import numpy as np

from pcsindy_core.signals import FloatArray
from pcsindy_core.simulation.sources import Drive, Response, VoltageSource

# The integration needs a continuous law, so a step band jumps over this share of its width.
STEP_SHARE = 0.05
# Any droop fixes the same operating point, and this one leaves the modes as they are.
LEAST_DROOP_PERCENT = 0.01


class Blocks:
    """The blocks of a diagram. Each gives its output, and notes the rate of its named state."""

    def __init__(self, state: Mapping[str, FloatArray]):
        self.state = state
        self.rates: dict[str, FloatArray] = {}

    def integral(self, name: str, rate: FloatArray) -> FloatArray:
        self.rates[name] = rate
        return self.state[name]

    def lag(self, name: str, source: FloatArray, lag_s: float, lead_s: float = 0.0) -> FloatArray:
        """(1 + s·lead) / (1 + s·lag)."""
        rate = (source - self.state[name]) / lag_s
        return self.integral(name, rate) + lead_s * rate


@dataclass(frozen=True)
class Genset(VoltageSource):
    """2H·s·Δω = Pm − P, where the governor and the prime mover make Pm.

    The governor ignores speed within ±`deadband_hz`. Beyond, its line starts at the band's edge,
    or with `step_band` runs through the origin. The inner loop stands for the damper winding: the
    reactance is 0.15 pu at first, and 0.3 pu once the damper's current has decayed.
    """

    droop_percent: float = 4.0
    inertia_s: float = 1.5
    _: KW_ONLY
    deadband_hz: float = 0.0
    step_band: bool = False
    inner_lag_s: float = 0.05
    virtual_impedance_pu: complex = 0.15j
    coupling_impedance_pu: complex = 0.005 + 0.15j

    kind: ClassVar[str] = "machine"

    @abstractmethod
    def mechanical_power(self, blocks: Blocks, speed_pu: FloatArray, drive: Drive) -> FloatArray:
        """Pm, given the speed's deviation as the dead band passes it."""

    def error(self, speed_pu: FloatArray, feedback: FloatArray, drive: Drive) -> FloatArray:
        return self.droop_percent / 100 * (drive.setpoint - feedback) - speed_pu

    def respond(self, states: Sequence[FloatArray], drive: Drive) -> Response:
        blocks = Blocks(dict(zip(self.law_states, states, strict=True)))
        frequency = blocks.state["frequency"]
        speed_pu = self._past_deadband(frequency) / drive.nominal_rad_s
        accelerating = self.mechanical_power(blocks, speed_pu, drive) - drive.power
        blocks.integral("frequency", drive.nominal_rad_s * accelerating / (2 * self.inertia_s))
        return frequency, [blocks.rates[name] for name in self.law_states]

    def _past_deadband(self, frequency_rad_s: FloatArray) -> FloatArray:
        if not self.deadband_hz:
            return frequency_rad_s
        edge = 2 * np.pi * self.deadband_hz
        if not self.step_band:
            return frequency_rad_s - np.clip(frequency_rad_s, -edge, edge)
        passed = 0.5 + (np.abs(frequency_rad_s) / edge - 1) / STEP_SHARE
        return frequency_rad_s * np.clip(passed, 0, 1)

    def regulating(self) -> "Genset":
        return replace(self, deadband_hz=0, droop_percent=self.droop_percent or LEAST_DROOP_PERCENT)

    def law_settings(self, nominal_rad_s: float) -> dict[str, float]:
        return {one.name: getattr(self, one.name) for one in fields(self)[2:] if not one.kw_only}

    @property
    def parameters(self) -> dict[str, float]:
        band = {"deadband_hz": self.deadband_hz} if self.deadband_hz else {}
        return {"droop_percent": self.droop_percent} | super().parameters | band


@dataclass(frozen=True)
class Diesel(Genset):
    """DEGOV1 with throttle feedback, and with T2 and T6 at zero.

    Pm = e · (1 + s·T3) / (1 + s·T1) · K (1 + s·T4) / (s (1 + s·T5)) · exp(−s·TD). The dead time is
    two first-order Padé sections.
    """

    control_lag_s: float = 0.1
    control_lead_s: float = 0.05
    gain_per_s: float = 3.0
    actuator_lead_s: float = 2.0
    actuator_lag_s: float = 0.1
    dead_time_s: float = 0.08

    law_states = ("frequency", "control", "integral", "throttle", "firing", "torque")

    def mechanical_power(self, blocks: Blocks, speed_pu: FloatArray, drive: Drive) -> FloatArray:
        error = self.error(speed_pu, blocks.state["throttle"], drive)
        rate = self.gain_per_s * blocks.lag(
            "control", error, self.control_lag_s, self.control_lead_s
        )
        demand = blocks.integral("integral", rate) + self.actuator_lead_s * rate
        fuel = blocks.lag("throttle", demand, self.actuator_lag_s)
        for section in ("firing", "torque"):
            fuel = blocks.lag(section, fuel, self.dead_time_s / 4, -self.dead_time_s / 4)
        return fuel


@dataclass(frozen=True)
class GasTurbine(Genset):
    """GGOV1's speed loop, with the electrical power fed back through 1 / (1 + s·Tpelec).

    Pm = e · (Kp + Ki/s + Kd·s / (1 + s·Td)) / ((1 + s·Tact)(1 + s·Tb)). The gains include Kturb.
    """

    inertia_s: float = 4.0
    proportional_gain: float = 12.0
    integral_gain_per_s: float = 2.0
    derivative_gain_s: float = 2.0
    derivative_lag_s: float = 0.2
    actuator_lag_s: float = 0.4
    turbine_lag_s: float = 0.15
    power_filter_s: float = 1.0

    law_states = ("frequency", "sensed_power", "integral", "slow_error", "valve", "turbine")

    def mechanical_power(self, blocks: Blocks, speed_pu: FloatArray, drive: Drive) -> FloatArray:
        sensed = blocks.lag("sensed_power", drive.power, self.power_filter_s)
        error = self.error(speed_pu, sensed, drive)
        change = error - blocks.lag("slow_error", error, self.derivative_lag_s)
        demand = (
            self.proportional_gain * error
            + blocks.integral("integral", self.integral_gain_per_s * error)
            + self.derivative_gain_s / self.derivative_lag_s * change
        )
        valve = blocks.lag("valve", demand, self.actuator_lag_s)
        return blocks.lag("turbine", valve, self.turbine_lag_s)


@dataclass(frozen=True)
class HydroTurbine(Genset):
    """HYGOV, with the desired gate c fed back, and the water column linearised.

    c = e (1 + s·Tr) / (r·Tr·s (1 + s·Tf)), and Pm = c (1 − s·Tw) / ((1 + s·Tg)(1 + s·Tw/2)).
    """

    inertia_s: float = 3.5
    transient_droop_percent: float = 40.0
    reset_s: float = 6.0
    filter_s: float = 0.05
    gate_lag_s: float = 0.3
    water_s: float = 1.0

    law_states = ("frequency", "filtered_error", "integral", "gate", "flow")

    def mechanical_power(self, blocks: Blocks, speed_pu: FloatArray, drive: Drive) -> FloatArray:
        opening = blocks.state["filtered_error"] * 100 / self.transient_droop_percent
        desired = opening + blocks.integral("integral", opening / self.reset_s)
        blocks.lag("filtered_error", self.error(speed_pu, desired, drive), self.filter_s)
        gate = blocks.lag("gate", desired, self.gate_lag_s)
        return blocks.lag("flow", gate, self.water_s / 2, -self.water_s)


GENSETS: dict[str, type[Diesel | GasTurbine | HydroTurbine]] = {
    "diesel": Diesel,
    "gas_turbine": GasTurbine,
    "hydro": HydroTurbine,
}
