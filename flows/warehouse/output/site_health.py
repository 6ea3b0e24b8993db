"""Reads the facts of a fleet's health, and keeps those that only a run can know."""

import uuid
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple, replace
from datetime import UTC, datetime

import pandas as pd
from duckdb import DuckDBPyConnection

from data_contracts.credentials import redact
from data_contracts.fleet import Fleet, Microgrid
from data_contracts.fleet.register import END_NS
from flows.common.health import Code, Finding, Health, SilentUnit, SiteHealth, SourceHealth
from flows.warehouse.database.connection import insert_rows
from flows.warehouse.drift.baselines import Row
from flows.warehouse.output.overview import unresolved_problems
from pcsindy_core.reasons import Code as ReasonCode
from pcsindy_core.signals import NS_PER_S

_DAY_S = 86_400
_NOW = """
SELECT microgrid, source_index, coalesce(has_files, false) AS has_files, until_s,
    CASE WHEN until_s IS NOT NULL THEN least(first_until_s, until_s) END AS first_until_s,
    if(grew_at_s IS NULL OR until_s > coalesce(data_until_s, '-inf'), $now_s, grew_at_s)
        AS grew_at_s,
    notice_kind, notice_at_s, notice_id
FROM source_states
FULL JOIN (
    SELECT microgrid, source_index, bool_or(status != 'gone') AS has_files FROM files GROUP BY ALL
) USING (microgrid, source_index)
LEFT JOIN (
    SELECT microgrid, source_index, (max(last_ns) // 1000000000)::DOUBLE AS until_s
    FROM readings JOIN spans USING (reading_id) WHERE state != 'replaced' GROUP BY ALL
) USING (microgrid, source_index)"""

_SILENT = f"""
WITH units AS (
    SELECT microgrid, der, min(window_start_ns) AS first_ns, max(window_start_ns) AS last_ns,
        max(window_start_ns) FILTER (reason_code IS DISTINCT FROM '{ReasonCode.NO_DATA}')
            AS heard_ns
    FROM windows GROUP BY ALL)
SELECT microgrid, der, coalesce(heard_ns + $step_ns, first_ns), last_ns + $step_ns,
    heard_ns IS NOT NULL, reason
FROM (FROM units WHERE heard_ns IS DISTINCT FROM last_ns) JOIN windows USING (microgrid, der)
WHERE window_start_ns = last_ns ORDER BY ALL"""


def read_health(connection: DuckDBPyConnection, fleet: Fleet, now_s: float) -> Health:
    silent = defaultdict(list)
    values = {"step_ns": round(fleet.step_s * NS_PER_S)}
    for microgrid, *rest in connection.execute(_SILENT, values).fetchall():
        silent[microgrid].append(rest)
    query = "SELECT microgrid, count(*) FROM handled_alerts WHERE state = 'open' GROUP BY ALL"
    open_alerts = dict(connection.sql(query).fetchall())
    sites = [
        replace(
            site,
            open_alerts=open_alerts.get(site.microgrid, 0),
            silent_units=_silent_units(declared, silent[site.microgrid]),
        )
        for declared, site in zip(
            fleet.microgrids, _sites(connection, fleet, now_s, _run_days_s(connection)), strict=True
        )
    ]
    query = "SELECT microgrid, problem FROM archive_problems WHERE kind = 'damage'"
    codes = dict.fromkeys(connection.sql(query).fetchall(), Code.FILE_DAMAGED)
    findings = [
        Finding(name, codes.get((name, message), Code.INPUT_REJECTED), redact(message))
        for name, message in map(astuple, unresolved_problems(connection, fleet))
    ]
    names = {None, *(site.name for site in fleet.microgrids)}
    of_run = connection.sql("FROM run_findings ORDER BY ALL").fetchall()
    findings += [Finding(*row) for row in of_run if row[0] in names]
    [(last_run_s,)] = connection.sql("SELECT epoch(max(finished_at)) FROM runs").fetchall()
    return Health(sites, findings, last_run_s)


def source_problems(
    connection: DuckDBPyConnection, fleet: Fleet, now_s: float
) -> dict[tuple[str, int], Finding]:
    """What a run that starts now would find, if it read nothing new."""
    days_s = _run_days_s(connection) | {now_s - now_s % _DAY_S}
    return Health(_sites(connection, fleet, now_s, days_s), [], None).source_problems(now_s)


def _run_days_s(connection: DuckDBPyConnection) -> set[float]:
    rows = connection.sql("SELECT DISTINCT epoch(started_at::DATE) FROM runs").fetchall()
    return {day_s for (day_s,) in rows}


