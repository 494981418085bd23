"""What the grid stages give to later ones."""

import json
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from gridsettle.engine.stage import StageOutput, Stored
from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices
from gridsettle.grid.model.balanced import Network
from gridsettle.grid.model.rows import AnyNetwork, GridRows
from gridsettle.grid.model.switching import State, StateTable
from gridsettle.grid.model.unbalanced import UnbalancedNetwork
from gridsettle.grid.model.unbalanced_records import from_bytes, to_bytes
from gridsettle.grid.solve.bus_voltages import BusVoltages
from gridsettle.grid.solve.power_flow import no_positions
from gridsettle.grid.solve.time_series import GridSeries
from gridsettle.metering.connections import active
from gridsettle.stages.grid.meter_points import MeterPoints, points_of
from gridsettle.stages.grid.regulating_meters import RegulatingMeters
from gridsettle.stages.grid.solving import MonthSolution
from gridsettle.stages.metering.outputs import IntervalsOutput

LOSS_FACTORS = ("loss_factor_p", "loss_factor_q")
BranchQuantity = Literal["p_from_mw", "q_from_mvar", "current_from_a", "loss_mw", "loading_percent"]


def network_rows(networks: Sequence[AnyNetwork]) -> pl.DataFrame:
    """Return the table in which a run keeps its models."""
    balanced = [network for network in networks if isinstance(network, Network)]
    if balanced:
        return pl.DataFrame({"records": [json.dumps(model.to_records()) for model in balanced]})
    unbalanced = (network for network in networks if isinstance(network, UnbalancedNetwork))
    return pl.DataFrame({"unbalanced": [to_bytes(model) for model in unbalanced]})


def state_facts(states: Sequence[State]) -> list[tuple[object, ...]]:
    """Return the form in which a run keeps its switching states."""
    return [
        (state.network, dict(state.closed), dict(state.taps), *state.stiff_buses)
        for state in states
    ]


def _complex_matrix(stored: Stored, table: str, real: str, imaginary: str) -> Complexes:
    """Read two columns as elements by intervals, with one stored part in memory at a time."""
    values = np.empty(stored.row_count(table), complex)
    first = 0
    for part in stored.parts(table, [real, imaginary]):
        own = values[first : first + part.height]
        own.real = part[real].fill_null(0).to_numpy()
        own.imag = part[imaginary].fill_null(0).to_numpy()
        first += part.height
    return values.reshape(-1, stored.period.count)


