"""Find where an unbalanced network is at fault, so that a refusal can name the place."""

from collections import defaultdict, deque

import numpy as np

from gridsettle.grid.arrays import Complexes, Flags, Floats, divide_or_zero
from gridsettle.grid.linear import Factorised
from gridsettle.grid.model.topology import SeriesConductors, Topology
from gridsettle.grid.model.unbalanced import Element, UnbalancedNetwork
from gridsettle.grid.solve.power_flow import OperatingPoints

# A port with this impedance would pass 200 VA if it were short-circuited.
FLOATING_PU = 5_000
PROBES = 3
SUSPECTS = 24


def floating_points(topology: Topology, wanted_points: Flags) -> Flags:
    """Say which of some points have no return path but through capacitance or leakage.

    Random currents at all their ports raise a huge voltage wherever that is so, and the worst
    suspects are then measured one by one. So it finds some such points, not every one.
    """
    floating = np.zeros(wanted_points.size, bool)
    ports = topology.ports.used_by(wanted_points)
    if not isinstance(topology.series, SeriesConductors) or not ports.size:
        return floating
    free = topology.free
    series = Factorised.of(topology.series.ybus[:free, :free], pivot_threshold=0)
    incidence = topology.ports.incidence[ports][:, :free]
    probes = np.exp(2j * np.pi * np.random.default_rng(0).random((ports.size, PROBES)))
    raised = np.abs(incidence @ series.solve(incidence.T @ probes)).max(axis=1)
    suspects = np.argsort(-raised, kind="stable")[:SUSPECTS]
    own = incidence[suspects]
    impedance_pu = np.abs((own @ series.solve(own.T.toarray().astype(complex))).diagonal())
    found = topology.ports.shares[ports[suspects[~(impedance_pu < FLOATING_PU)]]]
    return wanted_points & (found.sum(axis=0) > 0)


def voltage_sag(
    topology: Topology, withdrawal_mva: Complexes, held_pu: Complexes, positions: Floats
) -> tuple[int, int, int]:
    """Find where one interval's load moves the voltage most, to first order.

    Returns that point, the point whose own withdrawal does most to move it, and the branch across
    which most of the drop arises.
    """
    free = topology.free
    ports = topology.ports
    state = OperatingPoints(topology, withdrawal_mva, held_pu, positions)
    incidence = ports.incidence[:, :free]
    no_load = incidence @ state.solver.solve(-(topology.ybus[:free, free:] @ held_pu))
    current = divide_or_zero(ports.spread(withdrawal_mva), no_load).conj()
    drop, per_unit = np.zeros((2, topology.nodes, 1), complex)
    drop[:free] = state.solver.solve(incidence.T @ current)
    sag = np.abs(divide_or_zero(ports.incidence @ drop, no_load))
    worst = int((sag * (current != 0)).argmax())
    per_unit[:free] = state.solver.transpose().solve(incidence[[worst]].T.toarray() + 0j)
    per_mva = ports.mean_at_points(divide_or_zero(ports.incidence @ per_unit, no_load.conj()))
    at_worst = ports.shares[[worst]].toarray().T * np.abs(withdrawal_mva)
    # The drop at that port is per_unit^T Y drop, a sum to which each branch adds its own part.
    ends = topology.ends
    by_branch = ends.by_branch @ ((ends.at_nodes @ per_unit) * state.end_currents(drop))
    return (
        int(at_worst.argmax()),
        int(np.abs(per_mva * withdrawal_mva).argmax()),
        int(np.abs(by_branch).argmax()),
    )


def feeding_transformer(network: UnbalancedNetwork, bus_id: str) -> str | None:
    """Return the last transformer on the way from a source to a bus, if there is one."""
    neighbours: dict[str, list[tuple[str, Element]]] = defaultdict(list)
    for branch in network.branches:
        if branch.is_closed:
            for own in branch.bus_ids:
                neighbours[own] += [(other, branch) for other in branch.bus_ids]
    fed_by: dict[str, str | None] = {source.bus_id: None for source in network.sources}
    waiting = deque(fed_by)
    while waiting:
        near = waiting.popleft()
        for far, branch in neighbours[near]:
            if far not in fed_by:
                fed_by[far] = branch.element_id if branch.kind == "transformer" else fed_by[near]
                waiting.append(far)
    return fed_by.get(bus_id)
