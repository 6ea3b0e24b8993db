"""Runs a microgrid through its events and records what really happened, without noise."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid

from pcsindy_core.errors import UsageError
from pcsindy_core.signals import Der, FloatArray
from pcsindy_core.simulation.converters import VirtualOscillator
from pcsindy_core.simulation.dynamics import Dynamics
from pcsindy_core.simulation.equilibrium import dispatch
from pcsindy_core.simulation.events import Event, SetpointRamp, UnitSwitch
from pcsindy_core.simulation.excitation import Excitation, Inputs
from pcsindy_core.simulation.integration import integrate
from pcsindy_core.simulation.microgrid import Converter, GridFollowing, Microgrid

# Simulated before and after the span asked for: the start settles, and PMU filters look both ways.
MARGIN_S = 1
SLOWEST_RATE_HZ = 200
LONG_RUN_RATE_HZ = 240


@dataclass(frozen=True)
class Truth:
    """Noise-free traces by converter, from `MARGIN_S` before time zero to as long after the end.

    Traces: `angle` (rad, not wrapped), `frequency` (Hz), `rocof` (Hz/s), `power_setpoint` and
    `in_service` (grid-forming) or `v_q` (grid-following), and the terminal's complex `voltage` and
    `current` (pu).
    """

    microgrid: Microgrid
    events: tuple[Event, ...]
    duration_s: float
    rate_hz: int
    traces: dict[str, dict[str, NDArray]]

    def parameters(self, at_s: float = 0.0) -> dict[str, dict[str, float]]:
        """What each converter's nameplate should state at a time."""
        return {c.name: c.parameters for c in self._microgrid_at(at_s).converters}

    def settings(self, at_s: float = 0.0) -> dict[str, dict[str, float]]:
        """Every true setting of each converter at a time, with restatements such as inertia."""
        microgrid = self._microgrid_at(at_s)
        return {c.name: c.settings(microgrid.nominal_rad_s) for c in microgrid.converters}

    def ders(self, measured_at: str = "controller") -> list[Der]:
        """The DERs, whose nameplates are the truth at the start."""
        stated = {c.name: self._as_operated(c).parameters for c in self.microgrid.converters}
        return [
            replace(der, nameplate=stated[der.name]) for der in self.microgrid.ders(measured_at)
        ]

    def _as_operated(self, converter: Converter) -> Converter:
        """An oscillator's droop depends on its voltage, so the truth is that at the mean E."""
        if not isinstance(converter, VirtualOscillator):
            return converter
        return converter.at_voltage(float(self.traces[converter.name]["source_pu"].mean()))

    def _microgrid_at(self, at_s: float) -> Microgrid:
        microgrid = self.microgrid
        for event in self.events:
            if event.at_s <= at_s:
                microgrid = event.apply(microgrid)
        return replace(microgrid, converters=tuple(map(self._as_operated, microgrid.converters)))


def simulate(
    microgrid: Microgrid,
    duration_s: float,
    *,
    events: Iterable[Event] = (),
    excitation: Excitation = Excitation(),  # noqa: B008 (frozen)
    seed: int = 0,
    rate_hz: int = 1200,
) -> Truth:
    """Simulates from rest. Every frame rate that divides `rate_hz` can be measured afterwards.

    Time and memory grow with `rate_hz`; for long runs, 240 or 300 is accurate enough.
    """
    if rate_hz < SLOWEST_RATE_HZ:
        raise UsageError(f"the simulation needs a rate of {SLOWEST_RATE_HZ} Hz or more")
    timeline = tuple(sorted((e for e in events if e.at_s < duration_s), key=lambda e: e.at_s))
    microgrid, state = dispatch(microgrid)
    step_count = round((duration_s + 2 * MARGIN_S) * rate_hz)
    inputs = excitation.inputs(microgrid, step_count + 1, rate_hz, seed)
    _add_ramps(inputs, microgrid, timeline, rate_hz)

    traces: dict[str, dict[str, NDArray]] = {c.name: {} for c in microgrid.converters}
    for steps, dynamics, states in _blocks(microgrid, state, timeline, inputs, rate_hz):
        for name, observed in _observe(dynamics, states, inputs[steps], microgrid).items():
            for trace, values in observed.items():
                if trace not in traces[name]:
                    traces[name][trace] = np.empty(step_count, values.dtype)
                traces[name][trace][steps] = values
    for own in traces.values():
        if "rocof" not in own:
            own["rocof"] = differentiate(own["frequency"], rate_hz)
    if isinstance(inputs.grid_frequency_rad_s, np.ndarray):
        _turn_with_grid(traces.values(), inputs.grid_frequency_rad_s[:-1], rate_hz)
    return Truth(microgrid, timeline, duration_s, rate_hz, traces)


