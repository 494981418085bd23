"""Take a bill apart, compare tariffs, and export."""
