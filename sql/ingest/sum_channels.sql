-- Whole billionths add up exactly, so neither row order nor threads can move them.
CREATE OR REPLACE TEMP TABLE channel_sums AS
SELECT
    meter_id,
    channel,
    slot,
    sum((kwh * 1e9)::BIGINT)::BIGINT AS nano_kwh,
    sum((kvarh * 1e9)::BIGINT)::BIGINT AS nano_kvarh,
    sum(CASE WHEN kwh IS NULL THEN 0 ELSE minutes END)::INTEGER AS active_minutes,
    sum(CASE WHEN kvarh IS NULL THEN 0 ELSE minutes END)::INTEGER AS reactive_minutes,
    bit_count(bit_or(CASE WHEN kwh IS NULL THEN 0 ELSE mask END)) < active_minutes
        OR bit_count(bit_or(CASE WHEN kvarh IS NULL THEN 0 ELSE mask END)) < reactive_minutes
        AS overlapping,
    max(CASE WHEN kwh IS NOT NULL THEN method END) AS method,
    max(CASE WHEN kwh IS NOT NULL THEN file_rank END) AS file_rank
FROM usable
GROUP BY meter_id, channel, slot
