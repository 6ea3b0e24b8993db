"""From a DER's dated keys to the schedule that its assessments and alerts follow."""

import math
import time
from collections.abc import Mapping
from itertools import pairwise

from data_contracts.channels import CHANNELS
from data_contracts.fleet.model import DerSpec, Microgrid
from pcsindy_core.drift.schedule import Period, Schedule


def schedule_of(microgrid: Microgrid, der: DerSpec) -> Schedule:
    """A change of nothing but tags, contracts or its note begins no period."""
    dated = der.periods()
    periods = [Period(dated[0].start_ns, microgrid.core_der(dated[0].spec))]
    for (*_, before), (start_ns, _, after) in pairwise(dated):
        core, is_rerated = microgrid.core_der(after), _bases(before) != _bases(after)
        if is_rerated or core != periods[-1].der or before.channels != after.channels:
            is_rescaled = is_rerated or scales_differ(scales_of(before), scales_of(after))
            periods.append(Period(start_ns, core, is_declared=True, is_rescaled=is_rescaled))
    retired_ns = min(microgrid.retired_ns, der.retired_ns)
    return Schedule(
        periods, microgrid.left_out_ns(der), retired_ns if retired_ns <= time.time_ns() else None
    )


def _bases(der: DerSpec) -> tuple[float | None, float | None]:
    return der.base_power_mva, der.base_voltage_kv


def scales_of(der: DerSpec) -> dict[str, float]:
    """By channel, a number proportional to what the values in its files are multiplied by."""
    power, voltage = (base or 1.0 for base in _bases(der))
    bases = {"power": power, "voltage": voltage, "current": power / voltage}
    return {
        name: (spec.scale or 1.0) * unit.factor / bases.get(str(unit.base), 1.0)
        for name, spec in der.channels.items()
        for unit in [CHANNELS[name].accepted_units[str(spec.unit)]]
    }


def scales_differ(old: Mapping[str, float], new: Mapping[str, float]) -> bool:
    """In any channel that both have."""
    return not all(math.isclose(old[name], new[name]) for name in old.keys() & new.keys())
