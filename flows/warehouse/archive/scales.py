"""Which stored windows rest on a rating or scale that has since been corrected.

They remain where the measurements are no longer to be had, or a run was given a period.
"""

import json
from collections.abc import Iterator, Sequence
from itertools import pairwise

import pyarrow as pa
from duckdb import DuckDBPyConnection

from data_contracts.fleet import DerSpec, Fleet
from data_contracts.fleet.register import END_NS
from data_contracts.fleet.schedule import scales_differ, scales_of
from flows.warehouse.database.connection import insert_rows
from flows.warehouse.progress.changes import BEGINNING_NS, log_change
from pcsindy_core.results import Status

Span = tuple[int, int]
# From each time on, the factor of each channel.
_Scales = Sequence[tuple[int, dict[str, float]]]


def note_scales(connection: DuckDBPyConnection, fleet: Fleet, run_id: int) -> None:
    """Record the scales that hold from this run on, where they are new."""
    rows = connection.sql(
        "SELECT microgrid, der, arg_max(scales, run_id) FROM unit_scales GROUP BY ALL"
    ).fetchall()
    latest = {(microgrid, der): text for microgrid, der, text in rows}
    new = []
    for microgrid in fleet.microgrids:
        for der in microgrid.ders:
            key, text = (microgrid.name, der.name), json.dumps(_dated(der), sort_keys=True)
            if latest.get(key) != text:
                new.append({"microgrid": microgrid.name, "der": der.name, "scales": text})
                if key in latest and any(_differing(json.loads(latest[key]), _dated(der))):
                    log_change(connection, microgrid.name, BEGINNING_NS)
    insert_rows(connection, "unit_scales", pa.Table.from_pylist(new), run_id=run_id)


def outdated_spans(connection: DuckDBPyConnection, microgrid: str) -> dict[str, list[Span]]:
    """By DER, from the first of each series of such windows to the next window that is not."""
    histories = connection.execute(
        "SELECT der, list((run_id, scales) ORDER BY run_id) FROM unit_scales "
        "WHERE microgrid = ? GROUP BY der HAVING count(*) > 1",
        [microgrid],
    ).fetchall()
    found = {}
    for der, history in histories:
        conditions = [
            f"(run_id >= {run_id} AND run_id < {next_id} "
            f"AND window_start_ns >= {start_ns} AND window_start_ns < {end_ns})"
            for (run_id, text), (next_id, _) in pairwise(history)
            for start_ns, end_ns in _differing(json.loads(text), json.loads(history[-1][1]))
        ]
        if conditions:
            found[der] = _spans_where(connection, microgrid, der, " OR ".join(conditions))
    return found


def _spans_where(
    connection: DuckDBPyConnection, microgrid: str, der: str, condition: str
) -> list[Span]:
    rows = connection.execute(
        f"""
        SELECT window_start_ns FROM (
            SELECT window_start_ns, {condition} AS is_outdated FROM windows
            WHERE microgrid = ? AND der = ? AND status != '{Status.BAD_DATA}')
        QUALIFY is_outdated != lag(is_outdated, 1, false) OVER (ORDER BY window_start_ns)
        ORDER BY window_start_ns
        """,
        [microgrid, der],
    ).fetchall()
    edges_ns = [*(start_ns for (start_ns,) in rows), END_NS]
    return list(zip(edges_ns[::2], edges_ns[1::2], strict=False))


def _dated(der: DerSpec) -> _Scales:
    return [(period.start_ns, scales_of(period.spec)) for period in der.periods()]


def _differing(old: _Scales, new: _Scales) -> Iterator[Span]:
    for start_ns, end_ns in pairwise([*sorted({t for t, _ in (*old, *new)}), END_NS]):
        if scales_differ(*([one for t, one in each if t <= start_ns][-1] for each in (old, new))):
            yield start_ns, end_ns
