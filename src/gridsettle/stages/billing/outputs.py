"""What the billing stages give to later ones."""

from functools import cached_property
from pathlib import Path

import polars as pl

from gridsettle.engine.stage import StageOutput


class ChargesOutput(StageOutput):
    """The month's charge lines."""

    stage_name = "charges"

    @cached_property
    def lines(self) -> pl.DataFrame:
        """The rows of billing.charges, without a run id."""
        return self._stored.table("billing.charges")

    def scan_lines(self) -> pl.LazyFrame:
        """Return a scan of the lines. They are in order of account, so one's are found quickly."""
        return pl.scan_parquet(self.paths, glob=False, hive_partitioning=False)

    @property
    def paths(self) -> list[Path]:
        """The stored Parquet files of the lines."""
        return self._stored.paths("billing.charges")


class ReconciliationOutput(StageOutput):
    """The proof that the lines recover each pot."""

    stage_name = "reconciliation"

    @property
    def balances(self) -> pl.DataFrame:
        """A row for each pot, with what it required and what was collected."""
        return self._stored.table("billing.reconciliation")
