SELECT meter_id, channel, minute, minutes, kwh::DOUBLE AS kwh, method, file_rank
FROM usable
WHERE kwh IS NOT NULL
ORDER BY meter_id, channel, minute
