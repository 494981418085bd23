-- A few scattered corrections do not show their own length.
-- They take that of the meter's other readings at the time. A row that may open a day is a total,
-- and gets no length, if it holds over twice the most that the meter has around that time of day,
-- and from a quarter of a day's energy to a month and a half's.
CREATE TEMP TABLE borrowed AS
WITH
    unmeasured AS MATERIALIZED (SELECT * FROM delivered WHERE minutes IS NULL),
    others AS MATERIALIZED (
        SELECT meter_id, channel, minute, minutes, kwh
        FROM delivered
        WHERE minutes <= 60 AND meter_id IN (SELECT meter_id FROM unmeasured)
    ),
    known AS MATERIALIZED (SELECT meter_id, minute, min(minutes) AS minutes FROM others GROUP BY ALL),
    -- At midnight, locally or in UTC, or a day away from the next or the last row of its file.
    opening_a_day AS (
        SELECT DISTINCT meter_id, channel, minute
        FROM unmeasured
        WINDOW series AS (PARTITION BY meter_id, channel, file_rank ORDER BY minute)
        QUALIFY list_contains(getvariable('midnights'), minute)
            OR (minute + getvariable('origin_minute')) % 1440 = 0
            OR lead(minute) OVER series - minute BETWEEN 1380 AND 1500
            OR minute - lag(minute) OVER series BETWEEN 1380 AND 1500
    ),
    daily AS (
        SELECT
            meter_id,
            channel,
            m.minute,
            o.minute - m.minute BETWEEN 0 AND 1439 AS that_day,
            abs(o.minute - m.minute) % 1440 NOT BETWEEN 61 AND 1379 AS that_time_of_day,
            o.kwh,
            o.minutes
        FROM opening_a_day AS m JOIN others AS o USING (meter_id, channel)
        WHERE o.kwh IS NOT NULL
    ),
    usual AS (
        SELECT
            meter_id,
            channel,
            minute,
            1440 * sum(kwh) FILTER (that_day) / sum(minutes) FILTER (that_day) AS that_day_kwh,
            1440 * sum(kwh) / sum(minutes) AS mean_day_kwh,
            coalesce(max(abs(kwh)) FILTER (that_time_of_day), max(abs(kwh))) AS largest_kwh
        FROM daily
        GROUP BY ALL
    ),
    totals AS (
        SELECT meter_id, channel, minute, file_rank, source_row
        FROM unmeasured JOIN usual USING (meter_id, channel, minute)
        WHERE abs(kwh) > 2 * largest_kwh AND (
            abs(kwh / that_day_kwh) BETWEEN 0.25 AND 45
            OR abs(kwh / mean_day_kwh) BETWEEN 0.25 AND 45
        )
    )
SELECT u.* REPLACE (
    CASE WHEN totals.meter_id IS NULL THEN coalesce(before.minutes, after.minutes) END AS minutes
)
FROM unmeasured AS u
ASOF LEFT JOIN known AS before ON u.meter_id = before.meter_id AND u.minute >= before.minute
ASOF LEFT JOIN known AS after ON u.meter_id = after.meter_id AND u.minute <= after.minute
LEFT JOIN (SELECT DISTINCT * FROM totals) AS totals
    ON (u.meter_id, u.channel, u.minute, u.file_rank, u.source_row)
    = (totals.meter_id, totals.channel, totals.minute, totals.file_rank, totals.source_row)
