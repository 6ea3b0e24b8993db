"""Stores a chunk's results in place of whatever its windows had before."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from data_contracts.chunks import Chunk
from flows.common.hashing import digest
from flows.common.validated import Assignment, ValidatedChunk
from flows.warehouse.database.connection import insert_rows, sql_among
from flows.warehouse.progress import changes, pending
from flows.warehouse.progress.segment_statistics import store_statistics
from flows.warehouse.results.costs import store_costs
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.results import Results
from pcsindy_core.signals import IntArray

_TABLES_BY_METHOD = ("estimates", "coefficients", "metrics")
_TABLES_OF_FITS = ("windows", *_TABLES_BY_METHOD)


def store_chunk(
    connection: DuckDBPyConnection, work: Assignment, results: Results, run_id: int
) -> None:
    """Write the results with their provenance, and take the chunk's windows off the queue."""
    validated, chunk, own_ns = work.validated, work.validated.chunk, work.validated.starts_ns
    name, settings_hash = chunk.microgrid.name, digest(chunk.settings.with_ders(chunk.site))
    _delete(connection, "pending_windows", name, chunk.starts_ns)
    outdated_ns = _outdated_windows(connection, chunk, own_ns, settings_hash)
    kept_ns = np.setdiff1d(own_ns, work.redone_ns)
    for table in ("window_readings", "window_inputs"):
        _delete(connection, table, name, np.union1d(outdated_ns, own_ns))
    # A DER that has left the fleet file keeps its rows.
    ders = chunk.der_names
    _delete(connection, "contract_failures", name, outdated_ns, ders)
    redone_ns = np.setdiff1d(outdated_ns, kept_ns)
    for table in _TABLES_OF_FITS:
        _delete(connection, table, name, redone_ns, ders)
    _delete(connection, "noise", name, np.setdiff1d(redone_ns, work.rescored_ns), ders)
    _keep(connection, work, kept_ns, settings_hash)

    provenance = {"microgrid": name, "run_id": run_id}
    insert_rows(connection, "windows", results.windows, settings_hash=settings_hash, **provenance)
    for table in ("noise", *_TABLES_BY_METHOD):
        insert_rows(connection, table, getattr(results, table), microgrid=name)
    store_statistics(
        connection, chunk, work.fresh_ns, chunk.own_statistics(results.evidence), run_id
    )
    insert_rows(connection, "contract_failures", validated.failures, microgrid=name)
    if len(own_ns):
        judged = {"first_window_ns": int(own_ns[0]), "last_window_ns": int(own_ns[-1])}
        insert_rows(connection, "contract_outcomes", validated.outcomes, **judged, **provenance)
        _note_readings(connection, chunk, own_ns)
        _note_inputs(connection, validated)
        store_costs(connection, name, results.cpu_s, int(own_ns[-1]), work.windows)
    if len(own_ns) or len(outdated_ns):
        changes.log_change(connection, name, int(chunk.starts_ns[0]) // SEGMENT_NS * SEGMENT_NS)


def _keep(
    connection: DuckDBPyConnection, work: Assignment, kept_ns: IntArray, settings_hash: str
) -> None:
    """Bring the windows that keep their fits under the present settings."""
    name, ders = work.validated.chunk.microgrid.name, work.validated.chunk.der_names
    if len(kept_ns):
        connection.execute(
            "UPDATE windows SET settings_hash = $1 WHERE microgrid = $2 AND settings_hash != $1 "
            f"AND der IN $3 AND {sql_among('window_start_ns', kept_ns)}",
            [settings_hash, name, ders],
        )
    for methods, starts_ns in work.losing.items():
        for table in _TABLES_BY_METHOD:
            connection.execute(
                f"DELETE FROM {table} WHERE microgrid = ? AND der IN ? AND method IN ? "
                f"AND {sql_among('window_start_ns', starts_ns)}",
                [name, ders, sorted(methods)],
            )


def _note_inputs(connection: DuckDBPyConnection, validated: ValidatedChunk) -> None:
    prints = validated.fingerprints.values()
    rows = {
        "window_start_ns": validated.starts_ns,
        "fit_hash": [each.fit_hash for each in prints],
        "score_hash": [each.score_hash for each in prints],
        "methods": [sorted(each.methods) for each in prints],
    }
    name = validated.chunk.microgrid.name
    insert_rows(connection, "window_inputs", pa.table(rows), microgrid=name)


def _outdated_windows(
    connection: DuckDBPyConnection, chunk: Chunk, identified_ns: IntArray, settings_hash: str
) -> IntArray:
    """The starts of the stored windows that the chunk replaces.

    A short recording's window lies off the grid, and belongs to the place on the grid before it.
    A window of earlier settings was queued by its own start.
    """
    step_ns = chunk.settings.step_ns
    rows = connection.execute(
        "SELECT DISTINCT window_start_ns, settings_hash = ? AS is_current FROM windows "
        "WHERE microgrid = ? AND der IN ? AND window_start_ns >= ? AND window_start_ns < ?",
        [
            *(settings_hash, chunk.microgrid.name, chunk.der_names),
            *(int(chunk.starts_ns[0]), int(chunk.starts_ns[-1]) + step_ns),
        ],
    ).fetchnumpy()
    stored_ns = np.asarray(rows["window_start_ns"], np.int64)
    queued_as_ns = np.where(rows["is_current"], stored_ns // step_ns * step_ns, stored_ns)
    return np.unique(
        stored_ns[np.isin(queued_as_ns, chunk.starts_ns) | np.isin(stored_ns, identified_ns)]
    )


def _delete(
    connection: DuckDBPyConnection,
    table: str,
    microgrid: str,
    starts_ns: IntArray,
    ders: Sequence[str] = (),
) -> None:
    if len(starts_ns):
        among = sql_among("window_start_ns", starts_ns) + " AND der IN ?" * bool(ders)
        parameters = [microgrid, ders] if ders else [microgrid]
        connection.execute(f"DELETE FROM {table} WHERE microgrid = ? AND {among}", parameters)


def _note_readings(connection: DuckDBPyConnection, chunk: Chunk, starts_ns: IntArray) -> None:
    connection.execute(
        f"""
        INSERT INTO window_readings
        SELECT DISTINCT microgrid, window_start_ns, reading_id
        FROM readings JOIN spans USING (reading_id), (SELECT unnest($1) AS window_start_ns)
        WHERE microgrid = $2 AND state = 'stored' AND last_ns >= $3 AND first_ns <= $4
            AND {pending.needs_span(chunk.settings)}
        """,
        [starts_ns.tolist(), chunk.microgrid.name, *chunk.span_ns],
    )