def _sites(
    connection: DuckDBPyConnection, fleet: Fleet, now_s: float, days_s: set[float]
) -> list[SiteHealth]:
    """With their sources, but not yet their alerts and silent units."""
    rows = {row[:2]: row[2:6] for row in connection.execute(_NOW, {"now_s": now_s}).fetchall()}

    def source(path: str, key: tuple[str, int]) -> SourceHealth:
        # One that no run has looked for is not missing.
        has_files, until_s, first_s, grew_at_s = rows.get(key, (True, None, None, now_s))
        run_days = sum(day_s + _DAY_S > grew_at_s for day_s in days_s)
        return SourceHealth(redact(path), not has_files, first_s, until_s, grew_at_s, run_days)

    return [
        SiteHealth(
            site.name,
            len(site.ders),
            site.stale_after_hours,
            [(start / NS_PER_S, end / NS_PER_S) for start, end in _out_of_service_ns(site)],
            [source(one.path, (site.name, index)) for index, one in enumerate(site.sources)],
        )
        for site in fleet.microgrids
    ]


def _out_of_service_ns(site: Microgrid) -> list[tuple[int, int]]:
    """The times at which all of its DERs are out of service."""
    spans = site.left_out_ns(site.ders[0])
    for der in site.ders[1:]:
        overlaps = (
            (max(one[0], other[0]), min(one[1], other[1]))
            for one in spans
            for other in site.left_out_ns(der)
        )
        spans = [(start_ns, end_ns) for start_ns, end_ns in overlaps if start_ns < end_ns]
    return spans


def _silent_units(site: Microgrid, rows: Sequence[Sequence]) -> list[SilentUnit]:
    found, ders = [], {der.name: der for der in site.ders}
    for name, since_ns, until_ns, ever_had_data, reason in (r for r in rows if r[0] in ders):
        left_out = site.left_out_ns(ders[name])
        ends_ns = [end for start, end in left_out if start < until_ns or end == END_NS]
        if (since_ns := max([since_ns, *ends_ns])) < until_ns:
            span_s = since_ns / NS_PER_S, until_ns / NS_PER_S
            found.append(SilentUnit(name, *span_s, ever_had_data, reason))
    return found


def watch_sources(
    connection: DuckDBPyConnection, fleet: Fleet, now_s: float, unlisted: Sequence[str] = ()
) -> list[Row]:
    """Note how each source has grown, and return a notice for each that is missing or stale.

    A notice keeps its id for as long as it holds. `unlisted` microgrids failed in this run.
    """
    before = {row[:2]: row[3:] for row in connection.execute(_NOW, {"now_s": now_s}).fetchall()}
    states = {
        key: before.get(key, (None, None, now_s, None, None, None))
        for site in fleet.microgrids
        for key in ((site.name, index) for index in range(len(site.sources)))
        if key in before or site.name not in unlisted
    }
    _store_states(connection, states)
    notices = []
    problems = source_problems(connection, fleet, now_s)
    for key, (*growth, kind, at_s, notice_id) in states.items():
        problem = problems.get(key)
        if problem and problem.code != kind:
            at_s, notice_id = now_s, uuid.uuid4().hex[:16]
        states[key] = (*growth, *((problem.code, at_s, notice_id) if problem else [None] * 3))
        if problem:
            notices.append(_notice(problem, notice_id, growth[0] or at_s, at_s))
    _store_states(connection, states)
    return notices


def _store_states(connection: DuckDBPyConnection, states: dict[tuple[str, int], tuple]) -> None:
    columns = ["microgrid", "source_index", "data_until_s", "first_until_s", "grew_at_s"]
    columns += ["notice_kind", "notice_at_s", "notice_id"]
    connection.execute("DELETE FROM source_states")
    rows = pd.DataFrame([(*key, *state) for key, state in states.items()], columns=columns)
    insert_rows(connection, "source_states", rows)


def _notice(problem: Finding, notice_id: str, onset_s: float, found_s: float) -> Row:
    """With the keys that recipients know from alerts."""
    return {
        "alert_id": notice_id,
        "microgrid": problem.microgrid,
        "der": None,
        "kind": str(problem.code),
        "parameter": None,
        "onset": datetime.fromtimestamp(int(onset_s), UTC),
        "detected_at": datetime.fromtimestamp(int(found_s), UTC),
        "state": "open",
        "message": problem.message,
    }


def store_run_findings(connection: DuckDBPyConnection, findings: Sequence[Finding]) -> None:
    connection.execute("DELETE FROM run_findings")
    rows = [(microgrid, str(code), redact(text)) for microgrid, code, text in findings]
    insert_rows(connection, "run_findings", pd.DataFrame(rows, columns=list(Finding._fields)))


def mark_incomplete(connection: DuckDBPyConnection, run_id: int) -> None:
    connection.execute("UPDATE runs SET status = 'incomplete' WHERE run_id = ?", [run_id])


def untracked_microgrids(connection: DuckDBPyConnection, fleet: Fleet) -> list[str]:
    """Those with results that no MLflow store holds as they now stand."""
    rows = connection.execute(
        """
        SELECT DISTINCT microgrid FROM windows
        WHERE list_contains(?, microgrid) AND microgrid NOT IN (
            SELECT microgrid FROM drift_publications) ORDER BY ALL""",
        [[site.name for site in fleet.microgrids]],
    ).fetchall()
    return [name for (name,) in rows]
