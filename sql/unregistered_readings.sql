-- Readings for which meters.csv has no row at the time.
SELECT
    meter_id,
    file_rank,
    source_row,
    minute,
    any_value(kwh)::DOUBLE AS kwh,
    any_value(kvarh)::DOUBLE AS kvarh,
    channel
FROM usable
SEMI JOIN (
    SELECT c.meter_id, c.slot
    FROM channel_sums AS c
    ANTI JOIN users AS u ON c.meter_id = u.meter_id AND c.slot >= u.first AND c.slot < u.stop
) USING (meter_id, slot)
GROUP BY meter_id, file_rank, source_row, minute, channel
