-- Schema 6: stored measurements, their checksums and their clocks.

-- The settings behind each reading_hash.
CREATE TABLE mappings (reading_hash VARCHAR NOT NULL, settings JSON NOT NULL);
-- Each microgrid's part of the fleet file as its files were last read with it.
CREATE TABLE adopted_microgrids AS
SELECT entry ->> 'name' AS microgrid, entry::VARCHAR AS declared
FROM (SELECT unnest(fleet -> '$.microgrids[*]') AS entry FROM fleet);

-- The times that each reading's file gave. `spans` now follows from these, and holds what is in
-- use: at corrected times, and without what is set aside, withdrawn or given by a later file.
DELETE FROM spans WHERE reading_id IN (SELECT reading_id FROM readings WHERE state = 'replaced');
CREATE TABLE stamped_spans AS FROM spans;
-- For the spans that are not used as they were read: what is added to their stamps, and their
-- routes, each as [stored DER, DER, channel, gain, offset].
CREATE TABLE span_edits (
    reading_id INTEGER NOT NULL, first_ns BIGINT NOT NULL, shift_ns BIGINT NOT NULL,
    routes JSON NOT NULL);
-- Stamped spans with a wrong clock. shift_ns would correct it, if the data tell.
CREATE TABLE set_aside (
    reading_id INTEGER NOT NULL, first_ns BIGINT NOT NULL, last_ns BIGINT NOT NULL,
    cause VARCHAR NOT NULL, shift_ns BIGINT);
-- Where a mapped channel has no frames, since the files had left before it was mapped.
CREATE TABLE unread_channels (
    microgrid VARCHAR NOT NULL, der VARCHAR NOT NULL, channel VARCHAR NOT NULL,
    first_ns BIGINT NOT NULL, last_ns BIGINT NOT NULL);
-- The readings that no file of the archive stands for any more, and the run that found so.
CREATE TABLE departures AS
SELECT reading_id, (SELECT max(run_id) + 1 FROM runs) AS run_id FROM readings
WHERE state != 'replaced' AND reading_id NOT IN (
    SELECT reading_id FROM files WHERE status != 'gone' AND reading_id IS NOT NULL);
-- A user's shift, keep or withdraw of a stamped span. With a url, it outlasts the content.
CREATE TABLE file_decisions (
    microgrid VARCHAR NOT NULL, url VARCHAR, content_hash VARCHAR NOT NULL,
    first_ns BIGINT NOT NULL, last_ns BIGINT NOT NULL, action VARCHAR NOT NULL,
    shift_ns BIGINT NOT NULL, note VARCHAR NOT NULL, decided_at TIMESTAMP NOT NULL);

-- Each file of `measurements/`: its SHA-256, its size and times when that was last checked, and
-- `missing`, `unreadable` or `altered` if it is damaged.
CREATE TABLE measurement_checksums (
    file VARCHAR NOT NULL, sha256 VARCHAR, stat VARCHAR, fault VARCHAR);

-- mapping, clock or damage.
ALTER TABLE archive_problems ADD COLUMN kind VARCHAR DEFAULT 'mapping';

CREATE VIEW last_frames AS
WITH ends AS (
    SELECT microgrid, channels, routes, max(last_ns) AS last_ns
    FROM readings JOIN spans USING (reading_id) LEFT JOIN span_edits USING (reading_id, first_ns)
    WHERE state != 'replaced' GROUP BY ALL)
SELECT microgrid, der, max(last_ns) AS last_ns
FROM ends, unnest(coalesce(routes ->> '$[*][1]', json_keys(channels))) AS ders(der) GROUP BY ALL;

-- Power in secondary values was stored without its ratio. COMTRADE records count as touched, so
-- that the next run looks at their configuration. Files that were refused are tried again.
UPDATE readings SET reading_key = '' WHERE format = 'comtrade';
UPDATE files SET modified_ns = 0
WHERE status = 'rejected'
    OR reading_id IN (SELECT reading_id FROM readings WHERE format = 'comtrade');
