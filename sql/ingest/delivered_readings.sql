-- Every delivered reading, timed in minutes from the start of the period.
-- file_rank orders the files by name.
CREATE TEMP VIEW delivered AS
SELECT *
FROM (
    SELECT
        * EXCLUDE (interval_start),
        (epoch_us(interval_start) // 60000000 - getvariable('origin_minute'))::INTEGER AS minute
    FROM (
        SELECT *, getvariable('ranks')[file_index::INTEGER + 1]::INTEGER AS file_rank
        FROM read_parquet(getvariable('paths'), hive_partitioning = false)
        UNION ALL BY NAME
        SELECT * FROM register_energy
    )
)
WHERE meter_id >= getvariable('first_meter') AND meter_id < getvariable('stop_meter')
    AND (getvariable('all_meters') OR meter_id IN (SELECT meter_id FROM wanted_meters))
