-- A reading that crosses the edge of a settlement interval is divided there, in proportion.
CREATE TEMP TABLE split AS
WITH
    irregular AS (
        SELECT * FROM delivered WHERE (minute % $step + $step) % $step + minutes > $step
        UNION ALL BY NAME
        SELECT * FROM borrowed WHERE minutes IS NOT NULL
    ),
    by_slot AS (
        SELECT
            *,
            unnest(range(
                greatest(minute, 0) // $step,
                least((minute + minutes - 1 + $step) // $step, $slots)
            )) AS slot
        FROM irregular
    ),
    cut AS (
        SELECT
            *,
            greatest(minute, slot * $step) AS first_minute,
            least(minute + minutes, (slot + 1) * $step) - first_minute AS part
        FROM by_slot
    )
SELECT * EXCLUDE (slot, first_minute, part) REPLACE (
    first_minute::INTEGER AS minute,
    part::INTEGER AS minutes,
    kwh * (part / minutes) AS kwh,
    kvarh * (part / minutes) AS kvarh,
    CASE WHEN part < minutes THEN greatest(method, $spread) ELSE method END::TINYINT AS method
)
FROM cut
