"""What the report reads from the warehouse.

A statement costs more than its rows do, so most of these serve many microgrids at once. Those on
windows reduce them to sums in bins, and read only the span that they are asked for.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from duckdb import DuckDBPyConnection

from flows.warehouse.database.connection import sql_checksum, sql_list
from pcsindy_core.signals import NS_PER_S

Row = dict[str, Any]

MOST_ASSESSMENTS = 120
MOST_CLOSED_ALERTS = 20
_DAY_NS = 86_400 * NS_PER_S

# The constants let DuckDB skip old row groups. A DER that has left the fleet may still have rows.
_ASKED = """
JOIN (SELECT unnest($asked, recursive := true)) asked USING (microgrid)
WHERE window_start_ns >= $earliest_ns AND window_start_ns < $latest_ns
    AND window_start_ns >= from_ns AND window_start_ns < until_ns AND list_contains(ders, der)"""

_SPANS = f"""
SELECT microgrid, min(window_start_ns), max(window_start_ns) FROM windows {_ASKED} GROUP BY ALL"""

_PLACE = "(window_start_ns - first_ns) // bin_ns, window_start_ns < settled_ns, count(*)"
_PRECISION = "coalesce(1 / nullif(std_error * std_error, 0), 1)"
_SUMS = f"""
SELECT microgrid, der, 'status', status, if(status = 'ok', '', reason_code), {_PLACE},
    0::DOUBLE, 0::DOUBLE, max(window_start_ns), arg_max(coalesce(reason, ''), window_start_ns)
FROM windows {_ASKED} GROUP BY ALL
UNION ALL
SELECT microgrid, der, 'mode', mode, '', {_PLACE}, 0::DOUBLE, 0::DOUBLE, NULL, NULL
FROM windows {_ASKED} AND mode IS NOT NULL GROUP BY ALL
UNION ALL
SELECT microgrid, der, 'parameter', parameter, '', {_PLACE},
    sum({_PRECISION}), sum(value * {_PRECISION}), NULL, NULL
FROM estimates {_ASKED} AND method = $method AND isfinite(value) GROUP BY ALL
UNION ALL
SELECT microgrid, der, 'noise', channel, '', {_PLACE}, count(*), sum(ln(noise_std)), NULL, NULL
FROM noise {_ASKED} AND noise_std > 0 GROUP BY ALL"""

_OWN = "list_contains($microgrids, microgrid)"
_CONCLUSIONS = {
    "assessments": f"""
        SELECT * EXCLUDE (span_start, span_end, closed_at) FROM assessments WHERE {_OWN}
        QUALIFY row_number() OVER (
            PARTITION BY microgrid, der, parameter ORDER BY span_end_ns DESC) <= {MOST_ASSESSMENTS}
        ORDER BY span_end_ns""",
    "verdicts": f"SELECT * EXCLUDE (since) FROM verdicts WHERE {_OWN} ORDER BY parameter",
    "standings": f"FROM standings WHERE {_OWN}",
    "baselines": f"""
        SELECT microgrid, der, parameter, valid_from_ns, value FROM drift_baselines WHERE {_OWN}
        ORDER BY valid_from_ns""",
    "alerts": f"""
        FROM handled_alerts WHERE {_OWN}
        QUALIFY state = 'open' OR row_number() OVER (
            PARTITION BY microgrid, state = 'open' ORDER BY onset_ns DESC, der, alert_id
        ) <= {MOST_CLOSED_ALERTS}
        ORDER BY state <> 'open', onset_ns DESC, der, alert_id""",
}

# A prediction that diverged has no error, and counts as infinitely wrong.
_PREDICTION_ERRORS = """
SELECT der, method, max(window_start_ns) AS last_ns, avg(diverged) AS diverged_share,
    quantile_disc(coalesce(one_step_hz, 'inf'), 0.5) AS one_step_hz,
    quantile_disc(coalesce(free_run_hz, 'inf'), 0.5) AS free_run_hz
FROM (
    SELECT der, method, window_start_ns, max(value) FILTER (metric = 'diverged') AS diverged,
        max(value) FILTER (metric = 'one_step_rmse_hz') AS one_step_hz,
        max(value) FILTER (metric = 'free_run_rmse_hz') AS free_run_hz
    FROM metrics JOIN (SELECT unnest($ders) AS der, unnest($since_ns) AS since_ns) USING (der)
    WHERE microgrid = $microgrid AND window_start_ns > $earliest_ns AND window_start_ns > since_ns
        AND equation = 'frequency'
    GROUP BY ALL)
