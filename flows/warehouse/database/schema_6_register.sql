-- Schema 6: the register of sites and units.

-- As the last fleet file that had them declared them. `former_names`, `tags` and `nameplate` hold
-- JSON. `state` is in_service, retired, or removed if the fleet file no longer has it.
CREATE TABLE sites (
    microgrid VARCHAR NOT NULL,
    state VARCHAR NOT NULL,
    nominal_frequency_hz DOUBLE NOT NULL,
    load_shedding_hz DOUBLE,
    retired_at TIMESTAMP,
    former_names VARCHAR NOT NULL,
    tags VARCHAR NOT NULL
);

-- A row for each declared period of each DER. The first has no beginning, and the last no end.
CREATE TABLE units (
    microgrid VARCHAR NOT NULL,
    der VARCHAR NOT NULL,
    valid_from TIMESTAMP,
    valid_until TIMESTAMP,
    state VARCHAR NOT NULL,
    kind VARCHAR NOT NULL,
    base_power_mva DOUBLE,
    base_voltage_kv DOUBLE,
    measured_at VARCHAR NOT NULL,
    nameplate VARCHAR NOT NULL,
    note VARCHAR,
    retired_at TIMESTAMP,
    former_names VARCHAR NOT NULL,
    tags VARCHAR NOT NULL
);

-- A site's outage has a row for each of its DERs.
CREATE TABLE outages (
    microgrid VARCHAR NOT NULL,
    der VARCHAR NOT NULL,
    start TIMESTAMP NOT NULL,
    "end" TIMESTAMP,
    note VARCHAR
);

-- What each DER's channels were multiplied by in the windows fitted from this run on, as a list of
-- [start_ns, {channel: factor}].
CREATE TABLE unit_scales (
    microgrid VARCHAR NOT NULL,
    der VARCHAR NOT NULL,
    run_id INTEGER NOT NULL,
    scales VARCHAR NOT NULL
);

-- Baselines that were pooled again because earlier data arrived late. Rows are only ever added.
CREATE TABLE baseline_revisions (
    microgrid VARCHAR NOT NULL,
    der VARCHAR NOT NULL,
    parameter VARCHAR NOT NULL,
    before DOUBLE NOT NULL,
    after DOUBLE NOT NULL,
    revised_at TIMESTAMP NOT NULL
);

ALTER TABLE drift_alerts ADD COLUMN before_percent DOUBLE;
ALTER TABLE drift_alerts ADD COLUMN after_percent DOUBLE;
-- A value of `pcsindy_core.drift.alerts.ClosedReason`.
ALTER TABLE drift_alerts ADD COLUMN closed_reason VARCHAR;
