"""The grid over a run of intervals, through every change of topology."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridsettle.grid import power_flow, sensitivities
from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices
from gridsettle.grid.power_flow import OperatingPoints
from gridsettle.grid.topology import DEAD, Topology

# Bounds the size of temporaries, which then stay in the processor's cache.
BLOCK_VALUES = 250_000


@dataclass(frozen=True, eq=False)
class SystemFlows:
    supply_mva: Complexes
    loss_mw: Floats
    no_load_loss_mw: Floats


@dataclass(frozen=True, eq=False)
class BranchFlows:
    from_mva: Complexes
    to_mva: Complexes
    from_current_a: Floats
    use: Floats


@dataclass(frozen=True, eq=False)
class GridSeries:
    """Bus withdrawals and solved voltages. A de-energised bus has zero voltage."""

    topologies: tuple[Topology, ...]
    topology_index: Indices
    withdrawal_mva: Complexes
    voltage_pu: Complexes

    def select(self, intervals: slice | Indices) -> "GridSeries":
        return replace(
            self,
            topology_index=self.topology_index[intervals],
            withdrawal_mva=self.withdrawal_mva[:, intervals],
            voltage_pu=self.voltage_pu[:, intervals],
        )

    def blocks(self, values: int = BLOCK_VALUES) -> Iterator[tuple[Indices, OperatingPoints]]:
        for columns, topology in _blocks(self.topologies, self.topology_index, values):
            withdrawal = topology.sum_at_nodes(self.withdrawal_mva[:, columns])
            voltage = self.voltage_pu[np.ix_(topology.bus_of_node, columns)]
            yield columns, OperatingPoints(topology, withdrawal, voltage)

    def system_flows(self) -> SystemFlows:
        count = self.topology_index.size
        flows = SystemFlows(np.zeros(count, complex), np.zeros(count), np.zeros(count))
        for columns, points in self.blocks():
            flows.supply_mva[columns] = points.supply_mva
            flows.loss_mw[columns] = points.loss_mw
            held = points.voltage_pu[points.topology.free :]
            distinct, which = np.unique(held, axis=1, return_inverse=True)
            nothing = np.zeros((points.voltage_pu.shape[0], distinct.shape[1]), complex)
            idle = power_flow.solve(points.topology, nothing, distinct)
            # A transmission grid may have no solution without its load.
            flows.no_load_loss_mw[columns] = np.where(idle.converged, idle.loss_mw, np.nan)[
                which.ravel()
            ]
        return flows

    def branch_flows(self) -> BranchFlows:
        shape = (self.topologies[0].node_of_end.size // 2, self.topology_index.size)
        flows = BranchFlows(
            np.zeros(shape, complex), np.zeros(shape, complex), np.zeros(shape), np.zeros(shape)
        )
        for columns, points in self.blocks():
            flows.from_mva[:, columns], flows.to_mva[:, columns] = np.split(points.end_power_mva, 2)
            current_a = np.abs(points.end_current_pu) * points.topology.end_base_a[:, None]
            flows.from_current_a[:, columns] = current_a[: shape[0]]
            flows.use[:, columns] = np.maximum(*np.split(points.end_use, 2))
        return flows

    def loss_factors(self) -> Complexes:
        factors = np.zeros_like(self.voltage_pu)
        for columns, points in self.blocks():
            factors[:, columns] = points.topology.copy_to_buses(sensitivities.loss_factors(points))
        return factors

    def amp_mile_rates(self, branch_cost: Floats) -> Complexes:
        rates = np.zeros_like(self.voltage_pu)
        for columns, points in self.blocks():
            at_nodes = sensitivities.amp_mile_rates(points, branch_cost[:, columns])
            rates[:, columns] = points.topology.copy_to_buses(at_nodes)
        return rates


def energised(topologies: Sequence[Topology], topology_index: Indices) -> Flags:
    """Buses by intervals."""
    live = np.column_stack([topology.node_of_bus != DEAD for topology in topologies])
    return live[:, topology_index]


def solve_series(
    topologies: Sequence[Topology],
    topology_index: Indices,
    withdrawal_mva: Complexes,
    measured_vm_pu: Sequence[tuple[int, Floats]] = (),
) -> tuple[GridSeries, Flags]:
    """The solved series, and which of its intervals converged.

    `measured_vm_pu` pairs the row of a supply bus with its voltage in each interval. Where that
    is NaN the model's set point holds.
    """
    voltage = np.zeros_like(withdrawal_mva)
    converged = np.zeros(topology_index.size, bool)
    for columns, topology in _blocks(topologies, topology_index):
        held = _supply_voltages(topology, columns, measured_vm_pu)
        points = power_flow.solve(topology, topology.sum_at_nodes(withdrawal_mva[:, columns]), held)
        voltage[:, columns] = topology.copy_to_buses(points.voltage_pu)
        converged[columns] = points.converged
    return GridSeries(tuple(topologies), topology_index, withdrawal_mva, voltage), converged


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


def _blocks(
    topologies: Sequence[Topology], topology_index: Indices, values: int = BLOCK_VALUES
) -> Iterator[tuple[Indices, Topology]]:
    for index, topology in enumerate(topologies):
        columns = np.flatnonzero(topology_index == index)
        width = max(values // topology.node_of_bus.size, 1)
        for start in range(0, columns.size, width):
            yield columns[start : start + width], topology
