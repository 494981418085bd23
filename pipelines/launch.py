"""Run the Dagster jobs in this process."""

from collections.abc import Callable, Iterator, Sequence
from datetime import date
from typing import TYPE_CHECKING, Any

import dagster as dg

from gridsettle.assets import publication, rates
from gridsettle.assets.declaration import Namespace
from gridsettle.assets.resources import USAGE_TAG, OpenSite
from gridsettle.errors import SettlementError
from gridsettle.operations.cluster import connected
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.pipelines.instance import (
    open_instance,
    prefix_from_environment,
    recording_instance,
    team_home,
)
from gridsettle.pipelines.jobs import FACTORS_JOB, PLAN_JOB, SETTLE_JOB, assets_and_jobs, monthly
from gridsettle.pipelines.quick_history import kept_open
from gridsettle.site.folder import Site
from gridsettle.stages.graph import STAGES

if TYPE_CHECKING:
    from gridsettle.analysis.factors import Factors

QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}
NOT_FOR_BILLS = {name for name, stage in STAGES.items() if not stage.needed_for_bills}


def prepare(site: Site) -> None:
    """Create the site's Dagster instance, if this is its first run and it needs one."""
    if not site.dagster_home.exists() and not team_home():
        open_instance(site).dispose()


def _stop(month: Month, refusal: SettlementError) -> None:
    raise refusal


def settle(
    workspace: Workspace,
    months: Sequence[Month],
    wanted: Callable[[Month], bool] = lambda month: True,
    usage: bool = False,
    scheduler: str | None = None,
    on_refusal: Callable[[Month, SettlementError], None] = _stop,
) -> Iterator[Month]:
    """Make one Dagster run for each month, and yield the month once it is published.

    A refusal stops the months after it, unless `on_refusal` returns. The failure of a stage that
    bills do not need counts only if `usage` asked for it; otherwise the run's record tells of it.
    """
    workspace.require_writable()
    site = workspace.site
    settings = site.settings()
    names = Namespace(prefix_from_environment())
    tracker = workspace.tracker
    tracker.expect(len(months))
    partitions = monthly(min(months), max(months), settings.timezone)
    with (
        connected(scheduler or settings.dask.scheduler) as cluster,
        recording_instance(site) as instance,
    ):
        if cluster:
            cluster.start(workspace.inbox(), months)
        job = assets_and_jobs(site.root, names, partitions).resolve_job_def(names.name(SETTLE_JOB))
        for month in months:
            if not wanted(month):
                tracker.month_ended()
                continue
            with (
                OpenSite(
                    site, cluster=cluster, progress=workspace.progress, tracker=tracker
                ) as opened,
                kept_open(site.dagster_home),
            ):
                result = job.execute_in_process(
                    QUIET,
                    instance,
                    str(month),
                    raise_on_error=False,
                    tags={USAGE_TAG: "true"} if usage else None,
                    resources={names.resource_key: opened},
                )
            try:
                _require_success(result, opened, set() if usage else NOT_FOR_BILLS)
            except SettlementError as refusal:
                on_refusal(month, refusal)
                tracker.month_ended()
            else:
                yield month


def plan(workspace: Workspace) -> None:
    """Run the planning study, and publish its prices."""
    _run_unpartitioned(workspace, PLAN_JOB, {})


def factors(workspace: Workspace, config: dict[str, Any]) -> "Factors":
    """Publish a table of loss factors and rates. `config` has the fields of `FactorsConfig`."""
    key = Namespace(prefix_from_environment()).key(rates.factors_and_rates)
    ops = {key.to_python_identifier(): {"config": config}}
    opened = _run_unpartitioned(workspace, FACTORS_JOB, {"ops": ops})
    assert opened.factors
    return opened.factors


def _run_unpartitioned(workspace: Workspace, job: str, run_config: dict[str, Any]) -> OpenSite:
    """Run a job that is of no one month, and return the site that it had open."""
    workspace.require_writable()
    site = workspace.site
    names = Namespace(prefix_from_environment())
    today = Month.of(date.today())
    definitions = assets_and_jobs(site.root, names, monthly(today, today, "UTC"))
    with (
        recording_instance(site) as instance,
        OpenSite(site, progress=workspace.progress) as opened,
    ):
        result = definitions.resolve_job_def(names.name(job)).execute_in_process(
            QUIET | run_config,
            instance,
            raise_on_error=False,
            resources={names.resource_key: opened},
        )
    _require_success(result, opened, set())
    return opened


def _require_success(
    result: dg.ExecuteInProcessResult, opened: OpenSite, may_fail: set[str]
) -> None:
    """Raise what stopped a run. The assets named in `may_fail` do not count."""
    for name, error in opened.errors.items():
        if not isinstance(error, Exception):
            raise KeyboardInterrupt()
        if name not in may_fail:
            raise error
    materialized = {event.asset_key for event in result.get_asset_materialization_events()}
    published = any(key and key.path[-1] == publication.settlement.name for key in materialized)
    if not result.success and not published:
        failures = [
            str(event.event_specific_data) for event in result.all_events if event.is_failure
        ]
        raise RuntimeError("\n".join(failures)) if failures else KeyboardInterrupt()
