-- Where two readings may cover the same minute. A net channel overlaps every other.
CREATE TEMP TABLE contested AS
SELECT meter_id, slot FROM channel_sums WHERE overlapping
UNION
SELECT meter_id, slot
FROM channel_sums
SEMI JOIN (SELECT meter_id, slot FROM channel_sums WHERE channel <> 'net') USING (meter_id, slot)
WHERE channel = 'net'
