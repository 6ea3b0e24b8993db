"""The differential equations of the converters, coupled through the network.

States are arrays (state, time), so that one call evaluates a whole stretch of time. Angles and
frequencies are relative to the nominal rotation.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pcsindy_core.signals import ComplexArray, FloatArray
from pcsindy_core.simulation.microgrid import Converter, GridFollowing, GridForming, Microgrid
from pcsindy_core.simulation.network import Network

STATES_PER_CONVERTER = 5
OVERLOAD_GAIN = 3.0
OVERLOAD_RESET_S = 0.25


@dataclass(frozen=True)
class Inputs:
    """Probing (grid-forming converter, time) and load variation (bus, time), in pu."""

    probing_pu: FloatArray
    load_variation_pu: FloatArray

    def __getitem__(self, steps: slice) -> "Inputs":
        return Inputs(self.probing_pu[:, steps], self.load_variation_pu[:, steps])


def _column(converters: Sequence[Converter], setting: str) -> NDArray:
    return np.array([getattr(converter, setting) for converter in converters]).reshape(-1, 1)


class FormingBank:
    """States: angle, frequency, source voltage (d and q, own frame), overload integrator."""

    def __init__(self, converters: Sequence[GridForming]):
        self.converters = converters
        self.buses = [converter.bus - 1 for converter in converters]
        self.cutoff = _column(converters, "cutoff_rad_s")
        self.droop = _column(converters, "droop_rad_s_per_pu")
        self.setpoint = _column(converters, "setpoint_pu")
        self.limit = _column(converters, "power_limit_pu")
        self.lag = _column(converters, "inner_lag_s")
        self.virtual_impedance = _column(converters, "virtual_impedance_pu")
        self.coupling_admittance = 1 / _column(converters, "coupling_impedance_pu")

    def norton_current(self, states: FloatArray, frame: ComplexArray) -> ComplexArray:
        return (states[2] + 1j * states[3]) * frame * self.coupling_admittance

    def rates(
        self,
        states: FloatArray,
        own_frame_current: ComplexArray,
        power: FloatArray,
        probing: FloatArray,
    ) -> list[FloatArray]:
        _, frequency, source_d, source_q, overload_integral = states
        overload = np.maximum(0, OVERLOAD_GAIN * (power - self.limit) + overload_integral)
        target = self.droop * (self.setpoint + probing - overload - power)
        reference = 1 - self.virtual_impedance * own_frame_current
        return [
            frequency,
            self.cutoff * (target - frequency),
            (reference.real - source_d) / self.lag,
            (reference.imag - source_q) / self.lag,
            (overload - overload_integral) / OVERLOAD_RESET_S,
        ]


class FollowingBank:
    """States: PLL angle, PLL integrator, filtered frequency, its slope, current."""

    def __init__(self, converters: Sequence[GridFollowing]):
        self.converters = converters
        self.buses = [converter.bus - 1 for converter in converters]
        self.kp = _column(converters, "kp")
        self.ki = _column(converters, "ki")
        self.filter = _column(converters, "filter_rad_s")
        self.damping = _column(converters, "damping")
        self.setpoint = _column(converters, "setpoint_pu")
        self.lag = _column(converters, "inner_lag_s")

    def rates(self, states: FloatArray, own_frame_voltage: ComplexArray) -> list[FloatArray]:
        _, integrator, filtered, slope, current = states
        v_q = own_frame_voltage.imag
        frequency = self.kp * v_q + integrator
        return [
            frequency,
            self.ki * v_q,
            slope,
            self.filter**2 * (frequency - filtered) - 2 * self.damping * self.filter * slope,
            (self.setpoint / own_frame_voltage.real - current) / self.lag,
        ]


@dataclass(frozen=True)
class Solution:
    """The states' rates (state, time) and what the network gave, each (converter, time)."""

    rates: FloatArray
    voltage: ComplexArray
    current: ComplexArray
    v_q: FloatArray


class Dynamics:
    """One microgrid between two events. Grid-forming converters come first in every array."""

    def __init__(self, microgrid: Microgrid, grid_angle_rad: float = 0.0):
        converters = microgrid.converters
        self.forming = FormingBank([c for c in converters if isinstance(c, GridForming)])
        self.following = FollowingBank([c for c in converters if isinstance(c, GridFollowing)])
        self.converters: list[Converter] = [*self.forming.converters, *self.following.converters]
        self.network = Network(microgrid, [c.bus for c in self.converters], grid_angle_rad)

    def flat_start(self) -> FloatArray:
        states = np.zeros((STATES_PER_CONVERTER, len(self.converters)))
        split = len(self.forming.converters)
        states[2, :split] = 1
        states[4, split:] = self.following.setpoint[:, 0]
        return states.ravel()

    def by_converter(self, states: FloatArray) -> FloatArray:
        """A view (state of a converter, converter, time)."""
        return states.reshape(STATES_PER_CONVERTER, len(self.converters), -1)

    def breaker_angle_rad(self, state: FloatArray, inputs: Inputs) -> float:
        """Voltage angle on the microgrid's side of the breaker."""
        _, injected = self._sources(self.by_converter(state))
        return float(np.angle(self.network.voltages(injected, inputs.load_variation_pu)[0, 0]))

    def solve(self, states: FloatArray, inputs: Inputs) -> Solution:
        own = self.by_converter(states)
        gfm, gfl = self._banks()
        frame, current = self._sources(own)
        bus_voltage = self.network.voltages(current, inputs.load_variation_pu)
        voltage = bus_voltage[self.forming.buses + self.following.buses]
        current[gfm] -= voltage[gfm] * self.forming.coupling_admittance

        to_own_frame = frame.conj()
        power = (voltage[gfm] * current[gfm].conj()).real
        pll_voltage = voltage[gfl] * to_own_frame[gfl]
        forming = self.forming.rates(
            own[:, gfm], current[gfm] * to_own_frame[gfm], power, inputs.probing_pu
        )
        following = self.following.rates(own[:, gfl], pll_voltage)
        rates = np.concatenate(
            [row for pair in zip(forming, following, strict=True) for row in pair]
        )
        return Solution(rates, voltage, current, pll_voltage.imag)

    def _banks(self) -> tuple[slice, slice]:
        split = len(self.forming.converters)
        return slice(None, split), slice(split, None)

    def _sources(self, own: FloatArray) -> tuple[ComplexArray, ComplexArray]:
        """Each converter's own frame as a unit phasor, and the current it injects."""
        gfm, gfl = self._banks()
        frame = np.exp(1j * own[0])
        norton = self.forming.norton_current(own[:, gfm], frame[gfm])
        return frame, np.concatenate([norton, own[4, gfl] * frame[gfl]])
