"""What a network method was given, kept so that its result can be taken apart by branch."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from gridsettle.allocation.inputs import NetworkMethod, Options, SolvedPeriod
from gridsettle.allocation.registry import NETWORK_METHODS
from gridsettle.billing.costs import cost_matrix
from gridsettle.grid.arrays import Floats, Indices
from gridsettle.periods import Month
from gridsettle.stages.results import Results

STAGE_NAME = "network_allocation"


@dataclass(frozen=True)
class Assessment:
    """One pool under one tariff version. `results` is of an earlier month if that holds the peak.

    `steps` is each branch's cost as billed, after any surplus offset.
    """

    tariff_id: str
    pool: str
    method_name: str
    options: Options
    month: Month
    results: Results
    intervals: slice
    steps: pl.DataFrame

    @property
    def method(self) -> NetworkMethod:
        return NETWORK_METHODS[self.method_name]

    @property
    def study(self) -> SolvedPeriod:
        return self.results.study.select(self.intervals)

    @property
    def cost(self) -> Floats:
        return cost_matrix(self.steps, self.results.branch_ids, self.intervals)

    def facts(self) -> dict[str, Any]:
        return {
            "tariff_id": self.tariff_id,
            "pool": self.pool,
            "method": self.method_name,
            "options": vars(self.options),
            "month": str(self.month),
            "intervals": [self.intervals.start, self.intervals.stop],
        }

    def branch_shares(self, connections: Indices) -> pl.DataFrame:
        """branch_id, meter_id, account_id, share and amount, for every share other than zero."""
        if not self.method.by_branch:
            return pl.DataFrame()
        cost, branch_ids = self.cost, pl.Series(self.results.branch_ids)
        totals = cost.sum(axis=1)
        # A branch that costs nothing still has its shares.
        listed = branch_ids.is_in(self.steps["element_id"].implode()).to_numpy()
        profile = np.divide(
            cost,
            totals[:, None],
            out=np.ones_like(cost) * listed[:, None] / cost.shape[1],
            where=totals[:, None] > 0,
        )
        shares = sparse.coo_array(
            self.method.by_branch(self.study, profile, self.options, connections)
        )
        branch, connection = shares.coords
        return (
            self.results.connections.select("meter_id", "account_id")[connections[connection]]
            .with_columns(
                branch_id=branch_ids.gather(branch),
                share=shares.data,
                amount=shares.data * totals[branch],
            )
            .group_by("branch_id", "meter_id", "account_id")
            .sum()
            .filter(pl.col("share") != 0)
            .with_columns(tariff_id=pl.lit(self.tariff_id), pool=pl.lit(self.pool))
            .sort("branch_id", "meter_id", "account_id")
        )


def assessments(own: Results, results_of: Callable[[Month], Results]) -> Iterator[Assessment]:
    steps = own.table(STAGE_NAME, "assessed_costs")
    for facts in own.fact(STAGE_NAME, "assessments"):
        month = Month.parse(facts["month"])
        yield Assessment(
            facts["tariff_id"],
            facts["pool"],
            facts["method"],
            Options(**facts["options"]),
            month,
            results_of(month),
            slice(*facts["intervals"]),
            steps.filter(tariff_id=facts["tariff_id"], pool=facts["pool"]),
        )
