"""Dagster definitions, resources, schedules and sensors."""
