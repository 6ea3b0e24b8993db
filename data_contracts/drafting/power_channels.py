"""The lines of the draft that follow from one choice of power."""

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from data_contracts.channels import CHANNELS
from data_contracts.drafting import column_values
from data_contracts.drafting.devices import Device
from data_contracts.drafting.draft import Candidate, ChannelDraft, Channels
from data_contracts.drafting.powers import Power, powers_among
from data_contracts.drafting.scales import WATTS, Scales, largest_value
from data_contracts.drafting.settings import Justification, Setting
from data_contracts.drafting.terminal import apparent_power, meter_channels
from data_contracts.physics.power import MAX_POWER_MISMATCH, ratio_between
from pcsindy_core.devices.gfl import GridFollowing
from pcsindy_core.devices.machine import Machine
from pcsindy_core.signals import IntArray

_VARS = dict(zip(WATTS, CHANNELS["reactive_power"].accepted_units, strict=True))
_RARE_MVA = 500
# IEEE 1547-2018, category B.
_USUAL_REACTIVE_LIMIT_PU = 0.44
_SMALLER = {"MW": "kW", "kW": "watts"}
MATCHES_PHASORS = "the power equals what the phasors give"


@dataclass(frozen=True)
class PowerLines:
    channels: Channels
    base: Setting


def power_lines(
    power: Power,
    scales: Scales,
    grounds: Justification,
    device: Device,
    time_ns: IntArray,
) -> PowerLines:
    channels: Channels = {}
    grounds, sign = deepcopy(grounds), _sign(power)
    if scales.current:
        proof = MATCHES_PHASORS if power.columns else None
        channels |= meter_channels(scales.current, proof)
    if power.columns:
        own = ChannelDraft(power.columns, scales.unit)
        channels = {"active_power": own, **channels}
        if scales.current:
            grounds.confirmed.append("it equals what the phasors give")
        elif power.columns[0].label.unit not in WATTS:
            grounds.guessed.append("its unit, from its size")
        if scales.phases == 3:
            own.multiply(3)
            (grounds.confirmed if scales.current else grounds.guessed).append("one phase of three")
    own = channels["active_power" if power.columns else "current_magnitude"]
    if not power.fit.explains:
        grounds.guessed.append("its sign; out of the unit must be positive")
    elif sign < 0:
        grounds.confirmed.append("it is counted into the unit")
    if sign < 0:
        own.multiply(-1)
    own.grounds.add(grounds)
    if reactive := _reactive(power, scales, device, time_ns, sign):
        channels["reactive_power"] = reactive
    if setpoint := setpoint_of(power, device):
        channels["power_setpoint"] = _setpoint(setpoint, power, scales, time_ns, sign)
    return PowerLines(channels, _base(power, scales))


def reactive_lines(device: Device) -> PowerLines | None:
    """For a unit with no active power, whose voltage and reactive power can still show volt-var."""
    column = next(iter(device.columns["reactive_power"]), None)
    if column is None:
        return None
    largest, stated = column.series.largest, column.label.unit
    unit = stated if stated in _VARS.values() else _VARS[column_values.power_unit(largest, 0)]
    draft = ChannelDraft([column], unit)
    draft.grounds.guessed.append(f"its sign{' and unit' * (unit != stated)}; injected is positive")
    mvar = largest * CHANNELS["reactive_power"].accepted_units[str(unit)].factor / 1e6
    base_mva = column_values.power_base_mva(mvar / _USUAL_REACTIVE_LIMIT_PU or 1)
    base = Setting.guess(base_mva, "set its rating; the volt-var slope scales with it")
    return PowerLines({"reactive_power": draft}, base)


def setpoint_of(power: Power, device: Device) -> Candidate | None:
    """The power's own by name, or else one that names no other unit."""
    offered = device.columns["power_setpoint"]
    own = [each for each in offered if each.label.device == power.device]
    others = {each.label.device for each in device.columns["active_power"]} - {()}
    return next(iter(own or [each for each in offered if each.label.device not in others]), None)


def _sign(power: Power) -> int:
    if power.fit.explains:
        return 1 if power.fit.stiffness > 0 else -1
    only_generates = power.owner in (GridFollowing.kind, Machine.kind)
    return -1 if only_generates and np.nanmean(power.values) < 0 else 1


