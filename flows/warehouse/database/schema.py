"""The warehouse's tables, as the migrations that build them.

A released migration is never edited: add another. Times are nanoseconds since the Unix epoch in
`*_ns` columns, and UTC in TIMESTAMP columns.
"""

from importlib.resources import files

from duckdb import DuckDBPyConnection


def _script(name: str) -> str:
    return files("flows.warehouse.database").joinpath(name).read_text(encoding="utf-8")


def _timestamp_of(name: str) -> str:
    return f"{name}_ns BIGINT NOT NULL, {name} TIMESTAMP AS (make_timestamp({name}_ns // 1000))"


_WINDOW = f"microgrid VARCHAR NOT NULL, {_timestamp_of('window_start')}"
_DER_WINDOW = f"microgrid VARCHAR NOT NULL, der VARCHAR NOT NULL, {_timestamp_of('window_start')}"

_ARCHIVE = f"""
CREATE TABLE workspace AS SELECT uuid()::VARCHAR AS workspace_id;

CREATE TABLE runs (
    run_id INTEGER NOT NULL, started_at TIMESTAMP NOT NULL, finished_at TIMESTAMP,
    status VARCHAR NOT NULL, code_version VARCHAR NOT NULL, prefect_flow_run_id VARCHAR);

-- Every set of settings that results were computed with, and the one in force for each microgrid.
CREATE TABLE settings (settings_hash VARCHAR NOT NULL, settings JSON NOT NULL);
CREATE TABLE microgrids (
    microgrid VARCHAR NOT NULL, settings_hash VARCHAR NOT NULL, review_hash VARCHAR NOT NULL);
CREATE TABLE fleet (fleet JSON NOT NULL);

-- Faults of a microgrid's archive as a whole, such as a column that no file has.
CREATE TABLE archive_problems (microgrid VARCHAR NOT NULL, problem VARCHAR NOT NULL);

-- Each file as last seen. A rejected one has an error, and keeps the reading it had before, if any.
CREATE TABLE files (
    microgrid VARCHAR NOT NULL, source_index INTEGER NOT NULL, url VARCHAR NOT NULL,
    size_bytes BIGINT NOT NULL, modified_ns BIGINT NOT NULL, reading_hash VARCHAR NOT NULL,
    status VARCHAR NOT NULL, error VARCHAR, reading_id INTEGER, run_id INTEGER NOT NULL);

-- One file's content, read with one set of settings. Copies of a file share a reading.
CREATE TABLE readings (
    reading_id INTEGER NOT NULL, microgrid VARCHAR NOT NULL, source_index INTEGER NOT NULL,
    url VARCHAR NOT NULL, content_hash VARCHAR NOT NULL, reading_hash VARCHAR NOT NULL,
    reading_key VARCHAR NOT NULL, format VARCHAR NOT NULL, rows BIGINT NOT NULL,
    repairs JSON NOT NULL, channels JSON NOT NULL, rate_hz DOUBLE NOT NULL,
    state VARCHAR NOT NULL, run_id INTEGER NOT NULL);

-- The stretches of time that a reading covers, split at long gaps.
CREATE TABLE spans (reading_id INTEGER NOT NULL, first_ns BIGINT NOT NULL, last_ns BIGINT NOT NULL);

CREATE TABLE measurements (
    reading_id INTEGER NOT NULL, microgrid VARCHAR NOT NULL, der VARCHAR NOT NULL,
    rate_hz DOUBLE NOT NULL, {_timestamp_of("time")});
"""

