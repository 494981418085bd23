"""What the assets of one Dagster run share: the open site, and one snapshot of its files."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import dagster as dg

from gridsettle.engine.runner import MonthRun
from gridsettle.errors import SettlementError
from gridsettle.operations.cluster import Cluster
from gridsettle.operations.planning import begin_study
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.stages.planning.run import StudyRun

RESOURCE = "site"
USAGE_TAG = "gridsettle/usage"


@dataclass
class Session:
    """`on_error` lets the command line show a refusal in its own words."""

    workspace: Workspace
    on_error: Callable[[BaseException], None]
    cluster: Cluster | None = None
    _runs: dict[Month, MonthRun] = field(default_factory=dict)

    def run_of(self, month: Month) -> MonthRun:
        if month not in self._runs:
            self._runs[month] = self.workspace.begin(month)
            if self.cluster:
                self._runs[month].executor = self.cluster
                self.cluster.read(self._runs[month].inputs.inbox)
        return self._runs[month]

    @cached_property
    def study(self) -> StudyRun:
        return begin_study(self.workspace)


@contextmanager
def refusals(context: dg.AssetExecutionContext) -> Iterator[Session]:
    session: Session = getattr(context.resources, RESOURCE)
    try:
        yield session
    except BaseException as error:
        session.on_error(error)
        if isinstance(error, SettlementError):
            raise dg.Failure(str(error), allow_retries=False) from None
        raise


@contextmanager
def month_run(context: dg.AssetExecutionContext) -> Iterator[tuple[Session, MonthRun]]:
    with refusals(context) as session:
        run = session.run_of(Month.parse(context.partition_key))
        run.inputs.wants_usage = context.run.tags.get(USAGE_TAG) == "true"
        yield session, run
