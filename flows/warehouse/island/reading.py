"""Reads a microgrid's units as they were known at some time: laws, modes, powers and headroom."""

import json
from collections import defaultdict
from dataclasses import replace

from duckdb import DuckDBPyConnection

from data_contracts.fleet import Microgrid
from data_contracts.fleet.model import DerSpec
from data_contracts.fleet.register import END_NS
from flows.warehouse.drift.present_settings import read_knowledge
from pcsindy_core.assessment import packing
from pcsindy_core.assessment.means import Means
from pcsindy_core.assessment.relations.base import Statistics
from pcsindy_core.assessment.retention import HALF_POOL, LEAST_WEIGHT, weight_of
from pcsindy_core.assessment.segment_statistics import SegmentStatistics
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.devices.gfm import DROOP
from pcsindy_core.devices.grid_support import FREQUENCY_WATT
from pcsindy_core.island.assessed import Findings, findings_of, following_law, forming_law
from pcsindy_core.island.balance import check_balance
from pcsindy_core.island.units import Island, Unit, common_end_ns, frequency_at, unit_at
from pcsindy_core.results import Mode
from pcsindy_core.signals import Der

# Half an hour holds enough steps of load to show a unit that is not measured.
RECENT_SEGMENTS = 15
_SEGMENTS = f"FROM evidence WHERE microgrid = $1 AND topic = '{SegmentStatistics.name}'"


def read_island(
    connection: DuckDBPyConnection, microgrid: Microgrid, before_ns: int | None = None
) -> Island:
    """At the end of its data, or just before `before_ns`. A retired unit is left out.

    The present laws are the stored ones. Earlier ones cost a fit for each forming unit.
    """
    name, nominal_hz = microgrid.name, microgrid.nominal_frequency_hz
    last_ns = dict(
        connection.execute(
            f"SELECT der, max(stretch_start_ns) {_SEGMENTS} AND stretch_start_ns < $2 "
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
        units.append(_with_law(connection, name, der, unit, before_ns))
    if time_ns is None or not means:
        return Island(name, nominal_hz, None, float("nan"), tuple(units))
    frequency_hz = nominal_hz + frequency_at(means, units, time_ns)
    balance = check_balance(means, units, time_ns)
    return Island(name, nominal_hz, time_ns, frequency_hz, tuple(units), *balance)


def _is_left_out(microgrid: Microgrid, der: DerSpec, time_ns: int) -> bool:
    return any(start_ns <= time_ns < end_ns for start_ns, end_ns in microgrid.left_out_ns(der))


def _read_means(
    connection: DuckDBPyConnection, microgrid: str, last_ns: dict[str, int], from_ns: int
) -> dict[str, Means]:
    """Each unit's from `from_ns` to its last segment, or else that segment alone."""
    query = (
        f"SELECT der, payload_json -> 'means' {_SEGMENTS} AND list_contains($2, der) "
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


def _with_law(
    connection: DuckDBPyConnection, microgrid: str, der: Der, unit: Unit, before_ns: int | None
) -> Unit:
    knowledge = read_knowledge(connection, microgrid, der.name)
    settings = {name: (row.value, row.std_error) for name, row in knowledge.present.items()}
    if unit.is_forming:
        plot = knowledge.plots.get("frequency", {})
        findings = Findings(settings, knowledge.settings.missing, plot)
        # Earlier releases stored too little of a law.
        is_whole = "steady_law" in plot and ("coefficients" not in plot or plot.get("covariance"))
        if before_ns is not None or (DROOP in settings and not is_whole):
            until_ns = END_NS if before_ns is None else before_ns
            findings = findings_of(der, _read_statistics(connection, microgrid, der, until_ns))
        law, doubt = forming_law(der, findings)
        return replace(unit, law=law, doubt=doubt)
    if before_ns is not None:
        settings = _settings_at(connection, microgrid, der.name, before_ns)
    told = settings.keys() | knowledge.settings.inactive.keys()
    unproven = [
        side.sign
        for side in FREQUENCY_WATT.sides
        if side.slope in der.nameplate.keys() - told
        and der.functions.get(FREQUENCY_WATT.name, True)
    ]
    return replace(unit, law=following_law(der, settings), unproven_sides=tuple(unproven))


def _read_statistics(
    connection: DuckDBPyConnection, microgrid: str, der: Der, until_ns: int
) -> list[Statistics]:
    """As many of its latest forming segments as a pool holds, since its droop last changed."""
    cursor = connection.execute(
        f"""
        SELECT payload_json {_SEGMENTS} AND der = $2 AND kind = $3 AND stretch_start_ns IN (
            SELECT stretch_start_ns AS segment_ns {_SEGMENTS} AND der = $2
                AND segment_ns <= $4 - {SEGMENT_NS}
                AND segment_ns >= (
                    SELECT coalesce(max(span_end_ns), {-END_NS}) FROM assessments
                    WHERE microgrid = $1 AND der = $2 AND parameter = '{DROOP}'
                        AND closed_at_ns <= $4)
                AND EXISTS (
                    FROM modes WHERE microgrid = $1 AND der = $2 AND mode = '{Mode.FORMING}'
                        AND start_ns < segment_ns + {SEGMENT_NS} AND end_ns > segment_ns)
            ORDER BY segment_ns DESC LIMIT {round(2 * HALF_POOL / LEAST_WEIGHT)})
        ORDER BY stretch_start_ns DESC
        """,
        [microgrid, der.name, der.kind, until_ns],
    )
    segments, weight = [], 0.0
    for (text,) in cursor.fetchall():
        if weight < 2 * HALF_POOL and (payload := json.loads(text)):
            means = packing.unpack_means(payload["means"])
            spectra = [packing.unpack_spectra(payload["spectra"])] if "spectra" in payload else []
            segments.append(Statistics(means, spectra, payload.get("other_clocks", ())))
            weight += weight_of(len(means))
    return segments[::-1]


def _settings_at(
    connection: DuckDBPyConnection, microgrid: str, der: str, time_ns: int
) -> dict[str, tuple[float, float]]:
    """Those then in force. Frequency-watt shows in rare excursions, so later ones count too."""
    rows = connection.execute(
        "SELECT parameter, value, std_error FROM assessments WHERE microgrid = $1 AND der = $2 "
        "AND span_start_ns < $3 AND coalesce(closed_at_ns > $3, true) ORDER BY span_start_ns DESC",
        [microgrid, der, time_ns],
    ).fetchall()
    return {name: (value, error) for name, value, error in rows}
