"""The grid over a run of intervals, through every change of topology.

Each result comes from the compiled kernel where that applies and settles, and from the plain
scipy code for the intervals that are left. A small month is all left to scipy.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices, as_slice
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.solve import power_flow, sensitivities
from gridsettle.grid.solve.kernel_choice import is_worth_compiling
from gridsettle.grid.solve.power_flow import OperatingPoints, no_positions
from gridsettle.grid.solve.sensitivities import UseFactor

if TYPE_CHECKING:
    from gridsettle.grid.compiled.blocks import Block

# Bounds the size of temporaries, which then stay in the processor's cache.
BLOCK_VALUES = 250_000
# How many different states are solved without load at one time.
IDLE_INTERVALS = 128


@dataclass(frozen=True, eq=False)
class SystemFlows:
    """A value for each interval."""

    supply_mw: Floats
    supply_mvar: Floats
    loss_mw: Floats


@dataclass(frozen=True, eq=False)
class BranchFlows:
    """Branches by intervals. The current and the use are those of the most loaded conductor."""

    from_mw: Floats
    from_mvar: Floats
    loss_mw: Floats
    from_current_a: Floats
    use: Floats


@dataclass(frozen=True, eq=False)
class GridSeries:
    """Withdrawals at the points, voltages at the terminals, and the devices' positions.

    Each has a column for every interval. A de-energised terminal has zero voltage.
    By default the size decides `use_kernel`, and any part of the series keeps that choice.
    """

    topologies: tuple[Topology, ...]
    topology_index: Indices
    withdrawal_mva: Complexes
    voltage_pu: Complexes
    positions: Floats
    use_kernel: bool | None = None

    def __post_init__(self) -> None:
        if self.use_kernel is None:
            object.__setattr__(self, "use_kernel", is_worth_compiling(self.topologies, self.count))

    @property
    def is_balanced(self) -> bool:
        return self.topologies[0].is_balanced

    @property
    def count(self) -> int:
        return self.topology_index.size

    def select(self, intervals: slice | Indices) -> "GridSeries":
        """Return the series of some of the intervals."""
        return replace(
            self,
            topology_index=self.topology_index[intervals],
            withdrawal_mva=self.withdrawal_mva[:, intervals],
            voltage_pu=self.voltage_pu[:, intervals],
            positions=self.positions[:, intervals],
        )

    def blocks(
        self, values: int = BLOCK_VALUES, wanted: Flags | bool = True
    ) -> Iterator[tuple[Indices, OperatingPoints]]:
        """Yield intervals of one topology, about `values` voltages at a time, and their state."""
        for intervals, _ in self._groups(values, wanted):
            yield intervals, self.operating_points(intervals)

    def operating_points(self, intervals: Indices) -> OperatingPoints:
        """Return the state of some intervals that share a topology."""
        topology = self.topologies[self.topology_index[intervals[0]]]
        withdrawal = topology.constant_withdrawal_mva(self.withdrawal_mva[:, intervals])
        voltage = self.voltage_pu[np.ix_(topology.terminal_of_node, intervals)]
        positions = self.positions[:, intervals]
        return OperatingPoints(topology, withdrawal, voltage, positions, bool(self.use_kernel))

    def _groups(
        self, values: int | None = None, wanted: Flags | bool = True
    ) -> Iterator[tuple[Indices, Topology]]:
        for index, topology in enumerate(self.topologies):
            intervals = np.flatnonzero((self.topology_index == index) & wanted)
            width = max(values // topology.node_of_terminal.size if values else intervals.size, 1)
            for start in range(0, intervals.size, width):
                yield intervals[start : start + width], topology

    @cached_property
    def loaded_points(self) -> Flags:
        """Which points carry power in some interval."""
        return np.asarray(self.withdrawal_mva.any(axis=1))

    def _left_by_kernel(self, task: Callable[["Block"], None]) -> Flags:
        """Run a task in the kernel, and return the intervals that it could not finish."""
        done = np.zeros(self.count, bool)
        if self.use_kernel:
            from gridsettle.grid.compiled import runner  # importing numba takes a second

            matrices = _plain(self.withdrawal_mva), _plain(self.voltage_pu), self.positions
            for intervals, topology in self._groups():
                done[intervals] = runner.run(
                    task, topology, intervals, self.loaded_points, matrices
                )
        return ~done

    def system_flows(self) -> SystemFlows:
        """Return the supply and the loss in each interval."""
        flows = np.empty((3, self.count))
        left = self._left_by_kernel(lambda block: block.system_flows(flows))
        for intervals, points in self.blocks(wanted=left):
            supplied = points.supplied_mva.sum(axis=0)
            flows[:, intervals] = supplied.real, supplied.imag, points.loss_mw
        return SystemFlows(*flows)

    def no_load_loss_mw(self) -> Floats:
        """Return the loss if no meter drew or gave anything, with the devices where they are.

        It is NaN where there is no solution, as a transmission grid may have none without load.
        """
        loss_mw = np.empty(self.count)
        for intervals, topology in self._groups():
            held_terminals = topology.terminal_of_node[topology.free :]
            held = self.voltage_pu[np.ix_(held_terminals, intervals)]
            positions = self.positions[:, intervals]
            states = np.vstack([held, np.nan_to_num(positions)])
            _, first, inverse = np.unique(states, axis=1, return_index=True, return_inverse=True)
            losses = [
                self._idle_loss_mw(topology, held[:, some], positions[:, some])
                for some in np.split(first, range(IDLE_INTERVALS, first.size, IDLE_INTERVALS))
            ]
            loss_mw[intervals] = np.concatenate(losses)[inverse.ravel()]
        return loss_mw

    def _idle_loss_mw(self, topology: Topology, held_pu: Complexes, positions: Floats) -> Floats:
        count = held_pu.shape[1]
        nothing = np.zeros((len(self.withdrawal_mva), count), complex)
        idle = GridSeries.unsolved([topology], np.zeros(count, np.int64), nothing, positions)
        idle = replace(idle, use_kernel=self.use_kernel)
        converged = idle.solve(held_pu)
        with np.errstate(all="ignore"):
            return np.where(converged, idle.system_flows().loss_mw, np.nan)

    def branch_flows(self) -> BranchFlows:
        """Return each branch's power, loss, current and use."""
        branches = self.topologies[0].ends.branches
        flows = np.empty((5, branches, self.count))
        left = self._left_by_kernel(lambda block: block.branch_flows(flows))
        for intervals, points in self.blocks(wanted=left):
            ends = points.topology.ends
            by_side = points.side_power_mva.reshape(ends.sides, branches, intervals.size)
            from_base_a = np.where(ends.side == 0, ends.base_a, 0)[:, None]
            loss_mw = by_side.real.sum(axis=0)
            if unmetered := points.topology.unmetered:
                loss_mw[unmetered.external_branches] = 0
            flows[:, :, intervals] = (
                by_side[0].real,
                by_side[0].imag,
                loss_mw,
                ends.highest(np.abs(points.end_current_pu) * from_base_a)[0],
                ends.highest(points.end_use)[0],
            )
        return BranchFlows(*flows)

    def loss_factors(self) -> Complexes:
        """Return dLoss/dP + j dLoss/dQ, points by intervals."""
        factors = np.empty(self.withdrawal_mva.shape, complex)
        left = self._left_by_kernel(lambda block: block.loss_factors(factors))
        for intervals, points in self.blocks(wanted=left):
            at_ports = sensitivities.loss_factors(points)
            factors[:, intervals] = points.topology.ports.mean_at_points(at_ports)
        return factors

    def use_rates(self, branch_cost: Floats, factor: UseFactor) -> Complexes:
        """Return the derivatives of the branches' cost x factor x use, points by intervals."""
        rates = np.empty(self.withdrawal_mva.shape, complex)
        left = self._left_by_kernel(lambda block: block.use_rates(branch_cost, factor, rates))
        for intervals, points in self.blocks(wanted=left):
            at_ports = sensitivities.use_rates(points, branch_cost[:, intervals], factor)
            rates[:, intervals] = points.topology.ports.mean_at_points(at_ports)
        return rates

    def use_amounts(self, branch_cost: Floats, factor: UseFactor, own_mva: Complexes) -> Floats:
        """Return what the withdrawals `own_mva` pay at those rates, branches by intervals."""
        amounts = np.empty(branch_cost.shape)
        own_mva = _plain(own_mva)
        left = self._left_by_kernel(
            lambda block: block.use_amounts(branch_cost, factor, own_mva, amounts)
        )
        for intervals, points in self.blocks(wanted=left):
            at_ports = points.topology.ports.spread(own_mva[:, intervals])
            cost = branch_cost[:, intervals]
            amounts[:, intervals] = sensitivities.use_amounts(points, cost, factor, at_ports)
        return amounts

    @classmethod
    def unsolved(
        cls,
        topologies: Sequence[Topology],
        topology_index: Indices,
        withdrawal_mva: Complexes,
        positions: Floats,
    ) -> "GridSeries":
        """Make a series whose voltages `solve` is still to fill in."""
        voltage = np.empty((topologies[0].node_of_terminal.size, topology_index.size), complex)
        return cls(tuple(topologies), topology_index, withdrawal_mva, voltage, positions)

    def solve(self, held_pu: Complexes) -> Flags:
        """Fill in the voltages from those of the held nodes, and say which intervals are solved."""
        left = self._left_by_kernel(lambda block: block.solve_voltages(held_pu))
        converged = ~left
        if self.use_kernel and not self.is_balanced:  # scipy would only repeat the iteration
            return converged
        for intervals, topology in self._groups(BLOCK_VALUES, left):
            columns = as_slice(intervals)
            points, converged[intervals] = power_flow.solve(
                topology,
                topology.constant_withdrawal_mva(self.withdrawal_mva[:, columns]),
                held_pu[: topology.nodes - topology.free, intervals],
                self.positions[:, intervals],
                bool(self.use_kernel),
            )
            self.voltage_pu[:, columns] = topology.copy_to_terminals(points.voltage_pu)
        return converged


