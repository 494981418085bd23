"""The interface of a place, such as a cluster, that computes stages for a run."""

from typing import Protocol

from gridsettle.periods import Month
from gridsettle.warehouse.catalog import StageResult


class StageExecutor(Protocol):
    """Computes stages elsewhere, into the same store."""

    def finished(self, month: Month) -> list[StageResult]:
        """Wait for the stages that were started ahead of this run, and return their results."""
