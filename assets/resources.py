"""The site as a Dagster resource, and what the assets of one run share through it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

import dagster as dg
from pydantic import Field

from gridsettle.assets.metadata import check_results, result_metadata
from gridsettle.engine.deliveries import Progress
from gridsettle.engine.runner import MonthRun
from gridsettle.engine.stage import Stage, StageOutput
from gridsettle.engine.tracking import UNTRACKED, Tracker
from gridsettle.errors import SettlementError
from gridsettle.operations.attempts import note_attempt
from gridsettle.operations.cluster import Cluster, connected
from gridsettle.operations.planning import begin_study
from gridsettle.operations.workspace import open_workspace, silent
from gridsettle.periods import Month
from gridsettle.site.folder import Site
from gridsettle.stages.planning.run import StudyRun

if TYPE_CHECKING:
    from gridsettle.analysis.factors import Factors

USAGE_TAG = "gridsettle/usage"


class OpenSite:
    """A site, opened for one run. Its assets all see the same snapshot of the files.

    `errors` keeps what each failed asset raised, by name, and `factors` any table that the run
    made. Both are for the command line to show.
    """

    def __init__(
        self,
        site: Site,
        *,
        scheduler: str | None = None,
        cluster: Cluster | None = None,
        wants_usage: bool = False,
        progress: Progress = silent,
        tracker: Tracker = UNTRACKED,
    ) -> None:
        self.errors: dict[str, BaseException] = {}
        self.factors: Factors | None = None
        self._scheduler = scheduler
        self._cluster = cluster
        self._wants_usage = wants_usage
        self._progress = progress
        self._log: Progress = silent
        self._runs: dict[Month, MonthRun] = {}
        self._resources = ExitStack()
        self.workspace = self._resources.enter_context(open_workspace(site, self._report, tracker))

    def __enter__(self) -> "OpenSite":
        return self

    def __exit__(self, *exception: object) -> None:
        for run in self._runs.values():
            run.release()
        self._resources.close()

    @cached_property
    def study(self) -> StudyRun:
        """The planning study of this run."""
        return begin_study(self.workspace)

    def month_run(self, context: dg.AssetExecutionContext) -> MonthRun:
        """Return the run of the partition's month, beginning it on the first call."""
        month = Month.parse(context.partition_key)
        if month not in self._runs:
            self.workspace.require_writable()
            self.workspace.require_open(month)
            note_attempt(self.workspace, month)
            run = self.workspace.begin(month)
            run.inputs.wants_usage = self._wants_usage or context.run.tags.get(USAGE_TAG) == "true"
            if cluster := self._connected_cluster():
                cluster.join(run)
            self._runs[month] = run
        return self._runs[month]

    def materialize(
        self, context: dg.AssetExecutionContext, stage: Stage[StageOutput]
    ) -> dg.MaterializeResult[None]:
        """Compute a stage for the partition's month, or reuse it, and report its checks."""
        run = self.month_run(context)
        result = run.result(stage.name)
        try:
            run.passed(stage.name)
        except SettlementError as refusal:  # Dagster stops the run itself, on the blocking check
            self._keep(context, refusal)
        return dg.MaterializeResult(
            metadata=result_metadata(result),
            data_version=dg.DataVersion(result.fingerprint),
            check_results=check_results(result),
        )

    @contextmanager
    def working_on(self, context: dg.AssetExecutionContext) -> Iterator[None]:
        """Send progress to an asset's log, and turn a refusal into a failure without retries."""
        self._log = context.log.info
        try:
            yield
        except BaseException as error:
            self._keep(context, error)
            if isinstance(error, SettlementError):
                raise dg.Failure(str(error), allow_retries=False) from None
            raise
        finally:
            self._log = silent

    def _connected_cluster(self) -> Cluster | None:
        if not self._cluster:
            address = self._scheduler or self.workspace.site.settings().dask.scheduler
            self._cluster = self._resources.enter_context(connected(address))
        return self._cluster

    def _report(self, text: str) -> None:
        self._progress(text)
        self._log(text)

    def _keep(self, context: dg.AssetExecutionContext, error: BaseException) -> None:
        """Keep an asset's error, and note a refusal so that the month is tried again."""
        self.errors[context.asset_key.path[-1]] = error
        if context.has_partition_key and isinstance(error, SettlementError):
            note_attempt(self.workspace, Month.parse(context.partition_key), error)


class SiteResource(dg.ConfigurableResource[OpenSite]):
    """A gridsettle site: the folder of its input files, its store and its database."""

    path: str = Field(description="The site's folder.")
    scheduler: str | None = Field(
        default=None, description="The address of a Dask scheduler, in place of site.toml's."
    )
    usage: bool = Field(
        default=False, description="Compute the usage tables, however large the grid."
    )

    @contextmanager
    def yield_for_execution(self, context: dg.InitResourceContext) -> Iterator[OpenSite]:
        """Open the site for the length of a run."""
        site = Site.at(self.path)
        with OpenSite(site, scheduler=self.scheduler, wants_usage=self.usage) as opened:
            yield opened
