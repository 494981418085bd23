-- The usable readings of kWh, from which gaps are estimated.
SELECT meter_id, channel, minute, minutes, round(kwh, 9) AS kwh, method, file_rank
FROM usable
WHERE kwh IS NOT NULL
ORDER BY meter_id, channel, minute
