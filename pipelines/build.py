"""The Dagster definitions of a site. The command line and the UI both run these."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from datetime import date, datetime
from pathlib import Path

import dagster as dg

from gridsettle.assets.planning import PLANNING_ASSETS
from gridsettle.assets.publication import publication_assets
from gridsettle.assets.session import RESOURCE, Session
from gridsettle.assets.stages import stage_asset
from gridsettle.engine.deliveries import Progress
from gridsettle.operations.cluster import Cluster, connected
from gridsettle.operations.workspace import open_workspace, silent
from gridsettle.periods import Month
from gridsettle.site.folder import Site
from gridsettle.stages.graph import GROUPS

JOB = "settle_month"
job = dg.define_asset_job(
    JOB,
    dg.AssetSelection.groups(*GROUPS, "publication"),
    description="Settle one month and publish it.",
)
plan_job = dg.define_asset_job(
    "plan", PLANNING_ASSETS, description="Search expansion plans and publish long-term prices."
)


def monthly(first: Month, last: Month, timezone: str) -> dg.TimeWindowPartitionsDefinition:
    """From `first` through the current month, or through `last` if that is later."""
    ahead = len(Month.of(date.today()).through(last))
    return dg.MonthlyPartitionsDefinition(
        start_date=datetime(first.year, first.number, 1),
        timezone=timezone,
        fmt="%Y-%m",
        end_offset=max(ahead, 1),
    )


def build_definitions(
    site: Path,
    months: dg.TimeWindowPartitionsDefinition,
    progress: Progress = silent,
    on_error: Callable[[BaseException], None] = lambda error: None,
    cluster: Cluster | None = None,
) -> dg.Definitions:
    warnings.filterwarnings("ignore", category=dg.PreviewWarning)  # partitioned asset checks

    @dg.resource(description=f"The site in {site}.")
    def session() -> Iterator[Session]:
        with ExitStack() as stack:
            try:
                workspace = stack.enter_context(open_workspace(Site.at(site), progress))
                address = workspace.site.settings().dask.scheduler
                own = cluster or stack.enter_context(connected(address))
            except Exception as error:
                on_error(error)
                raise
            yield Session(workspace, on_error, own)

    return dg.Definitions(
        assets=[
            *(
                stage_asset(stage, group, months)
                for group, stages in GROUPS.items()
                for stage in stages
            ),
            *publication_assets(months),
            *PLANNING_ASSETS,
        ],
        jobs=[job, plan_job],
        resources={RESOURCE: session, "io_manager": dg.mem_io_manager},
        # A process for each asset would cost ten times the work itself.
        executor=dg.in_process_executor,
    )