_RESULTS = f"""
-- Windows whose inputs or settings changed since they were last computed.
CREATE TABLE pending_windows ({_WINDOW});

CREATE TABLE windows (
    {_DER_WINDOW}, status VARCHAR NOT NULL, reason VARCHAR,
    settings_hash VARCHAR NOT NULL, run_id INTEGER NOT NULL);
CREATE TABLE window_readings ({_WINDOW}, reading_id INTEGER NOT NULL);
CREATE TABLE estimates (
    {_DER_WINDOW}, method VARCHAR NOT NULL, parameter VARCHAR NOT NULL,
    value DOUBLE, std_error DOUBLE);
CREATE TABLE coefficients (
    {_DER_WINDOW}, method VARCHAR NOT NULL, equation VARCHAR NOT NULL, term VARCHAR NOT NULL,
    value DOUBLE);
CREATE TABLE metrics (
    {_DER_WINDOW}, method VARCHAR NOT NULL, metric VARCHAR NOT NULL, equation VARCHAR NOT NULL,
    value DOUBLE);
CREATE TABLE noise (
    {_DER_WINDOW}, channel VARCHAR NOT NULL, noise_std DOUBLE, std_error DOUBLE,
    floor_std DOUBLE, signal_std DOUBLE);

-- What the contracts found: a row per DER and rule for each chunk validated, and each failure.
CREATE TABLE contract_outcomes (
    microgrid VARCHAR NOT NULL, der VARCHAR NOT NULL, rule VARCHAR NOT NULL,
    {_timestamp_of("first_window")}, {_timestamp_of("last_window")},
    windows_checked INTEGER NOT NULL, windows_failed INTEGER NOT NULL, worst DOUBLE,
    run_id INTEGER NOT NULL);
CREATE TABLE contract_failures (
    {_DER_WINDOW}, channel VARCHAR, rule VARCHAR NOT NULL, value DOUBLE, "limit" DOUBLE,
    reason VARCHAR NOT NULL);

-- The parameters that the reference metrics in `metrics` were computed against.
CREATE TABLE metric_references (
    microgrid VARCHAR NOT NULL, der VARCHAR NOT NULL, parameters JSON NOT NULL);

-- A log of changes to results. Each later stage keeps a cursor into it, and so catches up
-- with whatever an interrupted run left undone.
CREATE TABLE changes (
    change_id BIGINT NOT NULL, microgrid VARCHAR NOT NULL, from_ns BIGINT NOT NULL);
CREATE TABLE cursors (
    stage VARCHAR NOT NULL, microgrid VARCHAR NOT NULL, change_id BIGINT NOT NULL);

CREATE VIEW window_files AS
SELECT w.microgrid, w.window_start_ns, w.window_start, r.url, r.content_hash, r.reading_hash
FROM window_readings w JOIN readings r USING (reading_id);
"""

_DRIFT = f"""
{_script("drift_tables.sql")}

CREATE VIEW alerts AS
SELECT microgrid, der, kind, parameter, make_timestamp(onset_ns // 1000) AS onset,
    make_timestamp(detected_at_ns // 1000) AS detected_at, before, after,
    before_low, before_high, after_low, after_high,
    state, make_timestamp(closed_at_ns // 1000) AS closed_at, message, alert_id
FROM drift_alerts;
"""

_ASSESSMENTS = _script("schema_3.sql")

_CHECKPOINT_FILES = """
-- A DER's detectors after all windows that start before position_ns, in a file of `checkpoints/`.
-- The next review makes them anew.
DROP TABLE drift_checkpoints;
CREATE TABLE drift_checkpoints (
    microgrid VARCHAR NOT NULL, der VARCHAR NOT NULL, position_ns BIGINT NOT NULL,
    file VARCHAR NOT NULL);
"""

HANDOVER = _script("handover.sql")
_MODES = _script("schema_5.sql") + HANDOVER

_FLEET_LIFE = "".join(
    _script(f"schema_6_{subject}.sql") for subject in ("archive", "register", "health", "events")
)

MIGRATIONS: tuple[str, ...] = (
    _ARCHIVE + _RESULTS,
    _DRIFT,
    _ASSESSMENTS,
    _CHECKPOINT_FILES,
    _MODES,
    _FLEET_LIFE + HANDOVER,
)


def schema_version(connection: DuckDBPyConnection) -> int:
    [(version,)] = connection.sql("SELECT coalesce(max(version), 0) FROM schema_version").fetchall()
    return version


def migrate(connection: DuckDBPyConnection) -> None:
    """Apply the migrations that the warehouse lacks, within the caller's transaction."""
    connection.execute("CREATE TABLE IF NOT EXISTS schema_version (version INTEGER NOT NULL)")
    for version in range(schema_version(connection) + 1, len(MIGRATIONS) + 1):
        connection.execute(MIGRATIONS[version - 1])
        connection.execute("INSERT INTO schema_version VALUES (?)", [version])