WHERE diverged IS NOT NULL GROUP BY ALL"""


class Span(NamedTuple):
    """The windows of some DERs that start from `from_ns` and before `until_ns`.

    Sums are made in bins that start at `first_ns`, and apart on either side of `settled_ns`.
    """

    microgrid: str
    ders: list[str]
    from_ns: int
    until_ns: int = 2**62
    first_ns: int = 0
    bin_ns: int = 1
    settled_ns: int = 0


class BinSums(NamedTuple):
    """`kind` is status, mode, parameter or noise. Only a status has a cause, time and reason."""

    der: str
    kind: str
    name: str
    cause: str
    bin: int
    is_settled: bool
    windows: int
    weight: float
    weighted_sum: float
    last_ns: int
    reason: str


@dataclass
class Conclusions:
    """What review has concluded of one DER. Assessments and baselines are in order of time."""

    assessments: list[Row] = field(default_factory=list)
    verdicts: list[Row] = field(default_factory=list)
    standings: list[Row] = field(default_factory=list)
    baselines: list[Row] = field(default_factory=list)
    alerts: list[Row] = field(default_factory=list)


def read_versions(connection: DuckDBPyConnection) -> dict[str, str]:
    """For each microgrid, a text that changes whenever its results or what follows from them do."""
    tables = (
        "handled_alerts",
        "drift_baselines",
        "assessments",
        "verdicts",
        "standings",
        "event_parts",
        "responses",
        "shedding_checks",
    )
    hashes = (
        f"SELECT microgrid, {sql_checksum('t')} FROM {table} t GROUP BY ALL" for table in tables
    )
    query = f"""
    SELECT microgrid, string_agg(version, ' ' ORDER BY version) FROM (
        SELECT microgrid, max(change_id) AS version FROM changes GROUP BY ALL
        UNION ALL {" UNION ALL ".join(hashes)}
    ) GROUP BY microgrid"""
    return dict(connection.sql(query).fetchall())


def changes_since(
    connection: DuckDBPyConnection, seen: Mapping[str, int]
) -> dict[str, tuple[int, int | None]]:
    """By microgrid: its last change, and the earliest time that those after `seen` touched."""
    rows = connection.execute(
        """
        SELECT microgrid, max(change_id), min(from_ns) FILTER (change_id > seen)
        FROM changes JOIN (SELECT unnest(?) AS microgrid, unnest(?) AS seen) USING (microgrid)
        GROUP BY ALL""",
        [list(seen), list(seen.values())],
    ).fetchall()
    return dict.fromkeys(seen, (0, None)) | {name: (last, at_ns) for name, last, at_ns in rows}


def window_spans(
    connection: DuckDBPyConnection, spans: Sequence[Span]
) -> dict[str, tuple[int, int]]:
    """The first and last window's start, by microgrid, for those that have any."""
    return {name: (first, last) for name, first, last in _over(connection, _SPANS, spans)}


def bin_sums(
    connection: DuckDBPyConnection, spans: Sequence[Span], method: str
) -> dict[str, list[BinSums]]:
    """By microgrid. `method` is the one whose estimates are summed, each by its precision."""
    found = defaultdict(list)
    for microgrid, *sums in _over(connection, _SUMS, spans, method=method):
        found[microgrid].append(BinSums(*sums))
    return found


def _over(
    connection: DuckDBPyConnection, query: str, spans: Sequence[Span], **values: str
) -> Iterator[tuple[Any, ...]]:
    # One microgrid that needs old rows must not make the statement read those of all the others.
    by_day = defaultdict(list)
    for span in spans:
        by_day[span.from_ns // _DAY_NS].append(span)
    for group in by_day.values():
        asked = [span._asdict() for span in group]
        bounds = {
            "earliest_ns": min(span.from_ns for span in group),
            "latest_ns": max(span.until_ns for span in group),
        }
        yield from connection.execute(query, {"asked": asked, **bounds, **values}).fetchall()


def read_conclusions(
    connection: DuckDBPyConnection, microgrids: Sequence[str]
) -> Mapping[tuple[str, str], Conclusions]:
    """By microgrid and DER; empty for one that has none."""
    found: dict[tuple[str, str], Conclusions] = defaultdict(Conclusions)
    for name, query in _CONCLUSIONS.items():
        for row in _rows(connection, query, microgrids=microgrids):
            getattr(found[row["microgrid"], row["der"]], name).append(row)
    return found


def prediction_errors(
    connection: DuckDBPyConnection, microgrid: str, since_ns: Mapping[str, int]
) -> list[Row]:
    """The median errors of each DER and method, over the windows after the DER's time."""
    asked = {"ders": list(since_ns), "since_ns": list(since_ns.values())}
    earliest_ns = min(since_ns.values())
    return _rows(
        connection, _PREDICTION_ERRORS, microgrid=microgrid, earliest_ns=earliest_ns, **asked
    )


def rows_at(
    connection: DuckDBPyConnection, table: str, microgrid: str, window_by_der: Mapping[str, int]
) -> list[Row]:
    """The estimates or coefficients of one window of each DER."""
    starts_ns = sql_list(set(window_by_der.values()))
    query = f"FROM {table} WHERE microgrid = $microgrid AND window_start_ns IN {starts_ns}"
    rows = _rows(connection, query, microgrid=microgrid)
    return [row for row in rows if window_by_der.get(row["der"]) == row["window_start_ns"]]


def _rows(connection: DuckDBPyConnection, query: str, **values: object) -> list[Row]:
    result = connection.execute(query, values)
    names = [column[0] for column in result.description]
    return [dict(zip(names, row, strict=True)) for row in result.fetchall()]