class PowerFlowOutput(StageOutput):
    """Withdrawals are not stored a second time, so the solved grid needs `intervals` too."""

    stage_name = "power_flow"

    def __init__(
        self,
        stored: Stored,
        intervals: IntervalsOutput,
        solution: MonthSolution | None = None,
    ) -> None:
        super().__init__(stored)
        self._intervals = intervals
        self._fresh = solution

    @cached_property
    def networks(self) -> list[AnyNetwork]:
        """The models that hold in the month, in order of time."""
        if self._fresh:
            return self._fresh.networks
        stored = self._stored.table("networks")
        if "unbalanced" in stored.columns:
            return [from_bytes(content) for content in stored["unbalanced"]]
        return [Network.from_records(json.loads(text)) for text in stored["records"]]

    @cached_property
    def rows(self) -> GridRows:
        """What the rows of the grid's matrices stand for."""
        if self._fresh:
            return self._fresh.meters.rows
        points = points_of(self._intervals.connections, self.networks)
        return GridRows.of(self.networks, points, self._stored.facts.get("devices", ()))

    @cached_property
    def meters(self) -> MeterPoints:
        """Where each connection meets the grid."""
        if self._fresh:
            return self._fresh.meters
        points = points_of(self._intervals.connections, self.networks)
        return MeterPoints(self._intervals.energy, points, self.rows)

    @property
    def bus_ids(self) -> list[str]:
        return self.rows.bus_ids

    @property
    def branch_ids(self) -> list[str]:
        return self.rows.branch_ids

    @cached_property
    def grid(self) -> GridSeries:
        """The solved grid. A stored one is rebuilt from its models, states and voltages."""
        if self._fresh:
            return self._fresh.grid
        table = StateTable(self.networks, self.rows)
        topologies = tuple(
            table.topology(State(index, tuple(closed.items()), tuple(taps.items()), tuple(stiff)))
            for index, closed, taps, *stiff in self._stored.facts["states"]
        )
        positions = no_positions(self.period.count)
        if self.rows.device_ids:
            positions = self._stored.matrix("grid.device_intervals", "position")
        topology_index = self.system["topology"].to_numpy() - 1
        return GridSeries(
            topologies,
            topology_index,
            RegulatingMeters.of(self.meters, topologies).withdrawal_mva(topology_index),
            _complex_matrix(self._stored, "voltages", "real", "imaginary"),
            positions,
            executor=self._stored.block_executor,
        )

    @cached_property
    def overruled_kvarh(self) -> tuple[Indices, Flags]:
        """Regulating generators' connections, and by intervals where their kvarh has no price."""
        return RegulatingMeters.of(self.meters, self.grid.topologies).overruled(self.grid)

    @cached_property
    def bus_voltages(self) -> BusVoltages:
        return BusVoltages(self.grid, self.rows)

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
        in_model = [
            np.isin(self.branch_ids, [branch.branch_id for branch in model.branches])
            for model in self.networks
        ]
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
    """Measured supply beside computed supply."""

    stage_name = "energy_balance"

    @cached_property
    def balance(self) -> pl.DataFrame:
        """A row for each interval, with measured_supply_mw and unaccounted_mw."""
        return self._stored.table("balance")

    @property
    def unaccounted_mw(self) -> Floats:
        """NaN in an interval in which the supply is not measured."""
        return self.balance["unaccounted_mw"].to_numpy()

    @property
    def by_long_period(self) -> Flags:
        """The intervals whose `unaccounted_mw` is a share of a longer period's."""
        shared = (
            self.balance["measured_supply_mw"].is_null()
            & self.balance["unaccounted_mw"].is_not_null()
        )
        return shared.to_numpy()

    @property
    def measured_mwh(self) -> float | None:
        """The supply in the intervals in which it is measured; None if there are none."""
        return self._stored.facts.get("measured_mwh")

    @property
    def unaccounted_mwh(self) -> float | None:
        return self._stored.facts["unaccounted_mwh"]

    @property
    def measured_intervals(self) -> int:
        return self.balance["unaccounted_mw"].count()


class SensitivitiesOutput(StageOutput):
    """Loss factors, and the system's totals in each interval."""

    stage_name = "sensitivities"

    def __init__(
        self, stored: Stored, power_flow: PowerFlowOutput, loss_factors: Complexes | None = None
    ) -> None:
        super().__init__(stored)
        self._power_flow = power_flow
        self._fresh_loss_factors = loss_factors

    @cached_property
    def loss_factors(self) -> Complexes:
        """Points by intervals: MW lost per MW (real) and per Mvar (imaginary) withdrawn.

        A point on some phases of a bus counts only while it has a meter.
        """
        if self._fresh_loss_factors is not None:
            return self._fresh_loss_factors
        at_buses = _complex_matrix(self._stored, "grid.bus_intervals", *LOSS_FACTORS)
        if self._power_flow.rows.is_balanced:
            return at_buses
        meters = self._power_flow.meters
        factors = np.zeros((len(meters.rows.points), self.period.count), complex)
        factors[: len(at_buses)] = at_buses
        connection, interval = np.nonzero(active(meters.energy.connections, self.period.count))
        first = 0
        for part in self._stored.parts("grid.meter_intervals", LOSS_FACTORS):
            own = slice(first, first + part.height)
            known = part[LOSS_FACTORS[0]].is_not_null().to_numpy()
            values = part.drop_nulls().to_numpy(order="c").view(complex)[:, 0]
            point = meters.point_of_connection[connection[own][known]]
            factors[point, interval[own][known]] = values
            first += part.height
        return factors

    @property
    def system_intervals(self) -> pl.DataFrame:
        return self._stored.table("grid.system_intervals")
