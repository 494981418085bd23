"""A site's assets and its jobs. The command line and the UI both run these."""

import warnings
from datetime import date, datetime
from pathlib import Path

import dagster as dg

from gridsettle.assets import allocation, billing, grid, metering, planning, publication, rates
from gridsettle.assets.declaration import Namespace
from gridsettle.assets.resources import SiteResource
from gridsettle.periods import Month
from gridsettle.site.study import STUDY

SETTLE_JOB = "settle_month"
PLAN_JOB = "plan"
FACTORS_JOB = "factors"
MONTHLY_ASSETS = (
    *metering.ASSETS,
    *grid.ASSETS,
    *allocation.ASSETS,
    *billing.ASSETS,
    *publication.ASSETS,
)


def monthly(first: Month, last: Month, timezone: str) -> dg.TimeWindowPartitionsDefinition:
    """Partition from `first` through the current month, or through `last` if that is later."""
    ahead = len(Month.of(date.today()).through(last))
    return dg.MonthlyPartitionsDefinition(
        start_date=datetime(first.year, first.number, 1),
        timezone=timezone,
        fmt="%Y-%m",
        end_offset=max(ahead, 1),
    )


def assets_and_jobs(
    root: Path, names: Namespace, months: dg.TimeWindowPartitionsDefinition
) -> dg.Definitions:
    """Define no executor and no IO manager, so that the result merges with any others."""
    warnings.filterwarnings("ignore", category=dg.PreviewWarning)  # partitioned asset checks
    unused = () if (root / STUDY).exists() else planning.ASSETS
    monthly_assets = [asset.define(names, months, unused) for asset in MONTHLY_ASSETS]
    planning_assets = [asset.define(names, None) for asset in planning.ASSETS]
    rate_assets = [asset.define(names, None) for asset in rates.ASSETS]
    jobs = [
        # A process for each asset would cost ten times the work itself.
        dg.define_asset_job(
            names.name(name), assets, description=description, executor_def=dg.in_process_executor
        )
        for name, assets, description in (
            (SETTLE_JOB, monthly_assets, "Settle one month and publish it."),
            (PLAN_JOB, planning_assets, "Search expansion plans and publish long-term prices."),
            (FACTORS_JOB, rate_assets, "Publish loss factors and rates from settled months."),
        )
    ]
    return dg.Definitions(
        assets=[*monthly_assets, *planning_assets, *rate_assets],
        jobs=jobs,
        resources={names.resource_key: SiteResource(path=str(root))},
    )
