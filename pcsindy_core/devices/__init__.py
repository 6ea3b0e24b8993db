"""The kinds of unit. A new one is a file here and a line in `KINDS`."""

from pcsindy_core.devices.base import Device
from pcsindy_core.devices.gfl import GridFollowing
from pcsindy_core.devices.gfm import DROOP, GridForming
from pcsindy_core.devices.machine import Machine
from pcsindy_core.errors import UsageError
from pcsindy_core.signals import Der

KINDS: dict[str, type[Device]] = {each.kind: each for each in (GridForming, GridFollowing, Machine)}


def device_for(der: Der) -> Device:
    """The equations of this DER's kind. Raises `UsageError` for an unknown kind."""
    if der.kind not in KINDS:
        raise UsageError(f"kind {der.kind!r} is unknown; use one of {', '.join(KINDS)}")
    return KINDS[der.kind](der)


def canonical_nameplate(der: Der) -> dict[str, float]:
    """The nameplate restated in the device's own parameters; it may be partial."""
    device = device_for(der)
    for key, value in der.nameplate.items():
        parameter = device.every_parameter.get(key)
        least = min(parameter.physical_range[0], 0) if parameter else 0
        may_be_zero = (
            parameter is not None
            and (parameter.physical_range[0] <= 0 or key == DROOP)
            and key != "inertia_s"
        )
        if not least < value < float("inf") and not (value == 0 and may_be_zero):
            raise UsageError(f"nameplate: {key} is {value}; it must be a positive number")
    values = device.from_derived(der.nameplate)
    accepted = list(device.every_parameter)
    if unknown := sorted(values.keys() - set(accepted)):
        raise UsageError(
            f"nameplate: this {der.kind} has no {unknown[0]}; it has {', '.join(accepted)}"
        )
    return values