def simulation_rate_hz(frame_rate_hz: int, least_hz: int = LONG_RUN_RATE_HZ) -> int:
    """The first multiple of the frame rate from `least_hz` on."""
    return frame_rate_hz * math.ceil(least_hz / frame_rate_hz)


def differentiate(values: FloatArray, rate_hz: float) -> FloatArray:
    """Fourth-order central differences, per second."""
    slope = np.gradient(values)
    slope[2:-2] = (8 * (values[3:-1] - values[1:-3]) - (values[4:] - values[:-4])) / 12
    return slope * rate_hz


def _add_ramps(
    inputs: Inputs, microgrid: Microgrid, timeline: tuple[Event, ...], rate_hz: int
) -> None:
    for source, change_pu in zip(microgrid.sources, inputs.probing_pu, strict=True):
        for event in timeline:
            if isinstance(event, SetpointRamp) and event.der == source.name:
                change_pu += event.progress_pu(np.arange(len(change_pu)) / rate_hz - MARGIN_S)


def _turn_with_grid(
    traces: Iterable[dict[str, NDArray]], frequency_rad_s: FloatArray, rate_hz: int
) -> None:
    """Restates angles and phasors against the nominal rotation, in place of the grid's."""
    angle_rad = cumulative_trapezoid(frequency_rad_s, dx=1 / rate_hz, initial=0)
    turn = np.exp(1j * angle_rad)
    for own in traces:
        own["angle"] += angle_rad
        own["voltage"] *= turn
        own["current"] *= turn


def _blocks(
    microgrid: Microgrid,
    state: FloatArray,
    timeline: tuple[Event, ...],
    inputs: Inputs,
    rate_hz: int,
) -> Iterator[tuple[slice, Dynamics, FloatArray]]:
    """Consecutive steps with their states. The step at an event's time shows the event."""
    due: dict[int, list[Event]] = {0: []}
    for event in timeline:
        due.setdefault(max(0, round((event.at_s + MARGIN_S) * rate_hz)), []).append(event)
    dynamics, grid_angle_rad = Dynamics(microgrid), 0.0
    for first, last in pairwise([*due, inputs.load_variation_pu.shape[1] - 1]):
        if not microgrid.grid_connected:
            grid_angle_rad = dynamics.breaker_angle_rad(state, inputs[first : first + 1])
        for event in due[first]:
            before, microgrid = microgrid, event.apply(microgrid)
            if isinstance(event, UnitSwitch) and event.in_service and microgrid != before:
                state = dynamics.synchronised(state, inputs[first : first + 1], event.der)
        dynamics = Dynamics(microgrid, grid_angle_rad)
        step = first
        for block in integrate(dynamics, state, inputs[first : last + 1], 1 / rate_hz, first):
            count = block.shape[1] - 1
            yield slice(step, step + count), dynamics, block[:, :-1]
            state, step = block[:, -1], step + count


def _observe(
    dynamics: Dynamics, states: FloatArray, inputs: Inputs, microgrid: Microgrid
) -> dict[str, dict[str, NDArray]]:
    solution = dynamics.solve(states, inputs)
    observed = {}
    for number, (converter, rows) in enumerate(
        zip(dynamics.converters, dynamics.rows, strict=True)
    ):
        traces = {
            "angle": states[rows["angle"]],
            "voltage": solution.voltage[number],
            "current": solution.current[number],
        }
        frequency_rad_s = solution.rates[rows["angle"]] + inputs.grid_frequency_rad_s
        if isinstance(converter, GridFollowing):
            traces["v_q"] = solution.v_q[number - len(dynamics.sources)]
            if converter.output_filter:
                frequency_rad_s = states[rows["filtered"]]
                traces["rocof"] = states[rows["slope"]] / (2 * np.pi)
        else:
            traces["power_setpoint"] = converter.setpoint_pu + inputs.probing_pu[number]
            traces["in_service"] = np.full(states.shape[1], converter.in_service)
            if "frequency" in rows:
                traces["rocof"] = solution.rates[rows["frequency"]] / (2 * np.pi)
        if isinstance(converter, VirtualOscillator):
            drop = (
                converter.virtual_impedance_pu * traces["current"] * np.exp(-1j * traces["angle"])
            )
            source = states[rows["source_d"]] + 1j * states[rows["source_q"]]
            traces["source_pu"] = np.abs(source + drop)
        traces["frequency"] = microgrid.nominal_frequency_hz + frequency_rad_s / (2 * np.pi)
        observed[converter.name] = traces
    return observed
