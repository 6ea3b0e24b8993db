-- Schema 6: events, and the units' responses.

-- An oscillation has a row for each segment that it lasts through, and any other event has one.
CREATE TABLE event_parts (
    microgrid VARCHAR NOT NULL,
    event_id VARCHAR NOT NULL,
    kind VARCHAR NOT NULL,
    start_ns BIGINT NOT NULL,
    end_ns BIGINT NOT NULL,
    before_hz DOUBLE,
    extreme_hz DOUBLE,
    extreme_ns BIGINT,
    rocof DOUBLE,
    oscillation_hz DOUBLE,
    amplitude_hz DOUBLE,
    damping_percent DOUBLE,
    source_der VARCHAR,
    detail VARCHAR NOT NULL,
    -- Whether its responses, playbacks and prediction are up to date.
    is_judged BOOLEAN NOT NULL DEFAULT false,
    -- The measured step, and the extreme that the laws from before the event give for it.
    step_mw DOUBLE,
    predicted_hz DOUBLE,
    predicted_low_hz DOUBLE,
    predicted_high_hz DOUBLE,
    prediction_reason VARCHAR
);

CREATE VIEW events AS
WITH marked AS (
    SELECT *, kind = 'oscillation' AND start_ns = lag(end_ns) OVER alike AS goes_on
    FROM event_parts WINDOW alike AS (PARTITION BY microgrid, kind ORDER BY start_ns)
), numbered AS (
    SELECT *, count(*) FILTER (goes_on IS NOT true) OVER alike AS number
    FROM marked WINDOW alike AS (PARTITION BY microgrid, kind ORDER BY start_ns)
), merged AS (
    SELECT microgrid, kind, min(start_ns) AS start_ns, max(end_ns) AS end_ns,
        arg_min(numbered, numbered.start_ns) AS head,
        first(numbered ORDER BY numbered.end_ns - numbered.start_ns DESC, numbered.start_ns) AS main
    FROM numbered GROUP BY microgrid, kind, number
)
SELECT microgrid, head.event_id, make_timestamp(start_ns // 1000) AS start,
    make_timestamp(end_ns // 1000) AS "end", kind, head.before_hz, head.extreme_hz, head.rocof,
    main.oscillation_hz, main.source_der, make_timestamp(head.extreme_ns // 1000) AS extreme_at,
    main.amplitude_hz, main.damping_percent, main.detail, head.step_mw, head.predicted_hz,
    head.predicted_low_hz, head.predicted_high_hz, head.prediction_reason, start_ns, end_ns
FROM merged;

-- The frames around an event's start, less the unusable ones. Retention never drops them.
CREATE TABLE event_measurements (
    microgrid VARCHAR NOT NULL,
    event_id VARCHAR NOT NULL,
    der VARCHAR NOT NULL,
    -- The base that its powers are in pu of.
    base_power_mva DOUBLE,
    channel VARCHAR NOT NULL,
    start_ns BIGINT NOT NULL,
    rate_hz DOUBLE NOT NULL,
    frames DOUBLE[] NOT NULL
);

-- What the report draws: frequency (with no DER), and measured, expected and played_back power.
CREATE TABLE event_curves (
    microgrid VARCHAR NOT NULL,
    event_id VARCHAR NOT NULL,
    der VARCHAR,
    curve VARCHAR NOT NULL,
    start_ns BIGINT NOT NULL,
    step_s DOUBLE NOT NULL,
    samples FLOAT[] NOT NULL
);

-- Powers are changes in pu of the unit's base, but for before_pu.
CREATE TABLE responses (
    microgrid VARCHAR NOT NULL,
    event_id VARCHAR NOT NULL,
    der VARCHAR NOT NULL,
    delivered DOUBLE,
    expected DOUBLE,
    score DOUBLE,
    outcome VARCHAR NOT NULL,
    first_delivered DOUBLE,
    first_expected DOUBLE,
    before_pu DOUBLE,
    delivered_kw DOUBLE,
    -- nameplate or baseline
    reference VARCHAR,
    detail VARCHAR NOT NULL
);

CREATE TABLE playbacks (
    microgrid VARCHAR NOT NULL,
    event_id VARCHAR NOT NULL,
    der VARCHAR NOT NULL,
    method VARCHAR NOT NULL,
    passed BOOLEAN NOT NULL,
    rmse_pu DOUBLE,
    rmse_hz DOUBLE,
    diverged BOOLEAN NOT NULL
);

-- The latest prediction of each site's worst single loss. A lost island has a reason and no number.
CREATE TABLE shedding_checks (
    microgrid VARCHAR NOT NULL,
    der VARCHAR,
    time_ns BIGINT NOT NULL,
    step_mw DOUBLE,
    extreme_hz DOUBLE,
    extreme_low_hz DOUBLE,
    extreme_high_hz DOUBLE,
    load_shedding_hz DOUBLE,
    margin_hz DOUBLE,
    is_lost BOOLEAN NOT NULL,
    reason_code VARCHAR,
    reason VARCHAR NOT NULL
);

-- The settings that events were found and judged with, and the last run whose windows were scanned.
CREATE TABLE event_progress (
    microgrid VARCHAR NOT NULL,
    detection_hash VARCHAR NOT NULL,
    judging_hash VARCHAR NOT NULL,
    run_id INTEGER NOT NULL,
    -- Events in what was stored before an upgrade raise no alert.
    alerts_from_ns BIGINT
);
INSERT INTO event_progress
SELECT microgrid, '', '', 0, max(window_start_ns) FROM windows GROUP BY microgrid;
