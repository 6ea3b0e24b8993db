"""Stores events with the frames around them, and what was made of them."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from data_contracts.archive.blocks import Span
from data_contracts.fleet import Microgrid
from flows.common.hashing import digest
from flows.warehouse.database.connection import insert_rows
from flows.warehouse.drift.baselines import Row, fetch_rows
from pcsindy_core.events.detection import NEEDS_AFTER_NS
from pcsindy_core.events.records import Event, EventKind
from pcsindy_core.signals import NS_PER_S, FloatArray, Signals

# How far the kept frames reach from an event's start, each way.
KEPT_NS = 120 * NS_PER_S
_FINDINGS = ("event_curves", "responses", "playbacks")
_IN_PU_OF_POWER = ("active_power", "reactive_power", "power_setpoint")


def store_events(
    connection: DuckDBPyConnection,
    microgrid: Microgrid,
    span: Span,
    events: Sequence[Event],
    signals: Mapping[str, Signals],
) -> None:
    """In place of those that started in the span, unless retention has dropped their frames."""
    name = microgrid.name
    rows = connection.execute(
        "SELECT kind = ?, start_ns, event_id FROM event_parts "
        "WHERE microgrid = ? AND start_ns >= ? AND start_ns < ?",
        [EventKind.OSCILLATION.value, name, *span],
    ).fetchall()
    # An event keeps its id through a rename.
    ids = {(is_part, t): event_id for is_part, t, event_id in rows if _is_held(signals, t)}
    _delete(connection, name, ids.values(), ("event_parts", "event_measurements", *_FINDINGS))
    ends_ns = {event.end_ns for event in events if event.kind is EventKind.OSCILLATION}
    for event in (event for event in events if span[0] <= event.start_ns < span[1]):
        key = event.kind is EventKind.OSCILLATION, event.start_ns
        own = {"microgrid": name, "event_id": ids.get(key) or digest([name, *key])}
        goes_on = key[0] and event.start_ns in ends_ns
        _insert(connection, "event_parts", [asdict(event) | {"is_judged": goes_on}], own)
        if not goes_on:
            frames = _frames_around(microgrid.at(event.start_ns), signals, event.start_ns)
            _insert(connection, "event_measurements", frames, own)


def _is_held(signals: Mapping[str, Signals], time_ns: int) -> bool:
    cuts = (each.cut(np.array([time_ns]), 10.0) for each in signals.values())
    return any(np.isfinite(values).any() for cut in cuts for values in cut.values())


def _frames_around(microgrid: Microgrid, signals: Mapping[str, Signals], time_ns: int) -> list[Row]:
    rows = []
    for der in (der for der in microgrid.ders if der.name in signals):
        own = signals[der.name]
        # A slow log needs a few rows on each side.
        reach_ns = min(max(KEPT_NS, round(4 * NS_PER_S / own.rate_hz)), NEEDS_AFTER_NS)
        first, end = own.first_frames(np.array([time_ns - reach_ns, time_ns + reach_ns])).clip(0)
        start_ns = round(own.start_ns + round(first * NS_PER_S / own.rate_hz), -3)
        common = {
            "base_power_mva": der.base_power_mva,
            "start_ns": start_ns,
            "rate_hz": own.rate_hz,
        }
        rows += [
            {"der": der.name, "channel": channel, "frames": values[first:end], **common}
            for channel, values in own.channels.items()
            if np.isfinite(values[first:end]).any()
        ]
    return rows


def prepare_judging(connection: DuckDBPyConnection, microgrid: Microgrid, from_ns: int) -> None:
    """Drop the events whose data are out of use, and queue the others from this time on."""
    since = {"name": microgrid.name, "from_ns": from_ns - NEEDS_AFTER_NS}
    # Retention leaves a reading's spans, and a withdrawal does not.
    rows = connection.execute(
        """
        SELECT event_id, start_ns, EXISTS (
            FROM readings JOIN spans s USING (reading_id)
            WHERE microgrid = $name AND s.first_ns <= e.end_ns AND s.last_ns >= e.start_ns)
        FROM event_parts e WHERE microgrid = $name AND start_ns >= $from_ns
        """,
        since,
    ).fetchall()
    gone = [id_ for id_, t, is_used in rows if not is_used or not ders_in_service(microgrid, t)]
    tables = ("event_parts", "event_measurements", *_FINDINGS)
    _delete(connection, microgrid.name, gone, tables)
    connection.execute(
        "UPDATE event_parts SET is_judged = false WHERE microgrid = $name AND start_ns >= $from_ns "
        "AND event_id IN (SELECT event_id FROM event_measurements WHERE microgrid = $name)",
        since,
    )


def ders_in_service(microgrid: Microgrid, time_ns: int) -> set[str]:
    return {
        der.name
        for der in microgrid.ders
        if not any(start_ns <= time_ns < end_ns for start_ns, end_ns in microgrid.left_out_ns(der))
    }


def unjudged_events(connection: DuckDBPyConnection, microgrid: str) -> dict[str, Event]:
    """By id, in order of time."""
    query = "FROM event_parts WHERE microgrid = ? AND NOT is_judged ORDER BY start_ns"
    return {row["event_id"]: _event(row) for row in fetch_rows(connection, query, [microgrid])}


def _event(row: Row) -> Event:
    known = {each.name: row[each.name] for each in fields(Event) if row[each.name] is not None}
    known["kind"] = EventKind(row["kind"])
    return Event(**known)


def load_frames(
    connection: DuckDBPyConnection, microgrid: Microgrid, event_id: str
) -> dict[str, Signals]:
    """By DER, on the bases that `microgrid` declares, which may have been corrected since."""
    query = "FROM event_measurements WHERE microgrid = ? AND event_id = ?"
    rows = connection.sql(query, params=[microgrid.name, event_id]).df().itertuples()
    specs, grids = {der.name: der for der in microgrid.ders}, {}
    channels: dict[str, dict[str, FloatArray]] = defaultdict(dict)
    for row in (row for row in rows if row.der in specs):
        spec, values = specs[row.der], np.ma.filled(row.frames, np.nan)
        is_given_in_pu = getattr(spec.channels.get(row.channel), "unit", None) == "pu"
        if row.channel in _IN_PU_OF_POWER and not is_given_in_pu and spec.base_power_mva:
            values = values * np.nan_to_num(row.base_power_mva / spec.base_power_mva, nan=1.0)
        grids[row.der], channels[row.der][row.channel] = (row.start_ns, row.rate_hz), values
    return {der: Signals(*grids[der], own) for der, own in channels.items()}


def baselines_at(
    connection: DuckDBPyConnection, microgrid: str, time_ns: int
) -> dict[str, dict[str, float]]:
    """By DER and parameter."""
    rows = connection.execute(
        "SELECT der, parameter, arg_max(value, valid_from_ns) FROM drift_baselines "
        "WHERE microgrid = ? AND valid_from_ns <= ? GROUP BY ALL",
        [microgrid, time_ns],
    ).fetchall()
    found: dict[str, dict[str, float]] = {}
    for der, parameter, value in rows:
        found.setdefault(der, {})[parameter] = value
    return found


def store_judgement(
    connection: DuckDBPyConnection,
    microgrid: str,
    event_id: str,
    findings: Mapping[str, Sequence[Row]],
    prediction: Row,
) -> None:
    """`findings` are rows by table, and `prediction` has the event's columns of that subject."""
    own = {"microgrid": microgrid, "event_id": event_id}
    _delete(connection, microgrid, [event_id], _FINDINGS)
    for table in _FINDINGS:
        _insert(connection, table, findings[table], own)
    columns = "".join(f", {column} = ${column}" for column in prediction)
    connection.execute(
        f"UPDATE event_parts SET is_judged = true{columns} "
        "WHERE microgrid = $microgrid AND event_id = $event_id",
        own | _with_nulls(prediction),
    )


def store_check(connection: DuckDBPyConnection, microgrid: str, check: Row | None) -> None:
    connection.execute("DELETE FROM shedding_checks WHERE microgrid = ?", [microgrid])
    _insert(connection, "shedding_checks", [check] if check else [], {"microgrid": microgrid})


def _insert(connection: DuckDBPyConnection, table: str, rows: Sequence[Row], own: Row) -> None:
    insert_rows(connection, table, pa.Table.from_pylist(list(map(_with_nulls, rows))), **own)


def _with_nulls(row: Row) -> dict[str, Any]:
    return {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in row.items()}


def _delete(
    connection: DuckDBPyConnection, microgrid: str, ids: Iterable[str], tables: Sequence[str]
) -> None:
    for table in tables if (ids := list(ids)) else ():
        connection.execute(
            f"DELETE FROM {table} WHERE microgrid = ? AND event_id IN ?", [microgrid, ids]
        )
