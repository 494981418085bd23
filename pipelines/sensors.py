"""The sensors that keep drafts current, and settle a failed month once its files arrive."""

import json
import time
from collections.abc import Callable

import dagster as dg

from gridsettle.assets.declaration import Namespace
from gridsettle.digests import digest
from gridsettle.operations.status import statuses
from gridsettle.operations.workspace import open_workspace
from gridsettle.periods import Month
from gridsettle.pipelines.jobs import SETTLE_JOB
from gridsettle.site.folder import Site


def file_sensors(
    site: Site, names: Namespace, partitions: dg.PartitionsDefinition[str]
) -> list[dg.SensorDefinition]:
    """Return a sensor for the inbox, and one for all the site's other files."""

    def in_inbox(file: str) -> bool:
        return file.startswith("inbox/")

    def is_rule(file: str) -> bool:
        return not in_inbox(file)

    return [
        _sensor(site, names, partitions, "files_arrived", "the inbox", in_inbox),
        _sensor(site, names, partitions, "rules_changed", "a tariff or other site file", is_rule),
    ]


def _months_to_run(site: Site) -> list[Month]:
    """List the stale drafts and the failed months. An issued month waits for a person."""
    with open_workspace(site) as workspace:
        return [
            status.month
            for status in statuses(workspace)
            if status.failed or (status.state == "stale" and status.unissued)
        ]


def _sensor(
    site: Site,
    names: Namespace,
    partitions: dg.PartitionsDefinition[str],
    name: str,
    watched: str,
    watches: Callable[[str], bool],
) -> dg.SensorDefinition:
    """Return a sensor on the files that `watches` accepts. `watched` names them for people."""

    @dg.sensor(
        name=names.name(name),
        job_name=names.name(SETTLE_JOB),
        minimum_interval_seconds=site.settings().schedule.poll_seconds,
        default_status=dg.DefaultSensorStatus.RUNNING,
        description=f"Reruns stale drafts and failed months when {watched} changes, once no "
        "file is being written.",
    )
    def rerun_drafts(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        cursor = json.loads(context.cursor or "{}")
        files = site.signatures()
        whole = digest(files)
        own = digest({file: signature for file, signature in files.items() if watches(file)})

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
        # One month before the first tariff would fail the tick, and with it all the others.
        months = [
            month for month in _months_to_run(site) if partitions.has_partition_key(str(month))
        ]
        if not months:
            return wait("No draft is stale.")
        requests = [
            dg.RunRequest(f"{month} {cursor['since']}", partition_key=str(month))
            for month in months
        ]
        return dg.SensorResult(requests, cursor=json.dumps(cursor))

    return rerun_drafts
