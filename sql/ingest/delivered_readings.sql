-- Every delivered reading, timed in minutes from the start of the period.
-- file_rank orders the files by name.
CREATE TEMP VIEW delivered AS
SELECT
    * EXCLUDE (interval_start),
    (epoch_us(interval_start) // 60000000 - getvariable('origin_minute'))::INTEGER AS minute
FROM readings
