-- Slots with readings for which meters.csv has no row at the time.
CREATE TEMP TABLE stray_slots AS
SELECT DISTINCT meter_id, slot
FROM channel_sums
LEFT JOIN (SELECT meter_id, list(first) AS firsts, list(stop) AS stops FROM users GROUP BY ALL)
    USING (meter_id)
WHERE CASE
    WHEN slot >= firsts[1] AND slot < stops[1] THEN false
    ELSE coalesce(NOT list_bool_or([slot >= f AND slot < stops[i] FOR f, i IN firsts]), true)
END
