"""Network models, in every format."""
