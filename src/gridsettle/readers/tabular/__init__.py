"""What all tables share: cells, headers, numbers and times."""
