"""One published calculation of a month, opened for study."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from gridsettle.operations.status import charge_lines_of, unissued_lines
from gridsettle.operations.verify import issued_versions
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.stages.allocation.assessments import Assessment, assessments
from gridsettle.stages.results import Results
from gridsettle.warehouse.catalog import RunRecord, read_run

LOCATIONAL = pl.col("component").str.contains(r"^network_(\w+_)?(active|reactive|use)$")


@dataclass
class Calculation:
    """`version` is the issue that it agrees with, or None while it is a draft."""

    workspace: Workspace
    run: RunRecord
    version: int | None

    @classmethod
    def of(cls, workspace: Workspace, month: Month, version: int | None = None) -> "Calculation":
        """The latest calculation, or that of an issued version."""
        if version is not None:
            (issue,) = issued_versions(workspace, month, version)
            return cls(workspace, read_run(workspace.store, issue.run_id), version)
        run, issued = workspace.settled(month), len(workspace.catalog.issues_of(month))
        return cls(
            workspace, run, issued if issued and unissued_lines(workspace, run).is_empty() else None
        )

    @property
    def status(self) -> str:
        return f"issued as version {self.version}" if self.version else "draft"

    @cached_property
    def results(self) -> Results:
        return Results.of(self.workspace.store, self.run)

    @cached_property
    def lines(self) -> pl.DataFrame:
        return charge_lines_of(self.workspace.store, self.run)

    def scan(self, table: str) -> pl.LazyFrame:
        paths = [self.workspace.store.table_path(sha256) for sha256 in self.run.tables(table)]
        return pl.scan_parquet(paths, glob=False)

    def assessments(self) -> Iterator[Assessment]:
        def results_of(month: Month) -> Results:
            used = self.run.uses.get(str(month))
            store = self.workspace.store
            return Results.of(store, read_run(store, used)) if used else self.results

        return assessments(self.results, results_of)
