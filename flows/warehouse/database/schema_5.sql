-- A value of `pcsindy_core.reasons.Code`; and off, following, forming, at_limit or NULL for unknown.
ALTER TABLE windows ADD COLUMN reason_code VARCHAR;
ALTER TABLE windows ADD COLUMN mode VARCHAR;

-- Earlier releases stored only the words, which no longer change.
UPDATE windows SET reason_code = CASE status
    WHEN 'ok' THEN CASE
        WHEN reason LIKE 'the law of the minutes%' THEN 'segment_law'
        WHEN reason LIKE 'the law and the settings%' THEN 'segment_level'
        WHEN reason LIKE 'grid support%' THEN 'pooled_only'
        ELSE 'own_fit' END
    WHEN 'bad_data' THEN CASE
        WHEN split_part(reason, ':', 1) IN (
            'rate', 'status', 'dead', 'range', 'duplicates', 'no data', 'incomplete', 'gap',
            'missing', 'frozen', 'motionless', 'scale', 'agreement', 'power')
        THEN replace(split_part(reason, ':', 1), ' ', '_')
        ELSE 'expectation' END
    WHEN 'unexcited' THEN CASE
        WHEN reason LIKE 'too few channels%' THEN 'missing_channel'
        WHEN reason LIKE 'the window has%' THEN 'window_too_short'
        WHEN reason LIKE 'too short%' THEN 'too_short'
        WHEN reason LIKE 'the unit gives no power%' THEN 'off'
        WHEN reason LIKE 'laws that fit%' THEN 'setpoint_moves'
        ELSE 'too_quiet' END
    ELSE CASE
        WHEN reason LIKE 'no law in the library%' THEN 'no_law'
        WHEN reason LIKE 'unphysical%' THEN 'unphysical'
        WHEN reason LIKE 'unstable%' OR reason LIKE 'the power moves against%' THEN 'wrong_sign'
        WHEN reason LIKE '%does not respond%' THEN 'no_response'
        WHEN reason LIKE '%is cut off at a limit%' THEN 'at_limit'
        WHEN reason LIKE '%out of step%' OR reason LIKE '%misses the timing%' THEN 'out_of_step'
        ELSE 'misfit' END
    END;

-- Why a setting has no verdict, and whether more data of the same kind can give one.
ALTER TABLE verdicts ADD COLUMN reason_code VARCHAR;
ALTER TABLE verdicts ADD COLUMN more_data_help BOOLEAN;

-- stepped, crept or stopped; NULL where none applies.
ALTER TABLE drift_alerts ADD COLUMN course VARCHAR;
UPDATE drift_alerts SET course = CASE
    WHEN starts_with(message, parameter || ' stepped ') THEN 'stepped'
    WHEN starts_with(message, parameter || ' crept ') THEN 'crept'
    WHEN starts_with(message, parameter || ': ') THEN 'stopped' END;

-- Each run of consecutive windows of one mode.
CREATE TABLE modes (
    microgrid VARCHAR NOT NULL,
    der VARCHAR NOT NULL,
    start_ns BIGINT NOT NULL,
    start TIMESTAMP AS (make_timestamp(start_ns // 1000)),
    last_window_ns BIGINT NOT NULL,
    end_ns BIGINT NOT NULL,
    "end" TIMESTAMP AS (make_timestamp(end_ns // 1000)),
    mode VARCHAR NOT NULL
);

-- Files that were refused, or were too slow to use, are read again. As in schema 3, a reading
-- keeps its measurements until a new one replaces them.
UPDATE readings SET reading_key = ''
WHERE state != 'replaced' AND (rate_hz < 10 OR repairs LIKE '%rows_too_slow_dropped%')
    AND reading_id IN (SELECT reading_id FROM files WHERE status != 'gone');
UPDATE files SET reading_hash = ''
WHERE status IN ('rejected', 'damaged')
    OR status != 'gone' AND reading_id IN (SELECT reading_id FROM readings WHERE reading_key = '');

-- How far each microgrid is logged to each MLflow store. Every run gets a successor, since the
-- estimator has changed, so only what is known of the registered model is carried over.
CREATE TABLE mlflow_progress (
    store VARCHAR NOT NULL, microgrid VARCHAR NOT NULL, progress_json VARCHAR NOT NULL);
INSERT INTO mlflow_progress
SELECT store, microgrid, json_object('model', ledger_json -> 'model') FROM mlflow_ledgers;
DROP TABLE mlflow_ledgers;
DELETE FROM mlflow_points;
DELETE FROM drift_publications;
