"""Tables and query results out of the warehouse, as JSON, CSV or Parquet."""

import csv
import io
from collections.abc import Iterator
from datetime import datetime
from typing import IO, Any

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from flows.common.json_text import iso_time, json_ready, to_json
from flows.warehouse.archive.measurements import attach_view
from pcsindy_core.errors import UsageError

_WINDOW = "microgrid, der, window_start"
TABLES = {
    "estimates": f"{_WINDOW}, method, parameter, value, std_error",
    "windows": f"{_WINDOW}, status, reason, reason_code, mode",
    "coefficients": f"{_WINDOW}, method, equation, term, value",
    "metrics": f"{_WINDOW}, method, metric, equation, value",
    "alerts": "*",
    "modes": 'microgrid, der, start, "end", mode',
    "events": (
        'microgrid, event_id, start, "end", kind, before_hz, extreme_hz, rocof, oscillation_hz, '
        "source_der, extreme_at, amplitude_hz, damping_percent, detail, step_mw, predicted_hz, "
        "predicted_low_hz, predicted_high_hz, prediction_reason"
    ),
    "responses": "*",
    "playbacks": "*",
    "assessments": (
        "microgrid, der, span_start, span_end, parameter, value, std_error, law, closed_at"
    ),
    "verdicts": (
        "microgrid, der, parameter, outcome, declared, value, std_error, since, detail, "
        "reason_code, more_data_help"
    ),
    "sites": (
        "microgrid, state, nominal_frequency_hz, load_shedding_hz, retired_at, former_names, tags"
    ),
    "units": (
        "microgrid, der, valid_from, valid_until, state, kind, base_power_mva, base_voltage_kv, "
        "measured_at, nameplate, note, retired_at, former_names, tags"
    ),
    "outages": 'microgrid, der, start, "end", note',
    "runs": "run_id, started_at, finished_at, status, code_version, prefect_flow_run_id",
}
_BATCH_ROWS = 50_000
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_READING_STATEMENTS = {duckdb.StatementType.SELECT, duckdb.StatementType.EXPLAIN}


def select_table(connection: DuckDBPyConnection, table: str) -> DuckDBPyRelation:
    return connection.sql(f"SELECT {TABLES[table]} FROM {table} ORDER BY ALL")


def _enter_sandbox(connection: DuckDBPyConnection) -> None:
    """From here on it reaches the measurements, but no other file and no setting."""
    attach_view(connection)
    connection.execute("SET enable_external_access = false; SET lock_configuration = true")


def select(connection: DuckDBPyConnection, sql: str) -> DuckDBPyRelation:
    """A user's query. The connection cannot write; this check only gives a clearer message."""
    _enter_sandbox(connection)
    statements = connection.extract_statements(sql)
    if len(statements) != 1 or statements[0].type not in _READING_STATEMENTS:
        raise UsageError("query is read-only: give it one SELECT, SHOW, DESCRIBE or SUMMARIZE")
    return connection.sql(sql)


def write_rows(relation: DuckDBPyRelation, file_format: str, file: IO[bytes]) -> None:
    """Stream the rows, so that a table of any size needs little memory."""
    if file_format == "parquet":
        _write_parquet(relation.to_arrow_reader(_BATCH_ROWS), file)
        return
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    write = _write_csv if file_format == "csv" else _write_json
    write(relation.columns, rows(relation), text)
    text.detach()


def rows(relation: DuckDBPyRelation) -> Iterator[tuple[Any, ...]]:
    for batch in relation.to_arrow_reader(_BATCH_ROWS):
        yield from zip(*map(_values, batch.columns), strict=True)


def _values(column: pa.Array) -> list[Any]:
    # Arrow has no integer as wide as DuckDB's sums, and gives them as decimals.
    if pa.types.is_decimal(column.type):
        number = float if column.type.scale else int
        return [None if value is None else number(value) for value in column.to_pylist()]
    return column.to_pylist(maps_as_pydicts="lossy")


def _write_json(columns: list[str], rows: Iterator[tuple[Any, ...]], text: IO[str]) -> None:
    text.write("[")
    for index, row in enumerate(rows):
        text.write((",\n" if index else "\n") + to_json(dict(zip(columns, row, strict=True))))
    text.write("\n]\n")


def _write_csv(columns: list[str], rows: Iterator[tuple[Any, ...]], text: IO[str]) -> None:
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_csv_cell, columns))
    writer.writerows(map(_csv_cell, row) for row in rows)


def _csv_cell(value: object) -> object:
    if isinstance(value, datetime):
        return iso_time(value)
    if isinstance(value, str):
        # A spreadsheet shows text after an apostrophe as it is, and never runs it as a formula.
        dangerous = value.lstrip(" ").startswith(_FORMULA_STARTS)
        return f"'{value}" if dangerous else value
    return to_json(value) if isinstance(value, dict | list) else json_ready(value)


def _write_parquet(batches: pa.RecordBatchReader, file: IO[bytes]) -> None:
    schema = pa.schema(
        field.with_type(pa.timestamp("us", "UTC")) if field.type == pa.timestamp("us") else field
        for field in batches.schema
    )
    with pq.ParquetWriter(file, schema) as writer:
        for batch in batches:
            writer.write_batch(batch.cast(schema))
