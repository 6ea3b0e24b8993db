"""The differential equations of the converters, coupled through the network.

States are arrays (state, time), so that one call evaluates a whole segment of time. Angles and
frequencies are relative to the nominal rotation, but angle states are taken against the grid, so
that they stay small while it wanders.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pcsindy_core.signals import ComplexArray, FloatArray
from pcsindy_core.simulation.excitation import Inputs
from pcsindy_core.simulation.microgrid import Converter, GridFollowing, Microgrid
from pcsindy_core.simulation.network import Network

# Restoration integrates frequency, so any value of these is at rest.
RESTORATION_STATES = ("restored", "restored_held")


def _column(converters: Sequence[Converter], setting: str) -> NDArray:
    return np.array([getattr(converter, setting) for converter in converters]).reshape(-1, 1)


class FollowingBank:
    """States: PLL angle, PLL integrator, filtered frequency, its slope, current."""

    def __init__(self, converters: Sequence[GridFollowing]):
        self.converters = converters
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
    """One microgrid between two events. Voltage sources come first in every array.

    The state holds every converter's first state, which is its angle, then every second one, and
    so on. `rows` gives each converter's places in it by name.
    """

    def __init__(self, microgrid: Microgrid, grid_angle_rad: float = 0.0):
        self.sources = microgrid.sources
        self.following = FollowingBank(
            [c for c in microgrid.converters if isinstance(c, GridFollowing)]
        )
        self.converters: list[Converter] = [*self.sources, *self.following.converters]
        self.network = Network(microgrid, [c.bus for c in self.converters], grid_angle_rad)
        self.nominal_rad_s = microgrid.nominal_rad_s
        places = sorted(
            (depth, number, name)
            for number, converter in enumerate(self.converters)
            for depth, name in enumerate(converter.state_names)
        )
        self.state_count = len(places)
        self.rows: list[dict[str, int]] = [{} for _ in self.converters]
        for row, (_, number, name) in enumerate(places):
            self.rows[number][name] = row
        self._buses = [converter.bus - 1 for converter in self.converters]
        self._coupling_admittance = 1 / _column(self.sources, "coupling_impedance_pu")
        self._coupling_admittance *= _column(self.sources, "in_service")
        self._source_d, self._source_q = self.rows_of("source_d"), self.rows_of("source_q")
        self._pll_rows = np.array(
            [list(rows.values()) for rows in self.rows[len(self.sources) :]]
        ).T
        self._pll_current = self.rows_of("current")

    def rows_of(self, *names: str) -> list[int]:
        return [rows[name] for rows in self.rows for name in names if name in rows]

    def flat_start(self) -> FloatArray:
        state = np.zeros(self.state_count)
        state[self._source_d] = 1
        state[self._pll_current] = self.following.setpoint[:, 0]
        return state

    def sample(self, state: FloatArray, step: int, step_s: float) -> tuple[FloatArray, float]:
        """The state after any stepped restoration due at `step`, and the steps until the next."""
        state, wait = state.copy(), np.inf
        for source, rows in zip(self.sources, self.rows, strict=False):
            if "restored_held" in rows:
                interval = max(1, round(source.restoration_step_s / step_s))
                if step % interval == 0:
                    state[rows["restored_held"]] = state[rows["restored"]]
                wait = min(wait, interval - step % interval)
        return state, wait

    def breaker_angle_rad(self, state: FloatArray, inputs: Inputs) -> float:
        """Voltage angle on the microgrid's side of the breaker."""
        _, injected = self._injections(state[:, None])
        return float(np.angle(self.network.voltages(injected, inputs)[0, 0]))

    def synchronised(self, state: FloatArray, inputs: Inputs, name: str) -> FloatArray:
        """The state with a stopped source at no load, in step with the voltage at its terminal."""
        number = [source.name for source in self.sources].index(name)
        rows, solution = self.rows[number], self.solve(state[:, None], inputs)
        running = [n for n, source in enumerate(self.sources) if source.in_service]
        slip_rad_s = solution.rates[running[0], 0] if running else 0
        voltage, state = solution.voltage[number, 0], state.copy()
        state[list(rows.values())] = 0
        state[rows["angle"]], state[rows["source_d"]] = np.angle(voltage), abs(voltage)
        if "frequency" in rows:
            state[rows["frequency"]] = slip_rad_s + np.mean(inputs.grid_frequency_rad_s)
        return state

    def solve(self, states: FloatArray, inputs: Inputs) -> Solution:
        split = len(self.sources)
        frame, current = self._injections(states)
        voltage = self.network.voltages(current, inputs)[self._buses]
        current[:split] -= voltage[:split] * self._coupling_admittance

        to_own_frame = frame.conj()
        rates = np.empty((self.state_count, voltage.shape[1]))
        for number, source in enumerate(self.sources):
            rows = self.rows[number]
            own_rates = source.rates(
                {name: states[row] for name, row in rows.items()},
                voltage[number],
                current[number],
                current[number] * to_own_frame[number],
                inputs.probing_pu[number],
                self.nominal_rad_s,
            )
            for name, row in rows.items():
                rates[row] = own_rates[name] if source.in_service else 0
        pll_voltage = voltage[split:] * to_own_frame[split:] + 1j * inputs.pll_noise_pu
        if self.following.converters:
            rates[self._pll_rows] = self.following.rates(states[self._pll_rows], pll_voltage)
        rates[: len(self.converters)] -= inputs.grid_frequency_rad_s
        return Solution(rates, voltage, current, pll_voltage.imag)

    def _injections(self, states: FloatArray) -> tuple[ComplexArray, ComplexArray]:
        """Each converter's own frame as a unit phasor, and the current it injects."""
        split = len(self.sources)
        frame = np.exp(1j * states[: len(self.converters)])
        source = states[self._source_d] + 1j * states[self._source_q]
        norton = source * frame[:split] * self._coupling_admittance
        return frame, np.concatenate([norton, states[self._pll_current] * frame[split:]])
