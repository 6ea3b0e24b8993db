"""Reads a microgrid's units as they were known at some time: laws, modes, powers and headroom."""

import json
from collections import defaultdict
from dataclasses import replace

from duckdb import DuckDBPyConnection

from data_contracts.fleet import Microgrid
from data_contracts.fleet.model import DerSpec
from data_contracts.fleet.register import END_NS
from flows.warehouse.island.laws import SEGMENTS, with_law
from pcsindy_core.assessment import packing
from pcsindy_core.assessment.means import Means
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.island.balance import check_balance
from pcsindy_core.island.units import Island, common_end_ns, frequency_at, unit_at
from pcsindy_core.results import Mode

# Half an hour holds enough steps of load to show a unit that is not measured.
RECENT_SEGMENTS = 15


def read_island(
    connection: DuckDBPyConnection, microgrid: Microgrid, before_ns: int | None = None
) -> Island:
    """At the end of its data, or just before `before_ns`. A retired unit is left out.

    The present laws are the stored ones. Earlier ones cost a fit for each forming unit.
    """
    name, nominal_hz = microgrid.name, microgrid.nominal_frequency_hz
    last_ns = dict(
        connection.execute(
            f"SELECT der, max(stretch_start_ns) {SEGMENTS} AND stretch_start_ns < $2 "
            "AND payload_json != '{}' GROUP BY der",
            [name, END_NS if before_ns is None else before_ns],
        ).fetchall()
    )
    last_ns = {der.name: last_ns[der.name] for der in microgrid.ders if der.name in last_ns}
    latest_ns = max(last_ns.values(), default=0)
    from_ns = latest_ns - (RECENT_SEGMENTS - 1) * SEGMENT_NS
    means = _read_means(connection, name, last_ns, from_ns)
    time_ns = before_ns
    if time_ns is None:
        time_ns = common_end_ns(
            [
                means[der.name]
                for der in microgrid.ders
                if last_ns.get(der.name, -END_NS) >= from_ns and der.name in means
                if not _is_left_out(microgrid, der, latest_ns + SEGMENT_NS - 1)
            ]
        )
    when_ns = END_NS - 1 if time_ns is None else time_ns - 1
    units = []
    for spec in (der for der in microgrid.at(when_ns).ders if der.retired_ns > when_ns):
        der = microgrid.core_der(spec)
        unit = unit_at(der, spec.base_power_mva, means.get(der.name), when_ns + 1)
        if _is_left_out(microgrid, spec, when_ns):
            unit = replace(unit, mode=Mode.OFF, power_pu=0.0)
        units.append(with_law(connection, name, der, unit, before_ns))
    if time_ns is None or not means:
        return Island(name, nominal_hz, None, float("nan"), tuple(units))
    frequency_hz = nominal_hz + frequency_at(means, units, time_ns)
    balance = check_balance(means, units, time_ns, nominal_hz)
    return Island(name, nominal_hz, time_ns, frequency_hz, tuple(units), *balance)


def _is_left_out(microgrid: Microgrid, der: DerSpec, time_ns: int) -> bool:
    return any(start_ns <= time_ns < end_ns for start_ns, end_ns in microgrid.left_out_ns(der))


def _read_means(
    connection: DuckDBPyConnection, microgrid: str, last_ns: dict[str, int], from_ns: int
) -> dict[str, Means]:
    """Each unit's from `from_ns` to its last segment, or else that segment alone."""
    query = (
        f"SELECT der, payload_json -> 'means' {SEGMENTS} AND list_contains($2, der) "
        "AND stretch_start_ns BETWEEN $3 AND $4 ORDER BY stretch_start_ns"
    )
    spans = [([der], start_ns, start_ns) for der, start_ns in last_ns.items() if start_ns < from_ns]
    if recent := [der for der, start_ns in last_ns.items() if start_ns >= from_ns]:
        spans.append((recent, from_ns, max(last_ns.values())))
    parts = defaultdict(list)
    for span in spans:
        for der, text in connection.execute(query, [microgrid, *span]).fetchall():
            if text:
                parts[der].append(packing.unpack_means(json.loads(text)))
    return {
        der: Means.joined([one for one in own if one.step_s == own[-1].step_s])
        for der, own in parts.items()
    }
