"""Reads one unit's law, as it is known now or was at an earlier time."""

import json
from dataclasses import replace

from duckdb import DuckDBPyConnection

from data_contracts.fleet.register import END_NS
from flows.warehouse.drift.present_settings import read_knowledge
from pcsindy_core.assessment import packing
from pcsindy_core.assessment.relations.base import Statistics
from pcsindy_core.assessment.retention import HALF_POOL, LEAST_WEIGHT, weight_of
from pcsindy_core.assessment.segment_statistics import SegmentStatistics
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.devices.gfm import DROOP
from pcsindy_core.island.assessed import (
    Findings,
    findings_of,
    following_law,
    forming_law,
    unproven_sides,
)
from pcsindy_core.island.units import Unit
from pcsindy_core.results import NOISE_AWARE, Mode
from pcsindy_core.signals import Der

SEGMENTS = f"FROM evidence WHERE microgrid = $1 AND topic = '{SegmentStatistics.name}'"


def with_law(
    connection: DuckDBPyConnection, microgrid: str, der: Der, unit: Unit, before_ns: int | None
) -> Unit:
    """The unit with the law of its mode."""
    until_ns = END_NS if before_ns is None else before_ns
    unit = replace(unit, failed_playback=_failed_playback(connection, microgrid, der, until_ns))
    if unit.is_forming:
        law, doubt = forming_law(der, read_findings(connection, microgrid, der, before_ns))
        return replace(unit, law=law, doubt=doubt)
    settings = _settings_at(connection, microgrid, der.name, until_ns)
    idle = read_knowledge(connection, microgrid, der.name).settings.inactive
    sides = unproven_sides(der, {*settings, *idle})
    return replace(unit, law=following_law(der, settings), unproven_sides=sides)


def read_findings(
    connection: DuckDBPyConnection, microgrid: str, der: Der, before_ns: int | None = None
) -> Findings:
    """Of a unit while it forms the grid. The present ones are stored, and earlier ones fitted."""
    if before_ns is None:
        knowledge = read_knowledge(connection, microgrid, der.name)
        settings = {name: (row.value, row.std_error) for name, row in knowledge.present.items()}
        plot = knowledge.plots.get("frequency", {})
        # Earlier releases stored too little of a law.
        is_whole = "steady_law" in plot and ("coefficients" not in plot or plot.get("covariance"))
        if is_whole or DROOP not in settings:
            return Findings(settings, knowledge.settings.missing, plot)
    until_ns = END_NS if before_ns is None else before_ns
    return findings_of(der, _read_statistics(connection, microgrid, der, until_ns))


def _read_statistics(
    connection: DuckDBPyConnection, microgrid: str, der: Der, until_ns: int
) -> list[Statistics]:
    """As many of its latest forming segments as a pool holds, since its droop last changed."""
    cursor = connection.execute(
        f"""
        SELECT payload_json {SEGMENTS} AND der = $2 AND kind = $3 AND stretch_start_ns IN (
            SELECT stretch_start_ns AS segment_ns {SEGMENTS} AND der = $2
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


def _failed_playback(
    connection: DuckDBPyConnection, microgrid: str, der: Der, until_ns: int
) -> bool:
    """In its latest event, unless a setting of the unit has changed since."""
    own = f"microgrid = $1 AND der = $2 AND method = '{NOISE_AWARE}'"
    query = f"SELECT 1 FROM playbacks WHERE {own} AND NOT passed LIMIT 1"
    if not connection.execute(query, [microgrid, der.name]).fetchall():
        return False
    rows = connection.execute(
        f"""
        SELECT passed FROM playbacks JOIN event_parts USING (microgrid, event_id)
        WHERE {own} AND start_ns < $3
            AND NOT EXISTS (
                FROM assessments WHERE microgrid = $1 AND der = $2
                    AND closed_at_ns > start_ns AND closed_at_ns <= $3)
        ORDER BY start_ns DESC LIMIT 1
        """,
        [microgrid, der.name, until_ns],
    ).fetchall()
    return rows == [(False,)]
