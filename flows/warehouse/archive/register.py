"""The tables of sites, units and outages, and what follows when one leaves the fleet file."""

import json
import time
from collections.abc import Iterator
from datetime import datetime
from enum import StrEnum
from typing import Any

import pyarrow as pa
from duckdb import DuckDBPyConnection

from data_contracts.fleet import Fleet, Microgrid
from data_contracts.fleet.register import Registered
from data_contracts.fleet.settings_file import FileSettings
from flows.warehouse.database.connection import insert_rows, sql_checksum
from pcsindy_core.drift.alerts import ClosedReason, State

Row = dict[str, Any]
_TABLES = ("sites", "units", "outages")


class Service(StrEnum):
    IN_SERVICE = "in_service"
    RETIRED = "retired"
    REMOVED = "removed"


def store_register(connection: DuckDBPyConnection, fleet: Fleet) -> None:
    """Bring the tables up to date. What the fleet no longer has stays, as removed."""
    before = _checksums(connection)
    rows = {
        "sites": [_site(microgrid) for microgrid in fleet.microgrids],
        "units": [row for microgrid in fleet.microgrids for row in _units(microgrid)],
        "outages": [row for microgrid in fleet.microgrids for row in _outages(microgrid)],
    }
    present = [[row["microgrid"], row["der"]] for row in rows["units"]]
    in_fleet = "[microgrid, der] IN (SELECT unnest($1))"
    connection.execute("DELETE FROM sites WHERE microgrid IN ?", [[name for name, _ in present]])
    for table in ("units", "outages"):
        connection.execute(f"DELETE FROM {table} WHERE {in_fleet}", [present])
    for table in ("sites", "units"):
        connection.execute(f"UPDATE {table} SET state = '{Service.REMOVED}'")
    for table in _TABLES:
        insert_rows(connection, table, pa.Table.from_pylist(rows[table]))
    _end_alerts(connection, f"NOT {in_fleet}", present)
    # MLflow has the tags.
    changed = {microgrid for microgrid, _ in _checksums(connection) - before}
    connection.execute("DELETE FROM drift_publications WHERE microgrid IN ?", [sorted(changed)])


def _end_alerts(connection: DuckDBPyConnection, is_removed: str, present: list[list[str]]) -> None:
    """No data will come that could end them. If the DER returns, its history is judged again."""
    is_open = f"state = '{State.OPEN}'"
    query = f"SELECT DISTINCT microgrid, der FROM drift_alerts WHERE {is_open} AND {is_removed}"
    for name, der in connection.execute(query, [present]).fetchall():
        connection.execute(
            f"""
            UPDATE drift_alerts
            SET state = '{State.ENDED}', closed_reason = '{ClosedReason.REMOVED}',
                closed_at_ns = greatest(detected_at_ns, (
                    SELECT max(window_start_ns) FROM windows WHERE microgrid = $1 AND der = $2))
            WHERE {is_open} AND microgrid = $1 AND der = $2
            """,
            [name, der],
        )
        connection.execute("UPDATE microgrids SET review_hash = '' WHERE microgrid = ?", [name])
        connection.execute("DELETE FROM drift_progress WHERE microgrid = ?", [name])


def _checksums(connection: DuckDBPyConnection) -> set[tuple[str, int]]:
    query = f"SELECT microgrid, {sql_checksum('der, state, tags')} FROM units GROUP BY ALL"
    return set(connection.sql(query).fetchall())


def _site(microgrid: Microgrid) -> Row:
    return {
        "microgrid": microgrid.name,
        "nominal_frequency_hz": microgrid.nominal_frequency_hz,
        "load_shedding_hz": microgrid.load_shedding_hz,
        "former_names": _json(microgrid.former_names),
        "tags": _json(microgrid.tags),
        **_service(microgrid),
    }


def _units(microgrid: Microgrid) -> Iterator[Row]:
    for der in microgrid.ders:
        times = [None, *(_utc(change.start) for change in der.changes), None]
        notes = [None, *(change.note for change in der.changes)]
        for index, (*_, spec) in enumerate(der.periods()):
            filed = spec.file_settings or FileSettings()
            yield {
                "microgrid": microgrid.name,
                "der": der.name,
                "valid_from": times[index],
                "valid_until": times[index + 1],
                "kind": spec.kind,
                "base_power_mva": spec.base_power_mva,
                "base_voltage_kv": spec.base_voltage_kv,
                "measured_at": spec.measured_at,
                "nameplate": _json(filed.nameplate | (spec.nameplate or {})),
                "note": notes[index],
                "former_names": _json(der.former_names),
                "tags": _json(microgrid.tags | spec.tags),
                **_service(microgrid, der),
            }


def _outages(microgrid: Microgrid) -> Iterator[Row]:
    for der in microgrid.ders:
        for outage in (*microgrid.outages, *der.outages):
            span = {"start": _utc(outage.start), "end": _utc(outage.end)}
            yield {"microgrid": microgrid.name, "der": der.name, **span, "note": outage.note}


def _service(*entries: Registered) -> Row:
    first = min(entries, key=lambda entry: entry.retired_ns)
    state = Service.RETIRED if first.retired_ns <= time.time_ns() else Service.IN_SERVICE
    return {"state": state.value, "retired_at": _utc(first.retired)}


def _utc(when: datetime | None) -> datetime | None:
    return when and when.replace(tzinfo=None)


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, sort_keys=True)
