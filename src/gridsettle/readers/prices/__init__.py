"""Energy prices, in every format."""
