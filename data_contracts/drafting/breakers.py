"""Which column tells whether a unit is in service: a breaker's status, or the sets online."""

import numpy as np

from data_contracts.drafting.devices import Device
from data_contracts.drafting.draft import Candidate, ChannelDraft, Channels
from data_contracts.drafting.powers import Power
from data_contracts.timing.cadence import held_at
from pcsindy_core.signals import IntArray

_MOST_SETS = 20
# As a share of its peak, the power of a unit that is out of service.
_IDLE = 0.03


def in_service_channel(device: Device, power: Power | None, time_ns: IntArray) -> Channels:
    """The first column by name that the power bears out; else the first, perhaps left out."""
    # A slow log has no STAT word, so its "status" may be the breaker's.
    statuses = [each for each in device.columns["status"] if each.series.is_slow]
    offered = [each for each in (*device.columns["in_service"], *statuses) if _is_share(each)]
    drafts = [_drafted(each, power, time_ns) for each in offered]
    drafts.sort(key=lambda draft: (bool(draft.left_out), not draft.grounds.confirmed))
    return {"in_service": drafts[0]} if drafts else {}


def _is_share(column: Candidate) -> bool:
    values = column.series.values
    is_count = column.label.quantity == "in_service" and not (values % 1).any()
    return bool(values.min() >= 0 and values.max() <= (_MOST_SETS if is_count else 1))


def _drafted(column: Candidate, power: Power | None, time_ns: IntArray) -> ChannelDraft:
    series, draft = column.series, ChannelDraft([column])
    if (most := series.values.max()) > 1:
        draft.multiply(1 / most)
        draft.grounds.guessed.append(f"that it counts {most:g} equal sets, which share the rating")
    if power is not None:
        is_out = held_at(time_ns, series.time_ns, series.values, np.inf) == 0
        is_running = np.abs(power.values) > _IDLE * np.nanmax(np.abs(power.values))
        if is_out.any() and is_running[is_out].mean() > 0.2:
            draft.left_out = "the unit gives power while it reads 0"
        elif is_out.any() and is_running.any():
            draft.grounds.confirmed.append("the unit gives no power while it reads 0")
    if not draft.grounds.confirmed:
        draft.grounds.guessed.append("a breaker's status or the share online, from its name")
    return draft
