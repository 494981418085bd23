"""The Victorian Power Exchange's method (Rodriguez 2000, 4.3).

Each load is matched with generators by electrical distance, and pays for the flows that this
transfer adds to. Generators pay likewise for theirs (3.3.1). Every load reaches every branch, so
the work is dense.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy
from pydantic import Field

from gridsettle.allocation.inputs import SolvedPeriod
from gridsettle.allocation.method import from_branches
from gridsettle.allocation.methods.flow_graph import NOISE_MW
from gridsettle.allocation.methods.tracing import GENERATORS, LOADS, SideOptions
from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Complexes, Floats, Indices, divide_or_zero
from gridsettle.grid.linear import Factorised
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.solve.power_flow import OperatingPoints
from gridsettle.grid.solve.sensitivities import flow_sensitivities

MAX_PAIRS = 50_000_000
# Without generator impedance a load sees only the nearest generators. Once those are used up,
# this gives the others equal parts.
UNSEEN = 1e-9


class VpxOptions(SideOptions):
    """`top_hours_percent` is the part of the intervals that count: those of highest demand."""

    top_hours_percent: float = Field(default=10.0, gt=0, le=100)


def fault_contributions(topology: Topology, generators: Indices) -> Floats:
    """Return each generator's share of the current into a fault, as nodes by generators (4.3.1)."""
    admittance = topology.graph.laplacian(1 / topology.graph.series_pu)
    others = np.setdiff1d(np.arange(admittance.shape[0]), generators)
    current = np.zeros((admittance.shape[0], generators.size))
    current[generators, np.arange(generators.size)] = 1
    coupling = admittance[others][:, generators].toarray()
    current[others] = np.abs(Factorised.of(admittance[others][:, others]).solve(coupling))
    return current / current.sum(axis=1, keepdims=True)


def constrained_allocation(fault: Floats, load_mw: Floats, generation_mw: Floats) -> Floats:
    """Return the MW of loads by generators, after losses are taken from these pro rata (4.3.2).

    Each pass serves the same fraction of every load, until the next generator is used up.
    """
    left_mw = generation_mw * load_mw.sum() / generation_mw.sum()
    alive = np.ones(left_mw.size, bool)
    allocation = np.zeros_like(fault)
    drawn = np.zeros_like(load_mw)
    while alive.any():
        per_contribution = load_mw / (fault @ alive)
        asked_mw = per_contribution @ fault
        fractions = np.where(alive, left_mw / asked_mw, np.inf)
        spent = fractions.argmin()
        drawn += fractions[spent] * per_contribution
        left_mw = np.maximum(left_mw - fractions[spent] * asked_mw, 0)
        allocation[:, spent] = fault[:, spent] * drawn
        alive[spent] = False
    return allocation


def participation(
    by_load: Floats,
    by_generator: Floats,
    allocation: Floats,
    load_factor: Floats,
    generator_factor: Floats,
) -> Floats:
    """Return the MW that each load adds to the standing flow, as branches by loads (4.3.4).

    `by_load` and `by_generator` are flow sensitivities, and a factor is one plus a loss factor.
    """
    referred = allocation * load_factor[:, None] / generator_factor
    added = by_load * allocation.sum(axis=1) - by_generator @ referred.T
    return np.where(added > NOISE_MW, added, 0)


def generator_participation(
    by_load: Floats,
    by_generator: Floats,
    allocation: Floats,
    load_factor: Floats,
    generator_factor: Floats,
) -> Floats:
    """Return the same as branches by generators, from the columns of the same allocation."""
    referred = allocation * load_factor[:, None] / generator_factor
    added = by_load @ allocation - by_generator * referred.sum(axis=0)
    return np.where(added > NOISE_MW, added, 0)


