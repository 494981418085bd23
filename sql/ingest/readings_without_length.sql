-- The readings that have no length, and found none to borrow.
SELECT meter_id, file_rank, source_row, minute FROM borrowed WHERE minutes IS NULL
