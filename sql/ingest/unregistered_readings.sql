-- The readings in slots for which meters.csv has no row.
SELECT
    meter_id,
    file_rank,
    source_row,
    minute,
    round(any_value(kwh), 9) AS kwh,
    round(any_value(kvarh), 9) AS kvarh,
    channel
FROM usable SEMI JOIN stray_slots USING (meter_id, slot)
GROUP BY meter_id, file_rank, source_row, minute, channel
