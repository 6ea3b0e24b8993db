"""A voltage source: what every grid-forming converter and machine has beside its frequency law."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from pcsindy_core.signals import ComplexArray, FloatArray

OVERLOAD_GAIN = 3.0
OVERLOAD_RESET_S = 0.25


class Drive(NamedTuple):
    """What a frequency law acts on, in pu. `source_pu` is the voltage that the unit aims at."""

    setpoint: FloatArray
    power: FloatArray
    source_pu: FloatArray | float
    nominal_rad_s: float


# The frequency's deviation in rad/s, and the rates of the law's states.
Response = tuple[FloatArray, list[FloatArray]]


@dataclass(frozen=True)
class VoltageSource(ABC):
    """A source whose angle follows a frequency law.

    Its inner loop makes the source voltage lag `E − virtual_impedance · current`; the terminal
    lies behind `coupling_impedance`. Above `power_limit_pu` an overload controller overrides the
    law, which holds the power there only if the grid or another source takes up the rest.

    E = 1 − mq·Q / (1 + s·Tq), with mq `qv_droop_percent`. With `voltage_loop_s`, an integrator of
    that time holds the terminal at this value instead.

    With `restoration_s` T, s·Pset = −Δω / (m·T). With `restoration_step_s` too, the setpoint takes
    that integral only in steps so far apart. Restoration is not in the logged setpoint.

    A source that is not `in_service` stands still, and its terminal shows the bus's voltage.
    """

    name: str
    bus: int
    _: KW_ONLY
    setpoint_pu: float = 0.3
    power_limit_pu: float = math.inf
    inner_lag_s: float = 0.005
    virtual_impedance_pu: complex = 0.05j
    coupling_impedance_pu: complex = 0.005 + 0.1j
    restoration_s: float = 0.0
    restoration_step_s: float = 0.0
    qv_droop_percent: float = 0.0
    qv_filter_s: float = 0.05
    voltage_loop_s: float = 0.0
    in_service: bool = True

    kind: ClassVar[str] = "gfm"
    # A law whose first state is `frequency` gives an exact ROCOF.
    law_states: ClassVar[tuple[str, ...]]

    @abstractmethod
    def respond(self, states: Sequence[FloatArray], drive: Drive) -> Response: ...

    @abstractmethod
    def law_settings(self, nominal_rad_s: float) -> dict[str, float]:
        """The frequency law's settings. They hold the steady `droop_percent`."""

    def regulating(self) -> "VoltageSource":
        """The same source with a droop at nominal frequency, which fixes its operating point."""
        return self

    @property
    def coupling_admittance_pu(self) -> complex:
        return 1 / self.coupling_impedance_pu if self.in_service else 0j

    @property
    def parameters(self) -> dict[str, float]:
        """What its nameplate would state."""
        stated = ("droop_percent", "inertia_s", "restoration_s", "qv_droop_percent")
        return {name: getattr(self, name) for name in stated if getattr(self, name, 0)}

    def settings(self, nominal_rad_s: float) -> dict[str, float]:
        """Every true setting, with its restatements. One that the unit lacks is absent."""
        settings = self.law_settings(nominal_rad_s)
        droop_rad_s_per_pu = settings["droop_percent"] / 100 * nominal_rad_s
        return {"droop_rad_s_per_pu": droop_rad_s_per_pu, **settings, **self.parameters}

    @property
    def state_names(self) -> list[str]:
        optional = {
            "restored": self.restoration_s,
            "restored_held": self.restoration_s and self.restoration_step_s,
            "sensed_reactive": self.qv_droop_percent,
            "voltage_trim": self.voltage_loop_s,
        }
        present = [name for name, setting in optional.items() if setting]
        return ["angle", *self.law_states, "source_d", "source_q", "overload", *present]

    def rates(
        self,
        state: dict[str, FloatArray],
        voltage: ComplexArray,
        current: ComplexArray,
        own_frame_current: ComplexArray,
        setpoint_change_pu: FloatArray,
        nominal_rad_s: float,
    ) -> dict[str, FloatArray]:
        """The rate of each of `state_names`, given the terminal's phasors."""
        apparent = voltage * current.conj()
        rates: dict[str, FloatArray] = {}
        source_pu = self._source_pu(state, voltage, apparent.imag, rates)
        reference = source_pu - self.virtual_impedance_pu * own_frame_current
        rates["source_d"] = (reference.real - state["source_d"]) / self.inner_lag_s
        rates["source_q"] = (reference.imag - state["source_q"]) / self.inner_lag_s

        excess = apparent.real - self.power_limit_pu
        overload = np.maximum(0, OVERLOAD_GAIN * excess + state["overload"])
        rates["overload"] = (overload - state["overload"]) / OVERLOAD_RESET_S
        setpoint = self.setpoint_pu + setpoint_change_pu - overload
        if self.restoration_s:
            setpoint = setpoint + state.get("restored_held", state["restored"])

        drive = Drive(setpoint, apparent.real, source_pu, nominal_rad_s)
        rates["angle"], law_rates = self.respond([state[name] for name in self.law_states], drive)
        rates.update(zip(self.law_states, law_rates, strict=True))
        if self.restoration_s:
            droop = self.settings(nominal_rad_s)["droop_rad_s_per_pu"]
            rates["restored"] = -rates["angle"] / (droop * self.restoration_s)
            rates["restored_held"] = np.zeros_like(setpoint)
        return rates

    def _source_pu(
        self,
        state: dict[str, FloatArray],
        voltage: ComplexArray,
        reactive: FloatArray,
        rates: dict[str, FloatArray],
    ) -> FloatArray | float:
        """E, after adding the rates of the states behind it."""
        aim: FloatArray | float = 1.0
        if self.qv_droop_percent:
            rates["sensed_reactive"] = (reactive - state["sensed_reactive"]) / self.qv_filter_s
            aim = 1 - self.qv_droop_percent / 100 * state["sensed_reactive"]
        if not self.voltage_loop_s:
            return aim
        rates["voltage_trim"] = (aim - np.abs(voltage)) / self.voltage_loop_s
        return aim + state["voltage_trim"]
