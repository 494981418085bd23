"""One pandera model per table: types, units, keys and meaning."""
