"""The operating point from which a simulation starts."""

from dataclasses import replace

import numpy as np

from pcsindy_core.signals import FloatArray
from pcsindy_core.simulation.dynamics import RESTORATION_STATES, Dynamics
from pcsindy_core.simulation.excitation import Inputs
from pcsindy_core.simulation.integration import UnstableMicrogridError, jacobian
from pcsindy_core.simulation.microgrid import Microgrid
from pcsindy_core.simulation.sources import VoltageSource

NEWTON_STEPS = 30
# An islanded microgrid may rotate as a whole, so one eigenvalue is zero up to rounding.
GROWTH_TOLERANCE_PER_S = 1e-4


def dispatch(
    microgrid: Microgrid, least_damping_ratio: float = 0.0
) -> tuple[Microgrid, FloatArray]:
    """The microgrid at rest at nominal frequency, and its state.

    When islanded, the grid-forming setpoints all shift by the amount that balances the load.
    Raises `UnstableMicrogridError` if there is no such point, or if a mode is less damped
    than `least_damping_ratio`.
    """
    regulating = tuple(
        c.regulating() if isinstance(c, VoltageSource) else c for c in microgrid.converters
    )
    dynamics = Dynamics(replace(microgrid, converters=regulating))
    state, balance_pu = _solve_at_rest(dynamics, microgrid)
    modes = np.linalg.eigvals(
        jacobian(dynamics, state, _steady_inputs(dynamics, microgrid, balance_pu))
    )
    growth_per_s = (modes.real + least_damping_ratio * np.abs(modes.imag)).max()
    if growth_per_s > GROWTH_TOLERANCE_PER_S:
        raise UnstableMicrogridError(
            f"the microgrid is unstable with these settings: a mode grows at {growth_per_s:.3g}/s"
        )
    for converter in dynamics.sources:
        microgrid = microgrid.with_settings(
            converter.name, setpoint_pu=converter.setpoint_pu + balance_pu
        )
    return microgrid, state


def _steady_inputs(dynamics: Dynamics, microgrid: Microgrid, balance_pu: float) -> Inputs:
    shift = np.full((len(dynamics.sources), 1), balance_pu)
    return Inputs(shift, np.zeros((microgrid.bus_count, 1)))


def _solve_at_rest(dynamics: Dynamics, microgrid: Microgrid) -> tuple[FloatArray, float]:
    """Newton's method. When islanded, the balance takes the place of the first angle."""
    state, balance_pu = dynamics.flat_start(), 0.0
    unknown = np.setdiff1d(np.arange(len(state)), dynamics.rows_of(*RESTORATION_STATES))

    def rates(shift_pu: float) -> FloatArray:
        inputs = _steady_inputs(dynamics, microgrid, shift_pu)
        return dynamics.solve(state[:, None], inputs).rates[:, 0]

    for _ in range(NEWTON_STEPS):
        residual = rates(balance_pu)
        slopes = jacobian(dynamics, state, _steady_inputs(dynamics, microgrid, balance_pu))
        if not microgrid.grid_connected:
            slopes[:, 0] = rates(balance_pu + 1) - residual
        step = np.zeros_like(state)
        step[unknown] = np.linalg.solve(slopes[np.ix_(unknown, unknown)], -residual[unknown])
        settled = np.abs(step).max() < 1e-9
        if not microgrid.grid_connected:
            balance_pu, step[0] = balance_pu + float(step[0]), 0
        state = state + step
        if settled:
            return state, balance_pu
    raise UnstableMicrogridError("the microgrid has no operating point: its power flow diverges")
