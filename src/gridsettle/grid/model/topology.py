"""A network in one switching state, reduced to electrical nodes and sparse admittances."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Complexes, Floats, Indices
from gridsettle.grid.linear import Factorised
from gridsettle.grid.model.balanced import Supply
from gridsettle.grid.model.impedance_graph import ImpedanceGraph

DEAD = -1


@dataclass(frozen=True, eq=False)
class Regulators:
    """Voltage control, one row per regulating node. Figures are columns, to broadcast."""

    node: Indices
    held_node: Indices
    vm_pu: Floats
    min_q_mvar: Floats
    max_q_mvar: Floats


@dataclass(frozen=True, eq=False)
class Topology:
    """Buses joined by closed switches are one node. Supply nodes come last.

    Branch ends are stacked: row `b` is the from end of branch `b`, and row `b + branches`
    its to end. Everything is per unit on 1 MVA.
    """

    node_of_bus: Indices
    node_of_end: Indices
    supplies: tuple[Supply, ...]
    ybus: Any
    yend: Any
    ports: Complexes
    end_rating_pu: Floats
    end_base_a: Floats
    regulators: Regulators
    paths: ImpedanceGraph

    @property
    def free(self) -> int:
        """How many nodes have a voltage to solve for."""
        return int(self.ybus.shape[0]) - len(self.supplies)

    @cached_property
    def admittance(self) -> Factorised:
        """The block of the free nodes, factorised once."""
        try:
            return Factorised.of(self.ybus[: self.free, : self.free])
        except RuntimeError:
            raise SettlementError(
                "The network's admittance matrix is singular.",
                "Look for reactances that cancel each other, in parallel branches or shunts.",
            ) from None

    @property
    def supply_voltage_pu(self) -> Complexes:
        return np.array([s.vm_pu * np.exp(1j * np.radians(s.va_degree)) for s in self.supplies])

    @cached_property
    def frame(self) -> Complexes:
        """Each node's no-load phase. Dividing by it takes transformers' shifts out of a phasor."""
        return np.exp(
            1j * self.paths.angles(np.angle(self.supply_voltage_pu), np.zeros((self.free, 1)))
        )

    def sum_at_nodes(self, at_buses: Complexes) -> Complexes:
        live = np.flatnonzero(self.node_of_bus != DEAD)
        shape = (self.ybus.shape[0], len(self.node_of_bus))
        gather = sparse.csr_array((np.ones(live.size), (self.node_of_bus[live], live)), shape)
        summed: Complexes = gather @ at_buses
        return summed

    def copy_to_buses(self, at_nodes: Complexes) -> Complexes:
        """De-energised buses get zero."""
        return np.where((self.node_of_bus != DEAD)[:, None], at_nodes[self.node_of_bus], 0)

    @cached_property
    def bus_of_node(self) -> Indices:
        """One bus of each node."""
        nodes, first_bus = np.unique(self.node_of_bus, return_index=True)
        return first_bus[nodes != DEAD]
