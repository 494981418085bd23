"""A network in one switching state, reduced to electrical nodes and sparse admittances.

Everything is per unit on 1 MVA and the nominal voltage of each node: line to line for the one
node of a balanced bus, and to ground for each conductor of an unbalanced one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import NO_NODE, Complexes, Flags, Floats, Indices, Sparse
from gridsettle.grid.linear import PIVOT_THRESHOLD, Bordered
from gridsettle.grid.model.branch_ends import BranchEnds
from gridsettle.grid.model.devices import Devices
from gridsettle.grid.model.impedance_graph import ImpedanceGraph
from gridsettle.grid.model.ports import Ports
from gridsettle.grid.model.regulators import Regulators


@dataclass(frozen=True, eq=False)
class Unmetered:
    """The demand that a balanced model has and no meter covers. It is not loss.

    `constant_mva` and `shunt_mw`, which is at 1 pu, have a value for each node. `admittance` is
    nodes by nodes: those shunts, and the part of the `external_branches` that takes active power.
    """

    constant_mva: Complexes
    shunt_mw: Floats
    external_branches: Indices
    admittance: Sparse


@dataclass(frozen=True, eq=False)
class Supplies:
    """Where the upstream grid feeds in.

    `set_point_pu` has the voltage of each held node. `held_by_bus` lists, for the row of a
    supply bus, the places in that list which a voltage measured at the bus stands for.
    Power enters at `nodes`, and `admittance`, which is those by all nodes, gives its current.
    On a balanced network they are the held nodes; otherwise a source's impedance lies between.
    """

    set_point_pu: Complexes
    held_by_bus: Mapping[int, list[int]]
    nodes: Indices
    admittance: Sparse


@dataclass(frozen=True, eq=False)
class Junctions:
    """The places where active power mixes, for tracing: each bus, or buses that switches join.

    `of_side` has the order of `BranchEnds.by_side`, and `of_supply` that of `Supplies.nodes`.
    """

    count: int
    of_point: Indices
    of_side: Indices
    of_supply: Indices


@dataclass(frozen=True, eq=False)
class SeriesConductors:
    """An unbalanced network without charging, magnetising or shunt capacitors.

    A line's conductor has two ends, and one of any other element has a single end.
    `first_end` has one end of each conductor, and `conductor_of_end` the way back.
    """

    ybus: Sparse
    end_admittance: Sparse
    first_end: Indices
    conductor_of_end: Indices


@dataclass(frozen=True, eq=False)
class Shuntless:
    """A topology's admittances without charging, magnetising or shunts, but with its taps.

    `ybus` has every series impedance. `ynetwork` lacks those whose loss is not the network's:
    the sources' own, and external branches.
    """

    ybus: Sparse
    ynetwork: Sparse
    devices: Devices = field(default_factory=Devices)


@dataclass(frozen=True, eq=False)
class Topology:
    """The free nodes come first, with those of devices as the last of them. The rest are held.

    A *terminal* is a row of the stored voltages: a balanced bus, or one node of an unbalanced
    one. A neutral, or an open conductor beside live ones, may have a node and not be energised.
    `ynetwork` is the admittance of the network itself, and `ybus` adds the sources' own.
    Neither has that of `unmetered` demand.
    """

    free: int
    node_of_terminal: Indices
    energised_terminals: Flags
    ybus: Sparse
    ynetwork: Sparse
    ports: Ports
    ends: BranchEnds
    supplies: Supplies
    junctions: Junctions
    series: ImpedanceGraph | SeriesConductors
    shuntless: Shuntless
    regulators: Regulators = field(default_factory=Regulators.none)
    devices: Devices = field(default_factory=Devices)
    unmetered: Unmetered | None = None

    @property
    def is_balanced(self) -> bool:
        return isinstance(self.series, ImpedanceGraph)

    @property
    def nodes(self) -> int:
        return int(self.ybus.shape[0])

    @cached_property
    def ytotal(self) -> Sparse:
        """Every admittance, with that of unmetered demand."""
        return self.ybus + self.unmetered.admittance if self.unmetered else self.ybus

    @cached_property
    def needs_newton(self) -> bool:
        """Whether anything but constant power is connected, which the fixed point cannot solve."""
        has_admittance = self.unmetered and self.unmetered.admittance.count_nonzero()
        return bool(self.regulators.node.size or (has_admittance and self.free))

    def constant_withdrawal_mva(self, at_points: Complexes) -> Complexes:
        """Turn the meters' powers at the points into those at the ports, and add the wards'."""
        at_ports = self.ports.spread(at_points)
        return at_ports + self.unmetered.constant_mva[:, None] if self.unmetered else at_ports

    @property
    def graph(self) -> ImpedanceGraph:
        """The series impedances of a balanced network."""
        assert isinstance(self.series, ImpedanceGraph)
        return self.series

    @cached_property
    def without_shunts(self) -> "Topology":
        """The same nodes and ports, joined by series impedances and ideal transformers alone."""
        return replace(
            self,
            ybus=self.shuntless.ybus,
            ynetwork=self.shuntless.ynetwork,
            devices=self.shuntless.devices,
        )

    @cached_property
    def admittance(self) -> Bordered:
        """The block of the free nodes, factorised once."""
        on_devices = {node for device in self.devices.by_row.values() for node in device.nodes}
        border = len(on_devices - {NO_NODE})
        # A floating winding leaves a tiny last pivot, which no exchange of rows would improve.
        threshold = PIVOT_THRESHOLD if self.is_balanced else 0
        try:
            return Bordered.of(self.ybus[: self.free, : self.free], border, threshold)
        except RuntimeError:
            raise SettlementError(
                "The network's admittance matrix is singular.",
                "Look for reactances that cancel each other, in parallel branches or shunts, and "
                "for a winding with no path to ground.",
            ) from None

    @cached_property
    def terminal_of_node(self) -> Indices:
        """One terminal of each node."""
        nodes, first_terminal = np.unique(self.node_of_terminal, return_index=True)
        return first_terminal[nodes != NO_NODE]

    def copy_to_terminals(self, at_nodes: Complexes) -> Complexes:
        """Give each terminal its node's row, or zeros if it is de-energised."""
        live = self.node_of_terminal != NO_NODE
        return np.where(live[:, None], at_nodes[self.node_of_terminal], 0)

    def without_factors(self) -> "Topology":
        """Return a copy that can be pickled, which LU factors cannot."""
        return replace(self, series=replace(self.series))
