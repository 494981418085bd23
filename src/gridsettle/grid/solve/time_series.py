"""The grid over a run of intervals, through every change of topology.

Each result comes from the compiled kernel where that applies and settles, and from the plain
scipy code for the intervals that are left.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices
from gridsettle.grid.model.topology import DEAD, Topology
from gridsettle.grid.solve import power_flow, sensitivities
from gridsettle.grid.solve.power_flow import OperatingPoints

# Bounds the size of temporaries, which then stay in the processor's cache.
BLOCK_VALUES = 250_000


@dataclass(frozen=True, eq=False)
class SystemFlows:
    supply_mw: Floats
    supply_mvar: Floats
    loss_mw: Floats
    no_load_loss_mw: Floats


@dataclass(frozen=True, eq=False)
class BranchFlows:
    from_mw: Floats
    from_mvar: Floats
    loss_mw: Floats
    from_current_a: Floats
    use: Floats


@dataclass(frozen=True, eq=False)
class GridSeries:
    """Bus withdrawals and solved voltages. A de-energised bus has zero voltage.

    `executor` runs a function on blocks of the intervals elsewhere, and joins its arrays.
    """

    topologies: tuple[Topology, ...]
    topology_index: Indices
    withdrawal_mva: Complexes
    voltage_pu: Complexes
    use_kernel: bool = True
    executor: "BlockExecutor | None" = None

    def select(self, intervals: slice | Indices) -> "GridSeries":
        return replace(
            self,
            topology_index=self.topology_index[intervals],
            withdrawal_mva=self.withdrawal_mva[:, intervals],
            voltage_pu=self.voltage_pu[:, intervals],
        )

    def blocks(
        self, values: int = BLOCK_VALUES, wanted: Flags | bool = True
    ) -> Iterator[tuple[Indices, OperatingPoints]]:
        for columns, topology in self._columns(values, wanted):
            withdrawal = topology.sum_at_nodes(self.withdrawal_mva[:, columns])
            voltage = self.voltage_pu[np.ix_(topology.bus_of_node, columns)]
            yield columns, OperatingPoints(topology, withdrawal, voltage)

    def _columns(
        self, values: int | None, wanted: Flags | bool
    ) -> Iterator[tuple[Indices, Topology]]:
        for index, topology in enumerate(self.topologies):
            columns = np.flatnonzero((self.topology_index == index) & wanted)
            width = max(values // topology.node_of_bus.size if values else columns.size, 1)
            for start in range(0, columns.size, width):
                yield columns[start : start + width], topology

    def _left_by_kernel(self, name: str, output: Any, *inputs: Any) -> Flags:
        done = np.zeros(self.topology_index.size, bool)
        if self.use_kernel:
            from gridsettle.grid.compiled import runner

            # Another memory layout would be compiled all over again.
            inputs = tuple(np.require(one, requirements=["C", "W"]) for one in inputs)
            for columns, topology in self._columns(None, True):
                runner.run(name, topology, columns, inputs, output, done)
        return ~done

    def system_flows(self) -> SystemFlows:
        flows = np.empty((4, self.topology_index.size))
        left = self._left_by_kernel("system_flows", flows[:3], self.withdrawal_mva, self.voltage_pu)
        for columns, points in self.blocks(wanted=left):
            flows[:3, columns] = points.supply_mva.real, points.supply_mva.imag, points.loss_mw
        for columns, topology in self._columns(None, True):
            held = self.voltage_pu[np.ix_(topology.bus_of_node[topology.free :], columns)]
            flows[3, columns] = _no_load_loss_mw(topology, held)
        return SystemFlows(*flows)

    def branch_flows(self) -> BranchFlows:
        branches = self.topologies[0].node_of_end.size // 2
        flows = np.empty((5, branches, self.topology_index.size))
        for columns, points in self.blocks(
            wanted=self._left_by_kernel("branch_flows", flows, self.voltage_pu)
        ):
            sent, received = np.split(points.end_power_mva, 2)
            current_a = (
                np.abs(points.end_current_pu[:branches])
                * points.topology.end_base_a[:branches, None]
            )
            flows[:, :, columns] = (
                sent.real,
                sent.imag,
                (sent + received).real,
                current_a,
                np.maximum(*np.split(points.end_use, 2)),
            )
        return BranchFlows(*flows)

    def loss_factors(self) -> Complexes:
        if self.executor:
            return self.executor(_loss_factors, self)[0]
        factors = np.empty(self.voltage_pu.shape, complex)
        left = self._left_by_kernel("loss_factors", factors, self.withdrawal_mva, self.voltage_pu)
        for columns, points in self.blocks(wanted=left):
            factors[:, columns] = points.topology.copy_to_buses(sensitivities.loss_factors(points))
        return factors

    def amp_mile_rates(self, branch_cost: Floats) -> Complexes:
        if self.executor:
            return self.executor(_amp_mile_rates, self, branch_cost)[0]
        rates = np.empty(self.voltage_pu.shape, complex)
        left = self._left_by_kernel(
            "amp_mile_rates", rates, self.withdrawal_mva, self.voltage_pu, branch_cost
        )
        for columns, points in self.blocks(wanted=left):
            at_nodes = sensitivities.amp_mile_rates(points, branch_cost[:, columns])
            rates[:, columns] = points.topology.copy_to_buses(at_nodes)
        return rates

    def solve(self, held: Complexes) -> Flags:
        """Fills in the voltages from those of the supply nodes, and says which converged."""
        if self.executor:
            self.voltage_pu[:], converged = self.executor(_voltages, self, held)
            return converged
        left = self._left_by_kernel("power_flow", self.voltage_pu, self.withdrawal_mva, held)
        converged = ~left
        for columns, topology in self._columns(BLOCK_VALUES, left):
            withdrawal = topology.sum_at_nodes(self.withdrawal_mva[:, columns])
            points = power_flow.solve(topology, withdrawal, held[: len(topology.supplies), columns])
            self.voltage_pu[:, columns] = topology.copy_to_buses(points.voltage_pu)
            converged[columns] = points.converged
        return converged


BlockExecutor = Callable[..., list[Any]]


def _loss_factors(grid: GridSeries) -> list[Any]:
    return [grid.loss_factors()]


def _amp_mile_rates(grid: GridSeries, branch_cost: Floats) -> list[Any]:
    return [grid.amp_mile_rates(branch_cost)]


def _voltages(grid: GridSeries, held: Complexes) -> list[Any]:
    converged = grid.solve(held)
    return [grid.voltage_pu, converged]


def energised(topologies: Sequence[Topology], topology_index: Indices) -> Flags:
    """Buses by intervals."""
    live = np.column_stack([topology.node_of_bus != DEAD for topology in topologies])
    return live[:, topology_index]


def solve_series(
    topologies: Sequence[Topology],
    topology_index: Indices,
    withdrawal_mva: Complexes,
    measured_vm_pu: Sequence[tuple[int, Floats]] = (),
    use_kernel: bool = True,
    executor: BlockExecutor | None = None,
) -> tuple[GridSeries, Flags]:
    """The solved series, and which of its intervals converged.

    `measured_vm_pu` pairs the row of a supply bus with its voltage in each interval. Where that
    is NaN the model's set point holds.
    """
    voltage = np.empty(withdrawal_mva.shape, complex)
    grid = GridSeries(
        tuple(topologies), topology_index, withdrawal_mva, voltage, use_kernel, executor
    )
    held = np.zeros((max(len(one.supplies) for one in topologies), topology_index.size), complex)
    for index, topology in enumerate(topologies):
        columns = np.flatnonzero(topology_index == index)
        held[: len(topology.supplies), columns] = _supply_voltages(
            topology, columns, measured_vm_pu
        )
    return grid, grid.solve(held)


def _no_load_loss_mw(topology: Topology, held: Complexes) -> Floats:
    """NaN where there is no solution, as a transmission grid may have none without its load."""
    distinct, which = np.unique(held, axis=1, return_inverse=True)
    losses = []
    for chunk in np.array_split(
        distinct, -(-distinct.shape[1] * topology.free // BLOCK_VALUES) or 1, axis=1
    ):
        idle = power_flow.solve(
            topology, np.zeros((topology.ybus.shape[0], chunk.shape[1]), complex), chunk
        )
        losses.append(np.where(idle.converged, idle.loss_mw, np.nan))
    return np.concatenate(losses)[which.ravel()]


def _supply_voltages(
    topology: Topology, columns: Indices, measured_vm_pu: Sequence[tuple[int, Floats]]
) -> Complexes:
    """Supply points that closed switches join take the mean of their measurements."""
    set_point = topology.supply_voltage_pu[:, None]
    total, count = np.zeros((2, set_point.size, columns.size))
    for bus, vm_pu in measured_vm_pu:
        if (supply := topology.node_of_bus[bus] - topology.free) >= 0:
            total[supply] += np.nan_to_num(vm_pu[columns])
            count[supply] += np.isfinite(vm_pu[columns])
    scale = np.where(count > 0, total / np.maximum(count, 1) / np.abs(set_point), 1)
    held: Complexes = set_point * scale
    return held
