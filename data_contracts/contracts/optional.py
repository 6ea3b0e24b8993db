"""Channels that a device fills with a constant, since it does not measure them.

Many PMUs send a ROCOF of zero. Such a channel is left out, while a stuck one costs its windows.
"""

import numpy as np

from data_contracts.channels import PHASORS
from data_contracts.contracts.frozen import MIN_HOLD_FRAMES
from pcsindy_core.devices import KINDS
from pcsindy_core.signals import Der, FloatArray, Signals

_POWERS = ("active_power", "reactive_power", "current_magnitude", "current_angle")
# A regulated voltage, or reactive power within a deadband, can be constant to its last digit.
_STEADY = ("voltage_magnitude", "reactive_power")


def may_be_constant(der: Der) -> tuple[str, ...]:
    """The channels in which a constant is a true measurement."""
    # A unit that follows the grid sets its own power: at night, at its limit, or by dispatch.
    return (*_STEADY, *_POWERS) if KINDS[der.kind].follows_grid else _STEADY


def unmeasured_channels(der: Der, recorded: Signals, usable: Signals) -> dict[str, str]:
    """The optional channels that tell nothing though the device is alive, and how that shows."""
    spreads = {name: _spread(values) for name, values in usable.channels.items()}
    moving = {name for name, spread in spreads.items() if spread > 0}
    if moving.isdisjoint({"frequency", "angle", *PHASORS.values()}):
        return {}
    optional = {"rocof"}
    if "frequency" in moving:
        optional |= {"angle", "voltage_angle"}
    if not KINDS[der.kind].follows_grid:
        optional |= {"v_q", "reactive_power"}
    current = usable.channels.get("current_magnitude")
    if "active_power" in moving and current is not None and not np.nan_to_num(current).any():
        # No current transformer is wired, so the reactive power derived from it is zero too.
        optional |= {"current_magnitude", "current_angle", "reactive_power"}
    found = {name: "never changes" for name in spreads if name in optional and spreads[name] == 0}
    if "reactive_power" in spreads and np.isnan(recorded.channels["reactive_power"]).all():
        found["reactive_power"] = "has no values"
    return found


def _spread(values: FloatArray) -> float:
    """NaN if there are too few values to tell."""
    if np.count_nonzero(values == values) < MIN_HOLD_FRAMES:
        return np.nan
    return float(np.fmax.reduce(values) - np.fmin.reduce(values))
