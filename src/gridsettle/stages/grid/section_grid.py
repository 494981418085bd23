"""A section's models in memory, and a block of its intervals on the way to being solved."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from gridsettle.grid.arrays import Complexes, Flags, Indices
from gridsettle.grid.model.ports import Point
from gridsettle.grid.model.rows import AnyNetwork, GridRows
from gridsettle.grid.model.switching import State, StateTable
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.solve.kernel_choice import is_worth_compiling
from gridsettle.grid.solve.time_series import GridSeries, held_voltages, solve_series
from gridsettle.periods import Period
from gridsettle.stages.grid.conditions import Conditions
from gridsettle.stages.grid.meter_points import ConnectionPlaces, MeterPoints, points_of
from gridsettle.stages.grid.regulating_meters import RegulatingMeters
from gridsettle.stages.metering.outputs import ConnectionEnergy


@dataclass(frozen=True, eq=False)
class SectionGrid:
    """Some electrically separate parts of each of the month's models, and their connections.

    `measured_devices` are the ids of the elements whose position SCADA gives.
    """

    networks: Sequence[AnyNetwork]
    connections: pl.DataFrame
    period: Period
    measured_devices: Sequence[str] = ()

    @cached_property
    def points(self) -> list[Point]:
        """Each connection's point."""
        return points_of(self.connections, self.networks)

    @cached_property
    def rows(self) -> GridRows:
        """What the rows of the section's matrices stand for."""
        return GridRows.of(self.networks, self.points, self.measured_devices)

    @cached_property
    def places(self) -> ConnectionPlaces:
        return ConnectionPlaces(self.points, self.rows)

    @cached_property
    def with_return_paths(self) -> set[tuple[State, bytes]]:
        """Each state, with its loaded connections as bits, in which none was found to float."""
        return set()

    @cached_property
    def states(self) -> StateTable:
        """Finds the section's states, and keeps their topologies."""
        return StateTable(self.networks, self.rows)

    def block(self, energy: ConnectionEnergy, of_month: Conditions) -> "LoadedBlock":
        """Put the energy of a block of intervals on the grid."""
        first = self.period.index(energy.period.start)
        intervals = slice(first, first + energy.period.count)
        meters = MeterPoints(energy, self.places)
        return LoadedBlock(self, intervals, meters, of_month.select(intervals))


@dataclass(frozen=True, eq=False)
class LoadedBlock:
    """A section in some `intervals` of the month. Every array has those intervals alone."""

    section: SectionGrid
    intervals: slice
    meters: MeterPoints
    conditions: Conditions

    @cached_property
    def topologies(self) -> list[Topology]:
        """The topology of each of the block's states."""
        return [self.section.states.topology(state) for state in self.conditions.states]

    @property
    def topology_index(self) -> Indices:
        return self.conditions.state_index

    @cached_property
    def regulating(self) -> RegulatingMeters:
        return RegulatingMeters.of(self.meters, self.topologies)

    @cached_property
    def withdrawal_mva(self) -> Complexes:
        """The meters' power, as points by intervals."""
        return self.regulating.withdrawal_mva(self.topology_index)

    @cached_property
    def held_pu(self) -> Complexes:
        """The voltage of each held node in each interval."""
        row_of_bus = self.section.rows.row_of_bus
        measured = self.conditions.supply_vm_pu.items()
        at_buses = [(row_of_bus[bus_id], vm_pu) for bus_id, vm_pu in measured]
        return held_voltages(self.topologies, self.topology_index, at_buses)

    def solve(self) -> tuple[GridSeries, Flags]:
        """Solve every interval. Return the series, and which intervals have a stable solution."""
        return solve_series(
            self.topologies,
            self.topology_index,
            self.withdrawal_mva,
            self.held_pu,
            self.conditions.positions,
            self._use_kernel,
        )

    def with_voltages(self, voltage_pu: Complexes) -> GridSeries:
        """Return the series with voltages that were solved before."""
        return GridSeries(
            tuple(self.topologies),
            self.topology_index,
            self.withdrawal_mva,
            voltage_pu,
            self.conditions.positions,
            self._use_kernel,
        )

    @property
    def _use_kernel(self) -> bool:
        return is_worth_compiling(self.topologies, self.section.period.count)
