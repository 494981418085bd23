"""What the grid stages give to later ones."""

import json
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from gridsettle.engine.stage import StageOutput, Stored
from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices
from gridsettle.grid.model.assembly import Switching, build_topology
from gridsettle.grid.model.balanced import Network
from gridsettle.grid.solve.time_series import GridSeries
from gridsettle.stages.metering.outputs import IntervalsOutput

BranchQuantity = Literal["p_from_mw", "q_from_mvar", "current_from_a", "loss_mw", "loading_percent"]


def bus_ids_of(networks: Sequence[Network]) -> list[str]:
    return sorted({bus.bus_id for network in networks for bus in network.buses})


def branch_ids_of(networks: Sequence[Network]) -> list[str]:
    return sorted({branch.branch_id for network in networks for branch in network.branches})


def _complex_matrix(stored: Stored, table: str, real: str, imaginary: str) -> Complexes:
    values = stored.matrix(table, real).astype(complex)
    values.imag = stored.matrix(table, imaginary)
    return values


class PowerFlowOutput(StageOutput):
    """Withdrawals are not stored a second time, so the solved grid needs `intervals` too."""

    stage_name = "power_flow"

    def __init__(
        self,
        stored: Stored,
        intervals: IntervalsOutput,
        networks: list[Network] | None = None,
        grid: GridSeries | None = None,
    ) -> None:
        super().__init__(stored)
        self._intervals = intervals
        self._fresh_networks = networks
        self._fresh_grid = grid

    @cached_property
    def networks(self) -> list[Network]:
        """The models that hold in the month, in order of time."""
        return self._fresh_networks or [
            Network.from_records(json.loads(text))
            for text in self._stored.table("networks")["records"]
        ]

    @cached_property
    def bus_ids(self) -> list[str]:
        return bus_ids_of(self.networks)

    @cached_property
    def branch_ids(self) -> list[str]:
        return branch_ids_of(self.networks)

    @cached_property
    def grid(self) -> GridSeries:
        if self._fresh_grid:
            return self._fresh_grid
        topologies = tuple(
            build_topology(
                self.networks[index], Switching(closed, taps), self.bus_ids, self.branch_ids
            )
            for index, closed, taps in self._stored.facts["states"]
        )
        return GridSeries(
            topologies,
            self.system["topology"].to_numpy() - 1,
            self._intervals.energy.withdrawal_mva(self.bus_ids),
            _complex_matrix(self._stored, "voltages", "real", "imaginary"),
            executor=self._stored.block_executor,
        )

    @cached_property
    def system(self) -> pl.DataFrame:
        """A row for each interval, with the power flow's columns of grid.system_intervals."""
        return self._stored.table("system")

    @property
    def network_index(self) -> Indices:
        """Which of `networks` holds in each interval."""
        return self.system["network"].to_numpy()

    @property
    def supply_mw(self) -> Floats:
        return self.system["supply_mw"].to_numpy()

    @property
    def loss_mw(self) -> Floats:
        return self.system["loss_mw"].to_numpy()

    @property
    def no_load_loss_mw(self) -> Floats:
        """NaN in an interval whose network has no solution without its load."""
        return self.system["no_load_loss_mw"].to_numpy()

    @cached_property
    def branch_exists(self) -> Flags:
        """Branches by intervals: true where the branch is in the model then in force."""
        in_model = [np.isin(self.branch_ids, branch_ids_of([model])) for model in self.networks]
        return np.column_stack(in_model)[:, self.network_index]

    def branch_matrix(self, quantity: BranchQuantity) -> Floats:
        """Read a column of grid.branch_intervals as branches by intervals."""
        return self._stored.matrix("grid.branch_intervals", quantity)

    @property
    def bus_count(self) -> int:
        return self._stored.facts["buses"]

    @property
    def supply_mwh(self) -> float:
        return self._stored.facts["supply_mwh"]

    @property
    def loss_mwh(self) -> float:
        return self._stored.facts["loss_mwh"]

    @property
    def peak_mw(self) -> float:
        return self._stored.facts["peak_mw"]

    @property
    def peak_at(self) -> str:
        """The start of the interval of highest import, as local text."""
        return self._stored.facts["peak_at"]


class EnergyBalanceOutput(StageOutput):
    stage_name = "energy_balance"

    @cached_property
    def balance(self) -> pl.DataFrame:
        """A row for each interval, with measured_supply_mw and unaccounted_mw."""
        return self._stored.table("balance")

    @property
    def unaccounted_mw(self) -> Floats:
        """NaN in an interval in which the supply is not measured."""
        return self.balance["unaccounted_mw"].to_numpy()


class SensitivitiesOutput(StageOutput):
    stage_name = "sensitivities"

    def __init__(self, stored: Stored, loss_factors: Complexes | None = None) -> None:
        super().__init__(stored)
        self._fresh_loss_factors = loss_factors

    @cached_property
    def loss_factors(self) -> Complexes:
        """Buses by intervals: MW lost per MW (real) and per Mvar (imaginary) withdrawn."""
        if self._fresh_loss_factors is not None:
            return self._fresh_loss_factors
        return _complex_matrix(self._stored, "grid.bus_intervals", "loss_factor_p", "loss_factor_q")

    @property
    def system_intervals(self) -> pl.DataFrame:
        return self._stored.table("grid.system_intervals")
