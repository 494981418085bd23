"""A site's Dagster definitions: its jobs, schedule and sensors, and ways to launch them."""

from gridsettle.assets.resources import SiteResource
from gridsettle.pipelines.alerts import Alerts
from gridsettle.pipelines.build import site_definitions

__all__ = ["Alerts", "SiteResource", "site_definitions"]
