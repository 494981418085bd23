"""The fixed-point iteration behind every power flow and sensitivity, in plain scipy.

Each of them solves x = x0 + Y^-1 C^T f(C x), where C is the ports' incidence on the nodes and f
gives a current for each port. compiled/ does the same faster.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridsettle.grid.arrays import Complexes, Flags, Indices, divide_or_zero
from gridsettle.grid.linear import Solver
from gridsettle.grid.model.topology import Topology


@dataclass(frozen=True)
class Tolerances:
    """When an iteration stops.

    A power flow has settled once no port's current times its change of voltage exceeds
    `mismatch_mva`. A small load counts as drawing `least_current_pu`, which bounds the change
    of its voltage too. A sensitivity has settled once it changes by `relative` of its size.
    """

    mismatch_mva: float
    least_current_pu: float
    relative: float
    max_iterations: int


BALANCED = Tolerances(mismatch_mva=1e-10, least_current_pu=0, relative=1e-12, max_iterations=60)
# No Newton's method takes over here, so the iteration goes on until very near voltage collapse.
UNBALANCED = Tolerances(mismatch_mva=1e-9, least_current_pu=0.1, relative=1e-10, max_iterations=500)


def tolerances_of(topology: Topology) -> Tolerances:
    return BALANCED if topology.is_balanced else UNBALANCED


# From the port values of some intervals, and those intervals: the currents to inject.
Currents = Callable[[Complexes, Indices], Complexes]
# From those currents, the change that they made and the new port values: which have settled.
Settled = Callable[[Complexes, Complexes, Complexes], Flags]


def _iterate(
    topology: Topology, solver: Solver, start: Complexes, currents: Currents, is_settled: Settled
) -> tuple[Complexes, Flags]:
    """Return x, nodes by intervals, and which intervals settled. `start` is x0."""
    incidence = topology.ports.incidence
    inject = incidence[:, : topology.free].T
    result = start.copy()
    at_ports = incidence @ start
    pending = np.arange(start.shape[1])
    with np.errstate(all="ignore"):
        for _ in range(tolerances_of(topology).max_iterations):
            injected = currents(at_ports, pending)
            trial = start[:, pending]
            trial[: topology.free] += solver.select(pending).solve(inject @ injected)
            result[:, pending] = trial
            previous = at_ports
            at_ports = incidence @ trial
            moving = ~is_settled(injected, at_ports - previous, at_ports)
            pending = pending[moving]
            at_ports = at_ports[:, moving]
            if not pending.size:
                break
    return result, ~np.isin(np.arange(start.shape[1]), pending)


def solve_voltages(
    topology: Topology, solver: Solver, withdrawal_mva: Complexes, no_load_pu: Complexes
) -> tuple[Complexes, Flags]:
    """Find the node voltages at which each port withdraws its power."""
    tolerances = tolerances_of(topology)

    def currents(voltage: Complexes, intervals: Indices) -> Complexes:
        return -divide_or_zero(withdrawal_mva[:, intervals], voltage).conj()

    def is_settled(current: Complexes, change: Complexes, voltage: Complexes) -> Flags:
        weight = np.maximum(np.abs(current), tolerances.least_current_pu) * (current != 0)
        return (weight * np.abs(change)).max(axis=0, initial=0) <= tolerances.mismatch_mva

    return _iterate(topology, solver, no_load_pu, currents, is_settled)


def solve_coupled(
    topology: Topology, solver: Solver, coupling: Complexes, injected: Complexes
) -> tuple[Complexes, Flags]:
    """Solve Y x = injected + C^T (coupling x conj(C x)), with x zero at the held nodes.

    `coupling` is ports by intervals, and `injected` nodes by intervals.
    """
    relative = tolerances_of(topology).relative
    start = np.zeros_like(injected)
    start[: topology.free] = solver.solve(injected[: topology.free])

    def currents(at_ports: Complexes, intervals: Indices) -> Complexes:
        return coupling[:, intervals] * at_ports.conj()

    def is_settled(current: Complexes, change: Complexes, at_ports: Complexes) -> Flags:
        largest = np.abs(at_ports).max(axis=0, initial=0)
        return np.abs(change).max(axis=0, initial=0) <= relative * largest

    return _iterate(topology, solver, start, currents, is_settled)
