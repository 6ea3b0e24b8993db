"""Which DERs and channels a microgrid's windows have, from time to time."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from data_contracts.archive.measurements import MeasurementBlock
from data_contracts.channels import CHANNELS
from data_contracts.fleet import DerSpec, Microgrid
from data_contracts.fleet.contracts import contract_settings
from data_contracts.fleet.expectations import Expectation
from data_contracts.fleet.register import BEGINNING_NS, END_NS
from data_contracts.physics.power import with_power

# By (DER, channel): the spans, first and last frame, whose files left before it was mapped.
Unread = Mapping[tuple[str, str], Sequence[tuple[int, int]]]


class WindowPeriod(NamedTuple):
    """The microgrid as it is for the windows that start from `start_ns` until before `end_ns`."""

    start_ns: int
    end_ns: int
    microgrid: Microgrid


def der_settings(microgrid: Microgrid) -> dict[str, Any]:
    """What decides the windows of its DERs, leaving aside their changes."""
    ders = {
        der.name: {
            "kind": der.kind,
            "output_filter": der.output_filter,
            "measured_at": der.measured_at,
            "channels": sorted(der.channels),
        }
        for der in microgrid.ders
    }
    return {"ders": ders, "contracts": contract_settings(microgrid)}


def window_periods(
    microgrid: Microgrid, window_ns: int, unread: Unread | None = None
) -> list[WindowPeriod]:
    """A window lacks each DER whose outage it reaches into, and each channel that ends in it."""
    out = {
        der.name: [(start - window_ns + 1, end) for start, end in microgrid.left_out_ns(der)]
        for der in microgrid.ders
    }
    lacking = {
        key: [(first - window_ns + 1, last + 1) for first, last in spans]
        for key, spans in (unread or {}).items()
    }
    edges_ns = {t for spans in (*out.values(), *lacking.values()) for span in spans for t in span}
    edges_ns |= {t - lead for t in microgrid.change_times_ns for lead in (0, window_ns - 1)}
    periods: list[WindowPeriod] = []
    before = None
    for start_ns in sorted({BEGINNING_NS, *edges_ns} - {END_NS}):
        absent = {key for key, spans in lacking.items() if _holds(spans, start_ns)}
        absent |= {
            (der.name, name)
            for der in microgrid.ders
            for name in CHANNELS.keys() - der.at(start_ns + window_ns - 1).channels.keys()
        }
        ders = [
            own
            for der in microgrid.ders
            if not _holds(out[der.name], start_ns) and (own := _without(der.at(start_ns), absent))
        ]
        then = microgrid.model_copy(update={"ders": ders})
        if (settings := der_settings(then)) != before:
            periods[-1:] = [each._replace(end_ns=start_ns) for each in periods[-1:]]
            periods.append(WindowPeriod(start_ns, END_NS, then))
        before = settings
    return periods


def in_service(
    blocks: Iterable[MeasurementBlock], microgrid: Microgrid
) -> Iterator[MeasurementBlock]:
    """The frames of its DERs, without those in an outage or after retirement."""
    left_out = {der.name: microgrid.left_out_ns(der) for der in microgrid.ders}
    for block in (block for block in blocks if block.der in left_out):
        if not left_out[block.der]:
            yield block
            continue
        kept = np.searchsorted(np.ravel(left_out[block.der]), block.time_ns, side="right") % 2 == 0
        if kept.any():
            channels = {name: values[kept] for name, values in block.channels.items()}
            yield replace(block, time_ns=block.time_ns[kept], channels=channels)


def _holds(spans: Iterable[tuple[int, int]], time_ns: int) -> bool:
    return any(start_ns <= time_ns < end_ns for start_ns, end_ns in spans)


def _without(der: DerSpec, absent: set[tuple[str, str]]) -> DerSpec | None:
    """None if nothing that it measures is left."""
    channels = {name: spec for name, spec in der.channels.items() if (der.name, name) not in absent}
    if len(channels) == len(der.channels):
        return der
    if not any(CHANNELS[name].dynamic for name in channels):
        return None
    der = der.model_copy(update={"channels": channels})
    if der.contracts:
        known = with_power(dict.fromkeys(der.recorded_channels, np.zeros(1))).keys()
        expectations = [
            spec
            for spec in der.contracts.expectations
            if known >= set(Expectation(spec.type, spec.kwargs).channels)
        ]
        der.contracts = der.contracts.model_copy(update={"expectations": expectations})
    return der
