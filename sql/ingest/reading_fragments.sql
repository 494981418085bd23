-- Readings that each lie within one settlement interval, its slot.
-- A bit of the mask stands for each minute of the slot that the reading covers.
CREATE TEMP VIEW fragments AS
SELECT
    *,
    minute // getvariable('step') AS slot,
    ((1::BIGINT << minutes) - 1) << (minute % getvariable('step')) AS mask
FROM (
    SELECT *
    FROM delivered
    WHERE minute >= 0
        AND minute < getvariable('step') * getvariable('slots')
        AND minute % getvariable('step') + minutes <= getvariable('step')
    UNION ALL BY NAME
    SELECT * FROM split
)
