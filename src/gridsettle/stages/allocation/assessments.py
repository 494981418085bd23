"""What a network method was given, kept so that its result can be taken apart by branch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from gridsettle.allocation.inputs import SolvedPeriod
from gridsettle.allocation.method import NetworkMethod, Options
from gridsettle.allocation.registry import network_method
from gridsettle.billing.costs import cost_matrix
from gridsettle.grid.arrays import Floats, Indices, Sparse
from gridsettle.periods import Month
from gridsettle.stages.grid.solved_month import SolvedMonth


@dataclass(frozen=True)
class Assessment:
    """What a method is given for one pool under one tariff version.

    `holder` is an earlier month if that holds the peak. `steps` is each branch's cost as billed,
    after any surplus offset.
    """

    tariff_id: str
    pool: str
    method_name: str
    edition: int
    options: Options
    holder: SolvedMonth
    intervals: slice
    steps: pl.DataFrame

    @property
    def method(self) -> NetworkMethod[Any]:
        """The method that `method_name` names in the tariff's edition."""
        return network_method(self.method_name, self.edition)

    @property
    def arrays(self) -> SolvedPeriod:
        """The solved intervals that are assessed."""
        return self.holder.arrays.select(self.intervals)

    @property
    def cost(self) -> Floats:
        """The cost to share, as branches by the assessed intervals."""
        return cost_matrix(self.steps, self.holder.power_flow.branch_ids, self.intervals)

    @classmethod
    def from_facts(
        cls,
        facts: dict[str, Any],
        steps: pl.DataFrame,
        solved_month: Callable[[Month], SolvedMonth],
    ) -> "Assessment":
        """Rebuild an assessment from its `facts`. `steps` may hold those of others too."""
        edition = facts.get("edition", 1)
        options_class = network_method(facts["method"], edition).options
        # Format 1 stored every method's options, also those that this one does not have.
        options = {
            key: value
            for key, value in facts["options"].items()
            if key in options_class.model_fields
        }
        return cls(
            facts["tariff_id"],
            facts["pool"],
            facts["method"],
            edition,
            options_class.model_validate(options),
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
            "edition": self.edition,
            "options": self.options.model_dump(mode="json"),
            "month": str(self.holder.month),
            "intervals": [self.intervals.start, self.intervals.stop],
        }

    def solves_for(self, connections: int) -> int:
        """Count the node voltages that taking some connections apart by branch would solve for.

        It is zero for a method that does them all at once, and on a balanced network.
        """
        rows = self.holder.power_flow.rows
        intervals = self.intervals.stop - self.intervals.start
        return connections * len(rows.bus_terminals) * intervals if self.method.together else 0

    def branch_shares(self, connections: Indices) -> pl.DataFrame:
        """Return branch_id, meter_id, account_id, share and amount, for every share but zero."""
        if not self.method.by_branch:
            return pl.DataFrame()
        shares = self.method.by_branch(self.arrays, self._unit_cost(), self.options, connections)
        owners = self.holder.connections.select("meter_id", "account_id")[connections]
        return self._rows(sparse.coo_array(shares), owners)

    def joint_branch_shares(self, connections: Indices) -> pl.DataFrame:
        """Return the same for some connections between them, with a null meter and account."""
        assert self.method.together
        shares = self.method.together(self.arrays, self._unit_cost(), self.options, connections)
        nobody = self.holder.connections.select("meter_id", "account_id").clear(1)
        return self._rows(sparse.coo_array(shares[:, None]), nobody)

    def _unit_cost(self) -> Floats:
        """Scale each branch's cost to a total of 1, also where it costs nothing."""
        cost = self.cost
        totals = cost.sum(axis=1, keepdims=True)
        branch_ids = pl.Series(self.holder.power_flow.branch_ids)
        listed = branch_ids.is_in(self.steps["element_id"].implode()).to_numpy()
        evenly = np.ones_like(cost) * listed[:, None] / cost.shape[1]
        return np.divide(cost, totals, out=evenly, where=totals > 0)

    def _rows(self, shares: Sparse, owners: pl.DataFrame) -> pl.DataFrame:
        """Return `shares`, which is branches by the rows of `owners`, as rows with amounts."""
        branch, owner = shares.coords
        return (
            owners[owner]
            .with_columns(
                branch_id=pl.Series(self.holder.power_flow.branch_ids).gather(branch),
                share=shares.data,
                amount=shares.data * self.cost.sum(axis=1)[branch],
            )
            .group_by("branch_id", "meter_id", "account_id")
            .sum()
            .filter(pl.col("share") != 0)
            .with_columns(tariff_id=pl.lit(self.tariff_id), pool=pl.lit(self.pool))
            .sort("branch_id", "meter_id", "account_id")
        )
