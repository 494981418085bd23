SELECT meter_id, file_rank, source_row, minute FROM borrowed WHERE minutes IS NULL
