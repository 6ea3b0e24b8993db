-- What each stretch says on each topic. It is kept when retention drops the measurements.
CREATE TABLE evidence (
    microgrid VARCHAR NOT NULL,
    der VARCHAR NOT NULL,
    -- The kind that the DER was declared as. Evidence for another kind is not pooled.
    kind VARCHAR NOT NULL,
    topic VARCHAR NOT NULL,
    stretch_start_ns BIGINT NOT NULL,
    stretch_start TIMESTAMP AS (make_timestamp(stretch_start_ns // 1000)),
    -- New data in this span outdate the row, and the windows of its stretch.
    needs_from_ns BIGINT NOT NULL,
    needs_until_ns BIGINT NOT NULL,
    payload_json VARCHAR NOT NULL,
    run_id INTEGER NOT NULL
);

CREATE TABLE assessments (
    microgrid VARCHAR NOT NULL,
    der VARCHAR NOT NULL,
    span_start_ns BIGINT NOT NULL,
    span_start TIMESTAMP AS (make_timestamp(span_start_ns // 1000)),
    span_end_ns BIGINT NOT NULL,
    span_end TIMESTAMP AS (make_timestamp(span_end_ns // 1000)),
    parameter VARCHAR NOT NULL,
    value DOUBLE NOT NULL,
    std_error DOUBLE NOT NULL,
    law VARCHAR NOT NULL,
    -- The end of the stretch that proved the next change; NULL while it is open.
    closed_at_ns BIGINT,
    closed_at TIMESTAMP AS (make_timestamp(closed_at_ns // 1000))
);

-- How each declared setting compares with its present assessment.
CREATE TABLE verdicts (
    microgrid VARCHAR NOT NULL,
    der VARCHAR NOT NULL,
    parameter VARCHAR NOT NULL,
    -- agrees, differs, not_exercised or not_verified
    outcome VARCHAR NOT NULL,
    declared DOUBLE,
    value DOUBLE,
    std_error DOUBLE,
    since_ns BIGINT,
    since TIMESTAMP AS (make_timestamp(since_ns // 1000)),
    detail VARCHAR NOT NULL
);

-- What else is known of each DER now.
CREATE TABLE standings (
    microgrid VARCHAR NOT NULL,
    der VARCHAR NOT NULL,
    -- By parameter: why the data do not determine it.
    missing JSON NOT NULL,
    -- By parameter: [since_ns, detail] where its function was exercised and did not act.
    inactive JSON NOT NULL,
    -- By topic: what the report draws.
    pictures JSON NOT NULL
);

-- The first checkpoint after which the row could no longer change; NULL until there is one.
ALTER TABLE drift_alerts ADD COLUMN final_at_ns BIGINT;
ALTER TABLE drift_baselines ADD COLUMN final_at_ns BIGINT;

-- Measurements now lie in Parquet files: a reading's are the rows of one origin within a span.
ALTER TABLE measurements RENAME TO early_measurements;
CREATE TABLE measurement_files (
    reading_id INTEGER NOT NULL,
    file VARCHAR NOT NULL,
    origin INTEGER NOT NULL,
    first_ns BIGINT NOT NULL,
    last_ns BIGINT NOT NULL
);

-- Hashes of all that each window's fit and scores rest on, and the methods that have fitted it.
CREATE TABLE window_inputs (
    microgrid VARCHAR NOT NULL,
    window_start_ns BIGINT NOT NULL,
    fit_hash VARCHAR NOT NULL,
    score_hash VARCHAR NOT NULL,
    methods VARCHAR[] NOT NULL
);

-- Files that schema 2's readers refused or may have misread are read again. Their readings keep
-- their own hash, and so their measurements, until a new reading replaces them.
UPDATE readings SET reading_key = ''
WHERE state = 'stored'
    AND reading_id IN (SELECT reading_id FROM files WHERE status != 'gone')
    AND (format IN ('comtrade', 'c37118', 'pdat')
        OR repairs LIKE '%rows_off_grid_dropped%' OR repairs LIKE '%frames_missing%');
UPDATE files SET reading_hash = ''
WHERE status IN ('rejected', 'damaged')
    OR status != 'gone' AND reading_id IN (SELECT reading_id FROM readings WHERE reading_key = '');

-- What each MLflow store holds, so that a run need not ask it.
CREATE TABLE mlflow_ledgers (
    store VARCHAR NOT NULL, microgrid VARCHAR NOT NULL, ledger_json VARCHAR NOT NULL);
CREATE TABLE mlflow_points (
    mlflow_run_id VARCHAR NOT NULL, window_start_ns BIGINT NOT NULL, key VARCHAR NOT NULL,
    value DOUBLE NOT NULL);

-- CPU time of identification, a row for each chunk, DER and method.
CREATE TABLE costs (
    microgrid VARCHAR NOT NULL, der VARCHAR NOT NULL, method VARCHAR NOT NULL,
    last_window_ns BIGINT NOT NULL, windows INTEGER NOT NULL, cpu_s DOUBLE NOT NULL);
