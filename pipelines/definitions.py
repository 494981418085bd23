"""What `dagster dev` loads: the site named by GRIDSETTLE_SITE, or else ./demo-site."""

import os
from datetime import date
from pathlib import Path

import dagster as dg

from gridsettle.periods import Month
from gridsettle.pipelines.build import build_definitions, monthly
from gridsettle.site.folder import SETTINGS, Site


def _load() -> dg.Definitions:
    """Without a site the graph still shows, and a run says what is missing."""
    path, today = (
        Path(os.environ.get("GRIDSETTLE_SITE", "demo-site")).resolve(),
        Month.of(date.today()),
    )
    if not (path / SETTINGS).exists():
        return build_definitions(path, monthly(today, today, "UTC"))
    site = Site.at(path)
    return build_definitions(
        path, monthly(min(site.first_month() or today, today), today, site.settings().timezone)
    )


defs = _load()
