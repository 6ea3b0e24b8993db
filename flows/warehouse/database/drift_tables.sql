-- Times ending in _ns are data time, in nanoseconds since the Unix epoch.

CREATE TABLE drift_alerts (
    microgrid VARCHAR NOT NULL,
    der VARCHAR NOT NULL,
    alert_id VARCHAR NOT NULL,
    -- parameter_drift, sensor_degraded, model_mismatch or nameplate_deviation
    kind VARCHAR NOT NULL,
    -- The parameter, or the channel whose noise rose; NULL when neither applies.
    parameter VARCHAR,
    -- Start of the first window of the evidence, and start and end of the last.
    onset_ns BIGINT NOT NULL,
    last_window_ns BIGINT NOT NULL,
    detected_at_ns BIGINT NOT NULL,
    -- Each value has its 95% interval.
    before DOUBLE,
    before_low DOUBLE,
    before_high DOUBLE,
    after DOUBLE,
    after_low DOUBLE,
    after_high DOUBLE,
    -- open, ended or accepted
    state VARCHAR NOT NULL,
    closed_at_ns BIGINT,
    message VARCHAR NOT NULL
);

-- The evidence for each alert: a row for each of its windows and each file behind that window.
CREATE VIEW alert_windows AS
SELECT a.alert_id, w.microgrid, w.der, w.window_start, w.status, w.reason, f.url, f.content_hash
FROM drift_alerts a
JOIN windows w ON (w.microgrid, w.der) = (a.microgrid, a.der)
    AND w.window_start_ns BETWEEN a.onset_ns AND a.last_window_ns
LEFT JOIN window_files f ON (f.microgrid, f.window_start_ns) = (w.microgrid, w.window_start_ns);

-- A row holds from valid_from_ns until the next row of the same DER and parameter.
CREATE TABLE drift_baselines (
    microgrid VARCHAR NOT NULL,
    der VARCHAR NOT NULL,
    parameter VARCHAR NOT NULL,
    valid_from_ns BIGINT NOT NULL,
    -- first_windows, pinned or accepted
    origin VARCHAR NOT NULL,
    value DOUBLE NOT NULL,
    std_error DOUBLE NOT NULL,
    windows INTEGER NOT NULL,
    period_start_ns BIGINT NOT NULL,
    period_end_ns BIGINT NOT NULL
);

-- Evidence for a change as a share of the alert threshold, so 1 raises an alert.
CREATE TABLE drift_scores (
    microgrid VARCHAR NOT NULL,
    der VARCHAR NOT NULL,
    window_start_ns BIGINT NOT NULL,
    -- A parameter, or one of noise, bad_data and poor_fit.
    series VARCHAR NOT NULL,
    score DOUBLE NOT NULL
);

-- What people decided with `pcsindy baseline`. Rows are only ever added.
CREATE TABLE baseline_decisions (
    microgrid VARCHAR NOT NULL,
    der VARCHAR NOT NULL,
    sequence INTEGER NOT NULL,
    -- pin or accept
    action VARCHAR NOT NULL,
    parameter VARCHAR,
    period_start_ns BIGINT,
    effective_ns BIGINT NOT NULL,
    nameplate_json VARCHAR NOT NULL,
    note VARCHAR NOT NULL,
    decided_at_utc TIMESTAMP NOT NULL
);

-- A DER's detectors after all windows that start before position_ns.
CREATE TABLE drift_checkpoints (
    microgrid VARCHAR NOT NULL,
    der VARCHAR NOT NULL,
    position_ns BIGINT NOT NULL,
    state_json VARCHAR NOT NULL
);

-- The settings each DER was last judged with, and where its windows have changed since.
CREATE TABLE drift_progress (
    microgrid VARCHAR NOT NULL,
    der VARCHAR NOT NULL,
    settings_hash VARCHAR NOT NULL,
    changed_from_ns BIGINT
);

-- Who has been told: summary, prefect or webhook.
CREATE TABLE alert_deliveries (
    alert_id VARCHAR NOT NULL,
    recipient VARCHAR NOT NULL,
    delivered_at_utc TIMESTAMP NOT NULL
);

-- The MLflow stores that hold a microgrid's present scores, alerts and baseline model.
CREATE TABLE drift_publications (
    microgrid VARCHAR NOT NULL,
    tracking_identity VARCHAR NOT NULL
);
