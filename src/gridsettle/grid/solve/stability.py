"""Tell the stable solution of a balanced power flow from the others.

The equations have further solutions, with low voltages or with angles past their limit, at which
no network can run. The way to them from the unloaded network leads through a singular Jacobian,
where its determinant changes sign.

Only Newton's method needs this test. The fixed-point iteration, in scipy or in the kernel, settles
only where its map contracts, and so only where no such change of sign has come about.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gridsettle.grid.arrays import Complexes, Flags, Indices
from gridsettle.grid.linear import components
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.solve.newton import Jacobian, regulating_mva
from gridsettle.grid.solve.voltage_control import ControlState

if TYPE_CHECKING:
    from gridsettle.grid.compiled.jacobian import CompiledJacobian


def unstable_nodes(jacobian: "Jacobian | CompiledJacobian", voltage: Complexes) -> Flags:
    """Mark the parts of the network that are on an unstable branch: free nodes by intervals."""
    topology = jacobian.topology
    control = jacobian.control
    part = _parts(topology)
    unstable = jacobian.has_negative_determinant(part)
    if (suspect := np.flatnonzero(unstable.any(axis=0))).size:
        # Behind a series capacitor or another negative reactance, that is the usual sign.
        series = topology.graph.laplacian(1 / topology.graph.series_pu)
        unloaded = replace(topology, ybus=series, unmetered=None)
        flat = np.ones_like(voltage[:, suspect])
        reference = Jacobian.at(unloaded, flat, control.select(suspect))
        unstable[:, suspect] &= ~reference.has_negative_determinant(part)
    at_nodes = unstable[part]
    at_nodes[topology.regulators.node] |= _out_of_step(topology, voltage, control)
    return at_nodes


def most_strained(topology: Topology, voltage: Complexes, among: Flags) -> int:
    """Return, of some free nodes, the one whose voltage in one interval is furthest from rest."""
    supply_rad = np.angle(topology.supplies.set_point_pu)
    at_rest = np.exp(1j * topology.graph.angles(supply_rad, np.zeros((topology.free, 1))))
    return int((np.abs(voltage - at_rest)[: topology.free] * among).argmax())


def _parts(topology: Topology) -> Indices:
    """Number the sets of free nodes that meet only at supply points.

    Each has a determinant of its own, so that two unstable feeders do not hide each other.
    """
    ends = topology.graph.ends
    regulators = topology.regulators
    pairs = np.hstack([ends, [regulators.node, regulators.held_node]])
    between_free = ((pairs >= 0) & (pairs < topology.free)).all(axis=0)
    return components(topology.free, pairs[:, between_free])


def _out_of_step(topology: Topology, voltage: Complexes, control: ControlState) -> Flags:
    """Mark the generators that would send less power if their angle advanced.

    Two of them in one part would leave its determinant positive.
    """
    graph = topology.graph
    nodes = topology.regulators.node
    has_capacitive_branch = abs(graph.incidence).T @ (graph.series_pu.imag <= 0) > 0
    own_mvar = -topology.ytotal.diagonal().imag[nodes, None] * np.abs(voltage[nodes]) ** 2
    mw_per_radian = own_mvar - regulating_mva(topology, voltage).imag
    return np.asarray(control.leads & (mw_per_radian < 0) & ~has_capacitive_branch[nodes, None])