def _interval(
    points: OperatingPoints,
    column: int,
    load_mw: Floats,
    generation_mw: Floats,
    fault: Floats,
    generators: Indices,
    loss_factors: Complexes,
    sides: Iterable[int],
) -> Iterator[tuple[int, Indices, Floats]]:
    """Yield each side, its nodes, and their participation in MW as branches by those nodes."""
    topology = points.topology
    from_mw, to_mw = np.split(points.side_power_mva[:, column].real, 2)
    flowing = np.flatnonzero(np.minimum(from_mw, to_mw) < -NOISE_MW)
    sending = flowing + len(from_mw) * (to_mw > from_mw)[flowing]
    loads = np.flatnonzero(load_mw)
    running = np.flatnonzero(generation_mw[generators])
    sources = generators[running]

    allocation = np.zeros((loads.size, sources.size))
    for island in np.unique(topology.graph.island[loads]):
        rows = np.flatnonzero(topology.graph.island[loads] == island)
        columns = np.flatnonzero(topology.graph.island[sources] == island)
        if columns.size:
            near = fault[np.ix_(loads[rows], running[columns])] + UNSEEN
            allocation[np.ix_(rows, columns)] = constrained_allocation(
                near, load_mw[loads[rows]], generation_mw[sources[columns]]
            )
    sensitivity = flow_sensitivities(points, column, sending, np.concatenate([loads, sources]))
    factor = 1 + loss_factors[:, column].real
    by_load, by_generator = np.split(sensitivity, [loads.size], axis=1)
    for side in sides:
        nodes = loads if side == LOADS else sources
        find = participation if side == LOADS else generator_participation
        added = np.zeros((len(from_mw), nodes.size))
        added[flowing] = find(by_load, by_generator, allocation, factor[loads], factor[sources])
        yield side, nodes, added


def _require_supported(period: SolvedPeriod, branch_count: int) -> None:
    """Refuse an unbalanced network, and one too large for dense work."""
    if not period.grid.is_balanced:
        raise SettlementError(
            "vpx cannot share the cost of an unbalanced network. It matches loads with generators "
            "by their part in a balanced fault, which a bus with one or two phases cannot have.",
            "Use tracing or amp_mile_hourly in the tariff.",
        )
    if branch_count * len(period.kwh) > MAX_PAIRS:
        raise SettlementError(
            f"vpx is limited to {MAX_PAIRS:,} pairs of branch and meter.",
            "Use tracing on a grid of this size.",
        )


def _node_powers(points: OperatingPoints, nodes: Indices, mw: Floats) -> tuple[Floats, Floats]:
    """Return load and generation as nodes by intervals, from each connection's node and MW.

    A supply point is a generator while it imports, and a load while it exports.
    """
    demand_mw = np.maximum(mw, 0)
    load_mw = np.maximum(-points.junction_supply_mw, 0)
    generation_mw = np.maximum(points.junction_supply_mw, 0)
    np.add.at(load_mw, nodes, demand_mw)
    np.add.at(generation_mw, nodes, demand_mw - mw)
    return load_mw, generation_mw


def _by_branch(
    period: SolvedPeriod, branch_cost: Floats, options: VpxOptions, connections: Indices
) -> Any:
    """Share each branch's cost by participation in its flow: branches by `connections`."""
    _require_supported(period, len(branch_cost))
    period = period.most_loaded(options.top_hours_percent)
    parts = {LOADS: 1 - options.generator_share, GENERATORS: options.generator_share}
    sides = [side for side, part in parts.items() if part]
    summed = {side: np.zeros((connections.size, len(branch_cost))) for side in sides}
    total = {side: np.zeros(len(branch_cost)) for side in sides}
    faults: dict[Topology, tuple[Indices, Floats]] = {}
    for columns, points in period.grid.blocks():
        topology = points.topology
        nodes = period.junctions(topology)
        if topology not in faults:
            injecting = nodes[(period.kwh < 0).any(axis=1)]
            generators = np.union1d(injecting, np.arange(topology.free, len(points.voltage_pu)))
            faults[topology] = (generators, fault_contributions(topology, generators))
        generators, fault = faults[topology]
        mw = period.mva(columns).real
        load_mw, generation_mw = _node_powers(points, nodes, mw)
        factors = period.loss_factors[np.ix_(topology.terminal_of_node, columns)]
        node_mw = {LOADS: load_mw, GENERATORS: generation_mw}
        for column in range(columns.size):
            powers = (load_mw[:, column], generation_mw[:, column])
            found = _interval(points, column, *powers, fault, generators, factors, sides)
            for side, paying, added in found:
                total[side] += added.sum(axis=1)
                own_mw = np.maximum(side * mw[connections, column], 0)
                active = np.flatnonzero(own_mw)
                at_node = nodes[connections[active]]
                part_of_node = own_mw[active] / node_mw[side][at_node, column]
                place = np.searchsorted(paying, at_node)
                summed[side][active] += added.T[place] * part_of_node[:, None]
    cost = branch_cost.sum(axis=1)
    amounts = sum(summed[side] * divide_or_zero(parts[side] * cost, total[side]) for side in sides)
    return scipy.sparse.csc_array(np.transpose(amounts))


VPX = from_branches(_by_branch, VpxOptions)