def _base(power: Power, scales: Scales) -> Setting:
    if scales.base_mva:
        return Setting.confirmed(scales.base_mva, "by the power in pu and in watts")
    watts = largest_value(power) * scales.phases * WATTS[scales.unit] * (scales.unit != "pu")
    base_mva = column_values.power_base_mva(watts / 1e6 or 1)
    base = Setting.guess(base_mva, "set its rating; droop scales with it")
    is_transmission = scales.voltage and scales.voltage.level_kv >= column_values.TRANSMISSION_KV
    if base_mva >= _RARE_MVA and scales.unit in _SMALLER and not is_transmission:
        base.grounds.warnings.append(
            f"{power.name!r} would need a rating of {base_mva:g} MVA, which few units have; its "
            f"values look like {_SMALLER[scales.unit]}. A droop in percent is the same either way"
        )
    return base


def _reactive(
    power: Power, scales: Scales, device: Device, time_ns: IntArray, sign: int
) -> ChannelDraft | None:
    offered = powers_among(device.columns["reactive_power"], device, time_ns)
    is_alone = len({each.label.device for each in device.columns["active_power"]}) <= 1
    own = [q for q in offered if q.device == power.device or (is_alone and not q.owner)]
    if len(own) > 1 and len(power.columns) == 1:
        own = [q for q in own if q.columns[0].label.phase == power.columns[0].label.phase]
    if not own:
        return None
    reactive, stated = own[0], own[0].columns[0].label.unit
    unit = stated if stated in _VARS.values() else _VARS[scales.unit]
    draft = ChannelDraft(reactive.columns, unit)
    if scales.current and scales.voltage:
        draft.left_out = "the phasors give it"
        factor = _against_phasors(reactive, power, scales, time_ns, sign)
        sizes = CHANNELS["reactive_power"].accepted_units
        if factor and (unit == "pu") == (scales.unit == "pu"):
            factor *= WATTS[scales.unit] / sizes[str(unit)].factor
            if whole := next(
                (k for k in (1, -1, 3, -3) if abs(factor / k - 1) < MAX_POWER_MISMATCH / 2), None
            ):
                draft.left_out = None
                draft.multiply(whole)
                draft.grounds.confirmed.append("it equals what the phasors give")
        return draft
    draft.multiply(sign * (3 if reactive.is_one_phase else 1))
    is_mute = unit != stated and not reactive.columns[0].guess
    draft.grounds.guessed.append(f"its sign{' and unit' * is_mute}, as the active power's")
    if scales.unit == "pu" != unit:
        draft.left_out = "it needs the rating, as base_power_mva"
    return draft


def _against_phasors(
    reactive: Power, power: Power, scales: Scales, time_ns: IntArray, sign: int
) -> float | None:
    """What the column must be multiplied by to be the phasors' reactive power, in `scales.unit`."""
    assert scales.voltage is not None
    assert scales.current is not None
    apparent = apparent_power(scales.voltage, scales.current, time_ns)
    to_own = ratio_between(sign * scales.phases * power.values, apparent.real)
    return to_own and ratio_between(to_own * apparent.imag, reactive.values)


def _setpoint(
    column: Candidate, power: Power, scales: Scales, time_ns: IntArray, sign: int
) -> ChannelDraft:
    stated = column.label.unit
    follows_power = stated not in WATTS or stated == power.parts[0].label.unit
    draft = ChannelDraft([column], scales.unit if follows_power else stated)
    draft.grounds.guessed.append("that it is this power's setpoint, from its name")
    if stated not in WATTS and not power.columns and scales.unit != "pu":
        size = column.series.largest / largest_value(power) or 1.0
        draft.unit = min(("W", "kW", "MW"), key=lambda unit: abs(np.log(size * WATTS[unit])))
    if np.nansum(sign * power.values * column.series.at(time_ns)) < 0 and sign < 0:
        draft.multiply(-1)
    if scales.unit == "pu" != draft.unit and not scales.base_mva:
        return replace(draft, left_out="it needs the rating, as base_power_mva")
    return draft
