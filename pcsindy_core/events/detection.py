"""Every event of a microgrid in a span, each once."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.events import excursions, oscillations, switching
from pcsindy_core.events.records import Event, EventKind
from pcsindy_core.events.traces import Traces
from pcsindy_core.signals import NS_PER_S

# How far from an event's start the data can decide it.
NEEDS_BEFORE_NS = round(excursions.USUAL_BEFORE_S + 30) * NS_PER_S
NEEDS_AFTER_NS = 2 * SEGMENT_NS
_SAME_CAUSE_NS = round(excursions.SEPARATION_S) * NS_PER_S
# A ringing that dies away faster than this share of critical damping is no lasting oscillation.
_RINGING_PERCENT = 0.5


def find_events(traces: Traces, min_change_hz: float | None = None) -> list[Event]:
    """In order of time.

    An oscillation may go on for days, so it comes in parts that end on the grid of segments.

    Args:
        traces: The microgrid's units.
        min_change_hz: The change within 10 s that makes an event. If None, it follows from the
            microgrid's ordinary changes.
    """
    traces = excursions.without_glitches(traces, min_change_hz)
    lasting = oscillations.find_oscillations(traces)
    smooth_hz = oscillations.without_oscillations(traces, lasting)
    events = excursions.find_excursions(traces, smooth_hz, min_change_hz)
    for trip, is_sure in switching.find_trips(traces):
        if (place := _place_near(events, trip)) is None:
            events += [trip] * is_sure
        else:
            # A unit that trips after the frequency has gone is a victim, and not the cause.
            margin_ns = max(NS_PER_S // 2, round(traces.step_s * NS_PER_S))
            event, is_cause = events[place], trip.start_ns <= events[place].start_ns + margin_ns
            source = event.source_der or (trip.source_der if is_cause else None)
            detail = "; ".join(filter(None, [event.detail, trip.detail]))
            events[place] = replace(event, source_der=source, detail=detail)
    unshaken_hz = np.where(smooth_hz == traces.frequency_hz, smooth_hz, np.nan)
    for transfer in switching.find_transfers(traces, unshaken_hz):
        if (place := _place_near(events, transfer)) is None:
            events.append(transfer)
        # An island that loses its stiffest unit grows restless too.
        elif not events[place].source_der:
            events[place] = replace(events[place], kind=transfer.kind, detail=transfer.detail)

    parts = []
    for one in lasting:
        start_ns, end_ns = traces.time_ns(one.first), traces.time_ns(one.end)
        cuts = map(
            traces.sample_at, range(-(-start_ns // SEGMENT_NS) * SEGMENT_NS, end_ns, SEGMENT_NS)
        )
        spans = pairwise(sorted({one.first, *cuts, one.end}))
        own = [oscillations.describe(traces, one, *span) for span in spans]
        place = _place_near(events, own[0])
        is_ringing = own[0].damping_percent > _RINGING_PERCENT and end_ns - start_ns < SEGMENT_NS
        if is_ringing and place is not None:
            names = ("oscillation_hz", "amplitude_hz", "damping_percent")
            events[place] = replace(events[place], **{n: getattr(own[0], n) for n in names})
        else:
            parts += own
    return sorted(events + parts, key=lambda event: (event.start_ns, event.kind))


def _place_near(events: list[Event], other: Event) -> int | None:
    near = (
        place
        for place, event in enumerate(events)
        if event.start_ns - _SAME_CAUSE_NS < other.start_ns < event.end_ns + _SAME_CAUSE_NS / 2
        and event.kind is not EventKind.OSCILLATION
    )
    return next(near, None)
