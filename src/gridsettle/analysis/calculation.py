"""One published calculation of a month, opened to be read."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

from gridsettle.billing.money import Money
from gridsettle.operations.status import unissued_lines
from gridsettle.operations.verify import issued_versions
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.stages.allocation.assessments import Assessment
from gridsettle.stages.allocation.peak_window import assessments_of
from gridsettle.stages.settled_month import SettledMonth
from gridsettle.warehouse.catalog import RunRecord, read_run


@dataclass
class Calculation:
    """A recorded run. `version` is the issue that it agrees with, or None while it is a draft."""

    workspace: Workspace
    run: RunRecord
    version: int | None

    @classmethod
    def of(cls, workspace: Workspace, month: Month, version: int | None = None) -> "Calculation":
        """Open the latest calculation, or that of an issued version."""
        if version is not None:
            (issue,) = issued_versions(workspace, month, version)
            return cls(workspace, read_run(workspace.store, issue.run_id), version)
        run = workspace.settled(month)
        last_version = len(workspace.catalog.issues_of(month))
        is_issued = last_version > 0 and unissued_lines(workspace, run).is_empty()
        return cls(workspace, run, last_version if is_issued else None)

    @property
    def status(self) -> str:
        """Whether it is a draft or issued, as text for people."""
        return f"issued as version {self.version}" if self.version else "draft"

    @property
    def money(self) -> Money:
        """What the run's cents are."""
        return Money(self.run.decimals)

    @cached_property
    def settled(self) -> SettledMonth:
        """The outputs of the run's stages."""
        return SettledMonth(self.workspace.store, self.run)

    @property
    def lines(self) -> pl.DataFrame:
        """The run's charge lines."""
        return self.settled.charges.lines

    def scan_lines(self) -> pl.LazyFrame:
        """Open the run's charge lines, to be filtered or summed before they are read."""
        return self.settled.charges.scan_lines()

    def assessments(self) -> list[Assessment]:
        """Return what each network method was given, in this month or in those of its peaks."""
        return assessments_of(self.settled)
