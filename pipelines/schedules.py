"""The schedule that settles each month once it is over."""

import dagster as dg

from gridsettle.assets.declaration import Namespace
from gridsettle.errors import SettlementError
from gridsettle.operations.workspace import open_workspace
from gridsettle.periods import Month
from gridsettle.pipelines.jobs import SETTLE_JOB
from gridsettle.site.folder import Site


def monthly_schedule(site: Site, names: Namespace) -> dg.ScheduleDefinition:
    """Return the schedule that settles the previous month, when site.toml says."""
    settings = site.settings()
    when = settings.schedule

    @dg.schedule(
        name=names.name("monthly_settlement"),
        job_name=names.name(SETTLE_JOB),
        cron_schedule=when.cron or f"0 {when.hour} {when.day} * *",
        execution_timezone=settings.timezone,
        default_status=dg.DefaultScheduleStatus.RUNNING,
        description="Settles the previous month. Issuing it is left to a person.",
    )
    def monthly_settlement(context: dg.ScheduleEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        today = context.scheduled_execution_time.astimezone(settings.zone).date()
        month = str(Month.of(today).plus(-1))
        if _is_closed(site, month):
            return dg.SkipReason(f"{month} is closed.")
        return dg.RunRequest(partition_key=month)

    return monthly_settlement


def _is_closed(site: Site, month: str) -> bool:
    try:
        with open_workspace(site) as workspace:
            return month in workspace.catalog.closed
    except SettlementError:  # the run meets it again, and its failure is alerted
        return False
