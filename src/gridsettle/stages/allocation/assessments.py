"""What a network method was given, kept so that its result can be taken apart by branch."""

from collections.abc import Callable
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
from gridsettle.stages.grid.solved_month import SolvedMonth


@dataclass(frozen=True)
class Assessment:
    """One pool under one tariff version. `holder` is an earlier month if that holds the peak.

    `steps` is each branch's cost as billed, after any surplus offset.
    """

    tariff_id: str
    pool: str
    method_name: str
    options: Options
    holder: SolvedMonth
    intervals: slice
    steps: pl.DataFrame

    @property
    def method(self) -> NetworkMethod:
        return NETWORK_METHODS[self.method_name]

    @property
    def arrays(self) -> SolvedPeriod:
        return self.holder.arrays.select(self.intervals)

    @property
    def cost(self) -> Floats:
        return cost_matrix(self.steps, self.holder.power_flow.branch_ids, self.intervals)

    @classmethod
    def from_facts(
        cls,
        facts: dict[str, Any],
        steps: pl.DataFrame,
        solved_month: Callable[[Month], SolvedMonth],
    ) -> "Assessment":
        """Rebuild an assessment from its `facts`. `steps` may hold those of others too."""
        return cls(
            facts["tariff_id"],
            facts["pool"],
            facts["method"],
            Options(**facts["options"]),
            solved_month(Month.parse(facts["month"])),
            slice(*facts["intervals"]),
            steps.filter(tariff_id=facts["tariff_id"], pool=facts["pool"]),
        )

    def facts(self) -> dict[str, Any]:
        """Return all but the steps, as plain values to store."""
        return {
            "tariff_id": self.tariff_id,
            "pool": self.pool,
            "method": self.method_name,
            "options": vars(self.options),
            "month": str(self.holder.month),
            "intervals": [self.intervals.start, self.intervals.stop],
        }

    def branch_shares(self, connections: Indices) -> pl.DataFrame:
        """branch_id, meter_id, account_id, share and amount, for every share other than zero."""
        if not self.method.by_branch:
            return pl.DataFrame()
        cost, branch_ids = self.cost, pl.Series(self.holder.power_flow.branch_ids)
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
            self.method.by_branch(self.arrays, profile, self.options, connections)
        )
        branch, connection = shares.coords
        return (
            self.holder.connections.select("meter_id", "account_id")[connections[connection]]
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
