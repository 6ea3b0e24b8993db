"""Runs a microgrid through its events and records what really happened, without noise."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from pcsindy_core.errors import UsageError
from pcsindy_core.signals import FloatArray
from pcsindy_core.simulation.dynamics import Dynamics, Inputs
from pcsindy_core.simulation.equilibrium import dispatch
from pcsindy_core.simulation.events import Event
from pcsindy_core.simulation.excitation import Excitation
from pcsindy_core.simulation.integration import integrate
from pcsindy_core.simulation.microgrid import GridFollowing, Microgrid

# Simulated before and after the span asked for: the start settles, and PMU filters look both ways.
MARGIN_S = 1
SLOWEST_RATE_HZ = 200


@dataclass(frozen=True)
class Truth:
    """Noise-free traces by converter, from `MARGIN_S` before time zero to as long after the end.

    Traces: `angle` (rad, not wrapped), `frequency` (Hz), `rocof` (Hz/s), `power_setpoint` (grid-
    forming) or `v_q` (grid-following), and the terminal's complex `voltage` and `current` (pu).
    """

    microgrid: Microgrid
    events: tuple[Event, ...]
    duration_s: float
    rate_hz: int
    traces: dict[str, dict[str, NDArray]]

    def parameters(self, at_s: float = 0.0) -> dict[str, dict[str, float]]:
        """Each converter's true parameters at a time."""
        microgrid = self.microgrid
        for event in self.events:
            if event.at_s <= at_s:
                microgrid = event.apply(microgrid)
        return {converter.name: converter.parameters for converter in microgrid.converters}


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

    traces: dict[str, dict[str, NDArray]] = {c.name: {} for c in microgrid.converters}
    for steps, dynamics, states in _blocks(microgrid, state, timeline, inputs, rate_hz):
        for name, observed in _observe(dynamics, states, inputs[steps], microgrid).items():
            for trace, values in observed.items():
                if trace not in traces[name]:
                    traces[name][trace] = np.empty(step_count, values.dtype)
                traces[name][trace][steps] = values
    for converter in microgrid.converters:
        if isinstance(converter, GridFollowing) and not converter.output_filter:
            own = traces[converter.name]
            own["rocof"] = differentiate(own["frequency"], rate_hz)
    return Truth(microgrid, timeline, duration_s, rate_hz, traces)


def differentiate(values: FloatArray, rate_hz: float) -> FloatArray:
    """Fourth-order central differences, per second."""
    slope = np.gradient(values)
    slope[2:-2] = (8 * (values[3:-1] - values[1:-3]) - (values[4:] - values[:-4])) / 12
    return slope * rate_hz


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
            microgrid = event.apply(microgrid)
        dynamics = Dynamics(microgrid, grid_angle_rad)
        step = first
        for block in integrate(dynamics, state, inputs[first : last + 1], 1 / rate_hz):
            count = block.shape[1] - 1
            yield slice(step, step + count), dynamics, block[:, :-1]
            state, step = block[:, -1], step + count


def _observe(
    dynamics: Dynamics, states: FloatArray, inputs: Inputs, microgrid: Microgrid
) -> dict[str, dict[str, NDArray]]:
    solution = dynamics.solve(states, inputs)
    own, rates = dynamics.by_converter(states), dynamics.by_converter(solution.rates)
    observed = {}
    for row, converter in enumerate(dynamics.converters):
        traces = {
            "angle": own[0, row],
            "voltage": solution.voltage[row],
            "current": solution.current[row],
        }
        if isinstance(converter, GridFollowing):
            traces["v_q"] = solution.v_q[row - len(dynamics.forming.converters)]
            frequency_rad_s = own[2, row] if converter.output_filter else rates[0, row]
            slope_rad_s2 = own[3, row]
        else:
            traces["power_setpoint"] = converter.setpoint_pu + inputs.probing_pu[row]
            frequency_rad_s, slope_rad_s2 = own[1, row], rates[1, row]
        traces["frequency"] = microgrid.nominal_frequency_hz + frequency_rad_s / (2 * np.pi)
        traces["rocof"] = slope_rad_s2 / (2 * np.pi)
        observed[converter.name] = traces
    return observed