def _plain(matrix: Complexes) -> Complexes:
    """Another memory layout would be compiled all over again."""
    return np.require(matrix, complex, requirements=["C", "W"])


def energised(topologies: Sequence[Topology], topology_index: Indices) -> Flags:
    """Say which points can carry power: points by intervals."""
    live = np.column_stack([topology.ports.energised for topology in topologies])
    return live[:, topology_index]


def held_voltages(
    topologies: Sequence[Topology],
    topology_index: Indices,
    measured_vm_pu: Sequence[tuple[int, Floats]] = (),
) -> Complexes:
    """Return the voltage of each held node in each interval.

    `measured_vm_pu` pairs the row of a supply bus with its voltage in each interval. Where that
    is NaN the model's set point holds. Supply points that closed switches join take the mean.
    """
    most = max(topology.supplies.set_point_pu.size for topology in topologies)
    held = np.zeros((most, topology_index.size), complex)
    for index, topology in enumerate(topologies):
        intervals = np.flatnonzero(topology_index == index)
        set_point = topology.supplies.set_point_pu[:, None]
        total, count = np.zeros((2, set_point.size, intervals.size))
        for bus, vm_pu in measured_vm_pu:
            nodes = topology.supplies.held_by_bus.get(bus, [])
            total[nodes] += np.nan_to_num(vm_pu[intervals])
            count[nodes] += np.isfinite(vm_pu[intervals])
        scale = np.where(count > 0, total / np.maximum(count, 1) / np.abs(set_point), 1)
        held[: set_point.size, intervals] = set_point * scale
    return held


def solve_series(
    topologies: Sequence[Topology],
    topology_index: Indices,
    withdrawal_mva: Complexes,
    held_pu: Complexes | None = None,
    positions: Floats | None = None,
    use_kernel: bool = True,
) -> tuple[GridSeries, Flags]:
    """Solve every interval. Return the series, and which intervals have a stable solution.

    By default the held nodes are at their set points, and there are no devices.
    """
    if held_pu is None:
        held_pu = held_voltages(topologies, topology_index)
    if positions is None:
        positions = no_positions(topology_index.size)
    grid = GridSeries.unsolved(topologies, topology_index, withdrawal_mva, positions)
    grid = replace(grid, use_kernel=use_kernel)
    return grid, grid.solve(held_pu)
