-- Quarantined rows whose reading a file with a later name gives. The row's channel is not
-- known, so the caller also makes sure that the slot is complete.
SELECT q.position
FROM quarantined AS q
SEMI JOIN usable AS u
    ON u.meter_id = q.meter_id
    AND u.slot = q.slot
    AND u.file_rank > q.file_rank
    AND u.minute <= q.minute
    AND q.minute < u.minute + u.minutes
