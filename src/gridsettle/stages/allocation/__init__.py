"""Each meter's unrounded share of each cost."""
