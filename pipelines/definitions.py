"""What `dagster dev` loads: the site named by GRIDSETTLE_SITE, or else ./demo-site."""

import os
from datetime import date
from pathlib import Path

import dagster as dg

from gridsettle.periods import Month
from gridsettle.pipelines.automation import automation
from gridsettle.pipelines.build import build_definitions, monthly
from gridsettle.site.folder import SETTINGS, Site


def site_definitions(path: Path) -> dg.Definitions:
    """Without a site the graph still shows, and a run says what is missing."""
    today = Month.of(date.today())
    if not (path / SETTINGS).exists():
        return build_definitions(path, monthly(today, today, "UTC"))
    site = Site.at(path)
    first = min(site.first_month() or today, today.plus(-1))
    months = monthly(first, today, site.settings().timezone)
    return dg.Definitions.merge(build_definitions(path, months), automation(site))


defs = site_definitions(Path(os.environ.get("GRIDSETTLE_SITE", "demo-site")).resolve())
