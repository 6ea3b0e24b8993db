"""Reads a microgrid's units as they were known at some time: laws, modes, powers and headroom."""

import json
import math
from collections import defaultdict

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

# Half an hour holds enough steps of load to show a unit that is not measured.
RECENT_SEGMENTS = 15


def read_island(
    connection: DuckDBPyConnection, microgrid: Microgrid, before_ns: int | None = None
) -> Island:
    """At the end of its data, or just before `before_ns`. A retired unit is left out.

    The present laws are the stored ones. Earlier ones cost a fit for each forming unit.
    """
    name, nominal_hz = microgrid.name, microgrid.nominal_frequency_hz
    means, latest_ns = _read_means(
        connection, microgrid, END_NS if before_ns is None else before_ns
    )
    time_ns = before_ns
    if time_ns is None:
        expected = (der for der in microgrid.ders if not _is_left_out(microgrid, der, latest_ns))
        own = [means[der.name] for der in expected if der.name in means]
        time_ns = common_end_ns(own, latest_ns - RECENT_SEGMENTS * SEGMENT_NS)
    when_ns = (END_NS if time_ns is None else time_ns) - 1
    units = []
    for spec in (der for der in microgrid.at(when_ns).ders if der.retired_ns > when_ns):
        der, is_out = microgrid.core_der(spec), _is_left_out(microgrid, spec, when_ns)
        unit = unit_at(der, spec.base_power_mva, means.get(der.name), when_ns + 1, is_out)
        units.append(with_law(connection, name, der, unit, before_ns))
    if time_ns is None or not means:
        return Island(name, nominal_hz, None, math.nan, tuple(units))
    return Island(
        name,
        nominal_hz,
        time_ns,
        nominal_hz + frequency_at(means, units, time_ns),
        tuple(units),
        *check_balance(means, units, time_ns, nominal_hz),
        is_latest=before_ns is not None or time_ns > latest_ns - SEGMENT_NS,
    )


def _is_left_out(microgrid: Microgrid, der: DerSpec, time_ns: int) -> bool:
    return any(start_ns <= time_ns < end_ns for start_ns, end_ns in microgrid.left_out_ns(der))


def _read_means(
    connection: DuckDBPyConnection, microgrid: Microgrid, before_ns: int
) -> tuple[dict[str, Means], int]:
    """Each unit's recent means, or else its last segment's; and the latest segment's last moment.

    Those on another base than the unit's last are left out.
    """
    starts_ns = connection.execute(
        f"SELECT der, max(stretch_start_ns) {SEGMENTS} AND stretch_start_ns < $2 "
        "AND list_contains($3, der) AND payload_json != '{}' GROUP BY der",
        [microgrid.name, before_ns, [der.name for der in microgrid.ders]],
    ).fetchall()
    latest_ns = max((start_ns for _, start_ns in starts_ns), default=0)
    from_ns = latest_ns - (RECENT_SEGMENTS - 1) * SEGMENT_NS
    spans = [([der], start_ns, start_ns) for der, start_ns in starts_ns if start_ns < from_ns]
    if recent := [der for der, start_ns in starts_ns if start_ns >= from_ns]:
        spans.append((recent, from_ns, latest_ns))
    query = (
        f"SELECT der, stretch_start_ns, payload_json -> 'means' {SEGMENTS} "
        "AND list_contains($2, der) AND stretch_start_ns BETWEEN $3 AND $4 ORDER BY 2"
    )
    specs, parts = {der.name: der for der in microgrid.ders}, defaultdict(list)
    for span in spans:
        for der, start_ns, text in connection.execute(query, [microgrid.name, *span]).fetchall():
            if text:
                means = packing.unpack_means(json.loads(text))
                parts[der].append(((means.step_s, specs[der].at(start_ns).base_power_mva), means))
    joined = {
        der: Means.joined([means for scales, means in own if scales == own[-1][0]])
        for der, own in parts.items()
    }
    return joined, latest_ns + SEGMENT_NS - 1
