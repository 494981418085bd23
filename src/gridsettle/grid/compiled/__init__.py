"""The same mathematics, compiled for speed."""
