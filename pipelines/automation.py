"""The monthly schedule, and the sensors that keep drafts current."""

import json
import time
from collections.abc import Callable

import dagster as dg

from gridsettle.digests import digest
from gridsettle.operations.status import statuses
from gridsettle.operations.workspace import open_workspace
from gridsettle.periods import Month
from gridsettle.pipelines.build import job
from gridsettle.site.folder import Site


def automation(site: Site) -> dg.Definitions:
    return dg.Definitions(
        schedules=[_schedule(site)],
        sensors=[
            _sensor(site, "files_arrived", "the inbox", lambda name: name.startswith("inbox/")),
            _sensor(
                site,
                "rules_changed",
                "a tariff or other site file",
                lambda name: not name.startswith("inbox/"),
            ),
        ],
    )


def _schedule(site: Site) -> dg.ScheduleDefinition:
    settings = site.settings()

    @dg.schedule(
        job=job,
        cron_schedule=settings.schedule.cron
        or f"0 {settings.schedule.hour} {settings.schedule.day} * *",
        execution_timezone=settings.timezone,
        default_status=dg.DefaultScheduleStatus.RUNNING,
        description="Settles the previous month. Issuing it is left to a person.",
    )
    def monthly_settlement(context: dg.ScheduleEvaluationContext) -> dg.RunRequest:
        today = context.scheduled_execution_time.astimezone(settings.zone).date()
        return dg.RunRequest(partition_key=str(Month.of(today).plus(-1)))

    return monthly_settlement


def _sensor(
    site: Site, name: str, watched: str, watches: Callable[[str], bool]
) -> dg.SensorDefinition:
    @dg.sensor(
        name=name,
        job=job,
        minimum_interval_seconds=site.settings().schedule.poll_seconds,
        default_status=dg.DefaultSensorStatus.RUNNING,
        description=f"Reruns stale drafts when {watched} changes, once no file is being written.",
    )
    def rerun_drafts(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        cursor = json.loads(context.cursor or "{}")
        files = site.signatures()
        whole, own = (
            digest(files),
            digest({key: value for key, value in files.items() if watches(key)}),
        )

        def wait(reason: str) -> dg.SensorResult:
            return dg.SensorResult(skip_reason=reason, cursor=json.dumps(cursor))

        # A copy may keep its source's time, so only watching a file shows that it is complete.
        if cursor.get("seen") != whole:
            cursor |= {"seen": whole, "since": time.time()}
            return wait("Files are changing.")
        if time.time() - cursor["since"] < site.settings().schedule.quiet_seconds:
            return wait("Waiting for files to stay as they are.")
        if cursor.get("handled") == own:
            return wait(f"No change in {watched}.")
        cursor["handled"] = own
        with open_workspace(site) as workspace:
            months = [
                one.month for one in statuses(workspace) if one.state == "stale" and one.unissued
            ]
        if not months:
            return wait("No draft is stale.")
        requests = [
            dg.RunRequest(f"{month} {cursor['since']}", partition_key=str(month))
            for month in months
        ]
        return dg.SensorResult(requests, cursor=json.dumps(cursor))

    return rerun_drafts
