-- Schema 6: health, and what people did about alerts.

-- What people did with `pcsindy alerts`. Rows are only ever added, and no replay touches them.
CREATE TABLE alert_actions (
    sequence INTEGER NOT NULL,
    alert_id VARCHAR NOT NULL,
    microgrid VARCHAR NOT NULL,
    -- acknowledge, dismiss, mute or reopen
    action VARCHAR NOT NULL,
    muted_until TIMESTAMP,
    note VARCHAR NOT NULL,
    handled_by VARCHAR NOT NULL,
    handled_at TIMESTAMP NOT NULL
);

-- The actions that bear on each alert. A mute also covers later alerts on the same subject.
CREATE VIEW alert_history AS
SELECT covered.alert_id, done.* EXCLUDE (alert_id, microgrid)
FROM alert_actions done JOIN drift_alerts named USING (alert_id)
JOIN drift_alerts covered ON (covered.microgrid, covered.kind) = (named.microgrid, named.kind)
    AND covered.der IS NOT DISTINCT FROM named.der
    AND covered.parameter IS NOT DISTINCT FROM named.parameter
WHERE covered.alert_id = named.alert_id
    OR done.action = 'mute' AND covered.detected_at_ns >= named.detected_at_ns
        AND make_timestamp(covered.detected_at_ns // 1000) < done.muted_until
        AND NOT EXISTS (
            FROM alert_actions undone
            WHERE undone.alert_id = done.alert_id AND undone.sequence > done.sequence
                AND undone.action IN ('mute', 'reopen'));

CREATE VIEW handled_alerts AS
WITH in_force AS (
    FROM alert_history
    QUALIFY sequence >= coalesce(
        max(sequence) FILTER (action = 'reopen') OVER (PARTITION BY alert_id), 0)),
handling AS (
    SELECT alert_id,
        min(handled_at) FILTER (action = 'acknowledge') AS acknowledged_at,
        min(handled_at) FILTER (action = 'dismiss') AS dismissed_at,
        arg_max(muted_until, sequence) FILTER (action = 'mute') AS muted_until,
        arg_max(note, sequence) AS note, arg_max(handled_by, sequence) AS handled_by
    FROM in_force GROUP BY alert_id)
SELECT a.* REPLACE (
        if(dismissed_at IS NOT NULL AND state IN ('open', 'ended'), 'dismissed', state) AS state,
        coalesce(closed_at_ns, epoch_ns(dismissed_at)) AS closed_at_ns),
    acknowledged_at, muted_until, note, handled_by
FROM drift_alerts a LEFT JOIN handling USING (alert_id);

CREATE OR REPLACE VIEW alerts AS
SELECT microgrid, der, kind, parameter, make_timestamp(onset_ns // 1000) AS onset,
    make_timestamp(detected_at_ns // 1000) AS detected_at, before, after,
    before_low, before_high, after_low, after_high,
    state, make_timestamp(closed_at_ns // 1000) AS closed_at, message, alert_id,
    before_percent, after_percent, closed_reason, acknowledged_at, muted_until, note, handled_by
FROM handled_alerts;

-- How each source has grown. Times ending in _s are seconds since the Unix epoch.
CREATE TABLE source_states (
    microgrid VARCHAR NOT NULL,
    source_index INTEGER NOT NULL,
    -- The end of its data when it first had any, and now; and when a run found that it had moved.
    first_until_s DOUBLE,
    data_until_s DOUBLE,
    grew_at_s DOUBLE NOT NULL,
    -- While it is missing or stale: which, since when, and the id under which that is announced.
    notice_kind VARCHAR,
    notice_at_s DOUBLE,
    notice_id VARCHAR
);

-- What the last run failed at or left undone. A row without a microgrid concerns them all.
CREATE TABLE run_findings (microgrid VARCHAR, code VARCHAR NOT NULL, message VARCHAR NOT NULL);

-- The settings that recent runs found changed, each as it is and as it was.
CREATE TABLE setting_changes (
    microgrid VARCHAR NOT NULL, der VARCHAR NOT NULL, found_at TIMESTAMP NOT NULL,
    setting JSON NOT NULL, before JSON);

-- Each file in results/ as it was last verified. A file holds its own checksum.
CREATE TABLE published_files (
    table_name VARCHAR NOT NULL, file VARCHAR NOT NULL,
    size_bytes BIGINT NOT NULL, changed_ns BIGINT NOT NULL);
