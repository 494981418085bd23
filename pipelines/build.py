"""Everything that Dagster needs to know of one site."""

from datetime import date
from pathlib import Path

import dagster as dg

from gridsettle.assets.declaration import Namespace
from gridsettle.periods import Month
from gridsettle.pipelines.alerts import Alerts, failure_sensor
from gridsettle.pipelines.jobs import assets_and_jobs, monthly
from gridsettle.pipelines.schedules import monthly_schedule
from gridsettle.pipelines.sensors import file_sensors
from gridsettle.site.folder import SETTINGS, Site


def site_definitions(
    path: str | Path, prefix: str | None = None, *, alerts: Alerts | None = None
) -> dg.Definitions:
    """Return a site's assets, jobs, schedule, sensors and resource, to merge with your own.

    `prefix` goes before every asset key and name, so that several sites can stand side by side.
    `alerts` says whom to tell of a failed run, and by default comes from the environment.
    If there is no site at `path` the graph still shows, and a run says what is missing.
    """
    root = Path(path).expanduser().resolve()
    names = Namespace(prefix)
    today = Month.of(date.today())
    if not (root / SETTINGS).exists():
        return assets_and_jobs(root, names, monthly(today, today, "UTC"))
    site = Site.at(root)
    first = min(site.first_month() or today, today.plus(-1))
    months = monthly(first, today, site.settings().timezone)
    automation = dg.Definitions(
        schedules=[monthly_schedule(site, names)],
        sensors=[
            *file_sensors(site, names, months),
            failure_sensor(site, names, alerts or Alerts.from_environment()),
        ],
    )
    return dg.Definitions.merge(assets_and_jobs(root, names, months), automation)
