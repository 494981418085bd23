"""Run the Dagster jobs in this process."""

from collections.abc import Callable, Iterator, Sequence
from datetime import date

import dagster as dg

from gridsettle.assets.session import USAGE_TAG
from gridsettle.operations.cluster import connected
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.pipelines.build import JOB, build_definitions, monthly, plan_job
from gridsettle.pipelines.instance import open_instance
from gridsettle.site.folder import Site

QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def prepare(site: Site) -> None:
    """Create the site's Dagster instance, if this is its first run."""
    if not site.dagster_home.exists():
        open_instance(site).dispose()


def settle(
    workspace: Workspace,
    months: Sequence[Month],
    wanted: Callable[[Month], bool] = lambda month: True,
    usage: bool = False,
    scheduler: str | None = None,
) -> Iterator[Month]:
    """One Dagster run for each month, which is yielded once published. A failure stops all."""
    site, settings = workspace.site, workspace.site.settings()
    errors: list[BaseException] = []
    partitions = monthly(min(months), max(months), settings.timezone)
    with (
        connected(scheduler or settings.dask.scheduler) as cluster,
        open_instance(site) as instance,
    ):
        if cluster:
            cluster.start(workspace.inbox(), months)
        job = build_definitions(
            site.root, partitions, workspace.progress, errors.append, cluster
        ).resolve_job_def(JOB)
        for month in filter(wanted, months):
            result = job.execute_in_process(
                QUIET,
                instance,
                str(month),
                raise_on_error=False,
                tags={USAGE_TAG: "true"} if usage else None,
            )
            _require_success(result, errors)
            yield month


def plan(workspace: Workspace) -> None:
    errors: list[BaseException] = []
    today, site = Month.of(date.today()), workspace.site
    definitions = build_definitions(
        site.root, monthly(today, today, "UTC"), workspace.progress, errors.append
    )
    with open_instance(site) as instance:
        job = definitions.resolve_job_def(plan_job.name)
        _require_success(job.execute_in_process(QUIET, instance, raise_on_error=False), errors)


def _require_success(result: dg.ExecuteInProcessResult, errors: list[BaseException]) -> None:
    if errors:
        raise errors[0] if isinstance(errors[0], Exception) else KeyboardInterrupt()
    if not result.success:
        failures = [
            str(event.event_specific_data) for event in result.all_events if event.is_failure
        ]
        raise RuntimeError("\n".join(failures)) if failures else KeyboardInterrupt()
