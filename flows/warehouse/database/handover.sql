-- Part of each migration that comes with another estimator. Every replay of the detectors takes up
-- these alerts and baselines at effective_ns, just after the last window that had been reviewed.
CREATE OR REPLACE TABLE handovers AS
WITH declared AS (
    SELECT entry ->> 'name' AS microgrid, entry::VARCHAR AS declared
    FROM (SELECT unnest(fleet -> '$.microgrids[*]') AS entry FROM fleet)),
unreviewed AS (
    SELECT microgrid
    FROM changes LEFT JOIN (FROM cursors WHERE stage = 'review') seen USING (microgrid)
    WHERE changes.change_id > coalesce(seen.change_id, 0)),
reviewed AS (
    SELECT microgrid, window_start_ns FROM windows ANTI JOIN unreviewed USING (microgrid)
    UNION ALL SELECT microgrid, window_start_ns FROM drift_scores)
SELECT microgrid, max(window_start_ns) + 1 AS effective_ns,
    (SELECT coalesce(max(run_id), 0) FROM runs) AS last_run_id,
    (SELECT coalesce(max(sequence), 0) FROM baseline_decisions) AS last_sequence,
    any_value(declared) AS declared
FROM reviewed JOIN declared USING (microgrid) GROUP BY microgrid;

CREATE OR REPLACE TABLE carried_baselines AS SELECT * EXCLUDE (final_at_ns) FROM drift_baselines;
-- `detail` is the part of a message that the numbers do not give.
CREATE OR REPLACE TABLE carried_alerts AS
SELECT * EXCLUDE (final_at_ns), CASE
    WHEN course = 'stopped' THEN message[length(parameter) + 3:]
    WHEN parameter IS NULL THEN regexp_extract(message, '(?s)\((.*)\)', 1)
    ELSE regexp_extract(message, ', and so did that of (.*)', 1) END AS detail
FROM drift_alerts;
