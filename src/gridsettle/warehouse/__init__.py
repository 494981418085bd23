"""The immutable store and the published database."""
