"""The interface of a place, such as a cluster, that computes stages for a run."""

from typing import Protocol

from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.periods import Month
from gridsettle.warehouse.catalog import StageResult


class StageExecutor(Protocol):
    """Computes stages elsewhere, into the same store."""

    def finished(self, month: Month) -> list[StageResult]:
        """Wait for the stages that were started ahead of this run, and return their results."""

    def compute(self, inputs: MonthInputs, stage_name: str) -> StageResult | None:
        """Compute a stage, or return None if it is not worth sending."""
