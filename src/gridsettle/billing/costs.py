"""What each branch costs in each interval."""

import numpy as np
import polars as pl

from gridsettle.errors import SettlementError, some
from gridsettle.grid.arrays import Flags, Floats
from gridsettle.periods import Period


def check_costs(costs: pl.DataFrame, name: str) -> None:
    repeated = costs.filter(pl.struct("branch_id", "valid_from").is_duplicated())
    if repeated.height:
        branch_id = repeated["branch_id"][0]
        rows = repeated.filter(branch_id=branch_id)["source_row"]
        raise SettlementError(
            f"Branch {branch_id} has more than one cost from the same date.",
            "Keep one, or give each its own valid_from.",
            f"{name}, rows {some(rows)}",
        )


def costs_in(costs: pl.DataFrame, period: Period) -> pl.DataFrame:
    """The rows that hold at some time in the period, each with its `first` interval."""
    first = [0 if start is None else period.index(start) for start in costs["valid_from"]]
    return (
        costs.with_columns(first=pl.Series(first, dtype=pl.Int32))
        .filter(pl.col("first") < period.count)
        .sort("branch_id", "valid_from")
        .unique(["branch_id", "first"], keep="last", maintain_order=True)
        .select("branch_id", "first", "annual_cost")
    )


def branch_costs(
    costs: pl.DataFrame, branch_ids: list[str], exists: Flags, period: Period
) -> Floats:
    """Branches by intervals. A branch costs money while it is in the model, in service or not."""
    row_of = {branch_id: row for row, branch_id in enumerate(branch_ids)}
    annual = np.full(exists.shape, np.nan)
    for branch_id, first, annual_cost in costs.iter_rows():
        if branch_id in row_of:
            annual[row_of[branch_id], first:] = annual_cost
    annual[~exists] = 0
    if (lacking := np.flatnonzero(np.isnan(annual).any(axis=1))).size:
        raise SettlementError(
            f"There is no cost for branch {some(branch_ids[row] for row in lacking)} at "
            f"{period.label(int(np.isnan(annual[lacking[0]]).argmax()))}.",
            "Add a row for each. Write 0 for a branch that costs nothing.",
            "costs.csv",
        )
    return annual / period.intervals_in_year
