"""Meter readings, in every format."""
