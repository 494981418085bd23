"""From delivered files to a value for every interval."""
