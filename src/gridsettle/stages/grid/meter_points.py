"""Where each connection meets the month's networks, and the refusals that name a meter."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl
import scipy

from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices
from gridsettle.grid.model.ports import LETTER_OF_NODE, Point, missing_phases, standard_phases
from gridsettle.grid.model.rows import AnyNetwork, GridRows
from gridsettle.grid.model.unbalanced import UnbalancedNetwork
from gridsettle.metering.findings import Flag
from gridsettle.stages.metering.outputs import ConnectionEnergy


def points_of(connections: pl.DataFrame, networks: Sequence[AnyNetwork]) -> list[Point]:
    """Return each connection's point. On a balanced network its phases do not matter."""
    if not isinstance(networks[0], UnbalancedNetwork):
        return [Point(bus_id) for bus_id in connections["bus_id"]]
    points = []
    for meter_id, bus_id, text in connections.select("meter_id", "bus_id", "phases").iter_rows():
        if (phases := standard_phases(text)) is None:
            raise SettlementError(
                f"Meter {meter_id} cannot have the phases '{text}'.",
                "Write its phases as a, b and c, and then n for the neutral or g for ground, like "
                "an or abcn. Without either, like ab, it is connected between phases.",
                "meters.csv",
            )
        points.append(Point(bus_id, phases))
    return points


@dataclass(frozen=True, eq=False)
class ConnectionPlaces:
    """Where a section's connections are, which is the same in all its blocks."""

    points: list[Point]
    rows: GridRows
    _lacking_phases: dict[int, Flags] = field(default_factory=dict)

    @cached_property
    def point_of_connection(self) -> Indices:
        """Each connection's row among the grid's points.

        One on an unknown bus has no energy, or the power flow refused it, so any row will do.
        """
        return np.array([self.rows.row_of_point.get(point, 0) for point in self.points], np.int64)

    @cached_property
    def is_in_network(self) -> Flags:
        """For each connection, whether some model of the month has its bus."""
        return np.array([point in self.rows.row_of_point for point in self.points])

    def lacking_phases(self, number: int, network: UnbalancedNetwork) -> Flags:
        """Say which connections are on a phase that their bus lacks in the month's nth model."""
        if number not in self._lacking_phases:
            nodes_of_bus = network.nodes_of_bus
            self._lacking_phases[number] = np.array(
                [
                    bus_id in nodes_of_bus and bool(missing_phases(phases, nodes_of_bus[bus_id]))
                    for bus_id, phases in self.points
                ]
            )
        return self._lacking_phases[number]


@dataclass(frozen=True, eq=False)
class MeterPoints:
    """The connections' energy in some intervals, and their places."""

    energy: ConnectionEnergy
    places: ConnectionPlaces

    @property
    def points(self) -> list[Point]:
        return self.places.points

    @property
    def rows(self) -> GridRows:
        return self.places.rows

    @property
    def point_of_connection(self) -> Indices:
        return self.places.point_of_connection

    @property
    def is_in_network(self) -> Flags:
        return self.places.is_in_network

    @cached_property
    def carrying(self) -> Flags:
        """Connections by intervals: true where there is any energy."""
        carrying: Flags = (self.energy.kwh != 0) | (self.energy.kvarh != 0)
        return carrying

    def withdrawal_mva(self, kvarh: Floats) -> Complexes:
        """Sum the connections' mean power at each point, with these kvarh: points by intervals."""
        energy = self.energy
        used, row = np.unique(self.point_of_connection, return_inverse=True)
        mw_per_kwh = np.full(row.size, 1 / 1000 / energy.period.interval_hours)
        entries = (mw_per_kwh, (row, np.arange(row.size)))
        gather = scipy.sparse.csr_array(entries, (used.size, row.size))
        withdrawal = np.zeros((len(self.rows.points), energy.period.count), complex)
        withdrawal.real[used] = gather @ energy.kwh
        withdrawal.imag[used] = gather @ kvarh
        return withdrawal

    def meter_id(self, connection: int) -> str:
        return self.energy.connections["meter_id"][connection]

    def listed(self, connections: Flags) -> str:
        """Name the first few of some connections, each with its place."""

        def described(connection: int) -> str:
            bus_id, phases = self.points[connection]
            on_phases = f", phases {phases}" if phases else ""
            return f"{self.meter_id(connection)} (bus {bus_id}{on_phases})"

        return first_few(map(described, np.flatnonzero(connections).tolist()))

    def check_buses(self) -> list[Flag]:
        """Refuse energy on a bus that no model has, and flag a meter there that has none."""
        lost = ~self.is_in_network
        if not lost.any():
            return []
        if (loaded := lost & self.carrying.any(axis=1)).any():
            hint = "" if self.rows.is_balanced else " OpenDSS's bus ids are read in lower case."
            raise SettlementError(
                f"Meter {self.listed(loaded)} carries energy on a bus that the network does not "
                "have.",
                f"Correct its bus_id, or add the bus to the network model.{hint}",
                "meters.csv",
            )
        return [
            ("unknown_bus", meter_id, None, f"Bus {bus_id} is not in the network.")
            for meter_id, bus_id in self.energy.connections.filter(lost)[
                "meter_id", "bus_id"
            ].rows()
        ]

    def check_phases(self, number: int, network: UnbalancedNetwork, in_force: Flags) -> list[Flag]:
        """Do the same for a phase that the bus lacks, while the month's nth model is in force."""
        nodes_of_bus = network.nodes_of_bus
        lacking = self.places.lacking_phases(number, network)
        if not lacking.any():
            return []

        def problem(connection: int) -> str:
            bus_id, phases = self.points[connection]
            nodes = nodes_of_bus[bus_id]
            present = ", ".join(LETTER_OF_NODE.get(node, f"node {node}") for node in nodes)
            absent = " or ".join(missing_phases(phases, nodes))
            return f"Bus {bus_id} has no phase {absent}: it has {present}."

        if (loaded := lacking & self.carrying[:, in_force].any(axis=1)).any():
            raise SettlementError(
                f"Meter {self.listed(loaded)} is on a phase that its bus lacks. "
                f"{problem(int(loaded.argmax()))}",
                "Correct its phases or its bus_id, or bring that phase to the bus in the network "
                "model.",
                "meters.csv",
            )
        return [
            ("unknown_bus", self.meter_id(connection), None, problem(connection))
            for connection in np.flatnonzero(lacking).tolist()
        ]
