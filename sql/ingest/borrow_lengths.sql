-- A few scattered corrections do not show their own length.
-- They take that of the meter's other readings at the time.
CREATE TEMP TABLE borrowed AS
WITH
    unmeasured AS MATERIALIZED (SELECT * FROM delivered WHERE minutes IS NULL),
    known AS MATERIALIZED (
        SELECT meter_id, minute, min(minutes) AS minutes
        FROM delivered
        WHERE minutes <= 60 AND meter_id IN (SELECT meter_id FROM unmeasured)
        GROUP BY ALL
    )
SELECT u.* REPLACE (coalesce(before.minutes, after.minutes) AS minutes)
FROM unmeasured AS u
ASOF LEFT JOIN known AS before ON u.meter_id = before.meter_id AND u.minute >= before.minute
ASOF LEFT JOIN known AS after ON u.meter_id = after.meter_id AND u.minute <= after.minute
