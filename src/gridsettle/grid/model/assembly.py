"""Assemble the topology of a balanced network in one switching state."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import NO_NODE, Complexes, Indices
from gridsettle.grid.linear import components, selection
from gridsettle.grid.model.balanced import Branch, Impedance, Line, Network, Regulator, Supply
from gridsettle.grid.model.branch_ends import BranchEnds
from gridsettle.grid.model.impedance_graph import ImpedanceGraph
from gridsettle.grid.model.ports import Ports
from gridsettle.grid.model.topology import Junctions, Regulators, Supplies, Topology
from gridsettle.grid.model.two_ports import (
    TwoPort,
    impedance_two_port,
    line_two_port,
    transformer_two_port,
)


@dataclass(frozen=True)
class Switching:
    """Switch states and tap positions, by id, that replace those of the network model."""

    closed: Mapping[str, bool] = field(default_factory=dict)
    tap_position: Mapping[str, float] = field(default_factory=dict)


def build_topology(
    network: Network,
    switching: Switching | None = None,
    bus_ids: Sequence[str] | None = None,
    branch_ids: Sequence[str] | None = None,
) -> Topology:
    """The id lists fix the order of rows. They may name elements that this network lacks."""
    switching = switching or Switching()
    bus_ids = bus_ids or [bus.bus_id for bus in network.buses]
    branch_ids = branch_ids or [branch.branch_id for branch in network.branches]
    row_of_bus = {bus_id: row for row, bus_id in enumerate(bus_ids)}
    row_of_branch = {branch_id: row for row, branch_id in enumerate(branch_ids)}
    nominal_kv = {bus.bus_id: bus.nominal_kv for bus in network.buses}
    in_service = {bus.bus_id for bus in network.buses if bus.in_service}

    ties, open_ends = [], set()
    for switch in network.switches:
        closed = switching.closed.get(switch.switch_id, switch.closed)
        if switch.to_bus is None and not closed:
            open_ends.add((switch.branch_id, switch.bus_id))
        elif switch.to_bus is not None and closed and {switch.bus_id, switch.to_bus} <= in_service:
            ties.append((row_of_bus[switch.bus_id], row_of_bus[switch.to_bus]))

    count = len(branch_ids)
    bus_of_end = np.full((2, count), NO_NODE)
    two_ports = np.zeros((len(TwoPort._fields), count), complex)
    two_ports[4] = 1
    base_a, rating_a = np.ones((2, count)), np.ones((2, count))
    for branch in network.branches:
        row, ends = row_of_branch[branch.branch_id], (branch.from_bus, branch.to_bus)
        base_a[:, row] = [_amperes(1, nominal_kv[end]) for end in ends]
        rating_a[:, row] = _ratings_a(branch, nominal_kv)
        # As in pandapower, a line to a bus out of service stays charged; a transformer does not.
        if not branch.in_service or not (isinstance(branch, Line) or set(ends) <= in_service):
            continue
        joined = [end in in_service and (branch.branch_id, end) not in open_ends for end in ends]
        bus_of_end[:, row] = [
            row_of_bus[end] if on else NO_NODE for end, on in zip(ends, joined, strict=True)
        ]
        two_ports[:, row] = _two_port(branch, nominal_kv, switching).connected(*joined)

    supplies = [supply for supply in network.supplies if supply.bus_id in in_service]
    node_of_bus, supplies = _number_nodes(row_of_bus, ties, bus_of_end, supplies)
    node_of_end = np.where(bus_of_end == NO_NODE, NO_NODE, node_of_bus[bus_of_end])
    shunt_pu = np.zeros(node_of_bus.max() + 1, complex)
    for shunt in network.shunts:
        if (node := node_of_bus[row_of_bus[shunt.bus_id]]) != NO_NODE:
            shunt_pu[node] += complex(shunt.p_mw, -shunt.q_mvar)
    ybus, yend = _admittances(node_of_end, two_ports[:4], shunt_pu)
    nodes = shunt_pu.size
    free = nodes - len(supplies)
    through = np.where((node_of_end != NO_NODE).all(axis=0), node_of_end, NO_NODE)
    held = np.arange(free, nodes)
    return Topology(
        free=free,
        node_of_terminal=node_of_bus,
        energised_terminals=node_of_bus != NO_NODE,
        ybus=ybus,
        ynetwork=ybus,
        ports=Ports(
            phase_node=np.arange(nodes),
            return_node=np.full(nodes, NO_NODE),
            shares=selection(node_of_bus, nodes).T.tocsr(),
            nodes=nodes,
        ),
        ends=BranchEnds(
            branches=count,
            branch=np.tile(np.arange(count), 2),
            side=np.repeat([0, 1], count),
            node=node_of_end.ravel(),
            admittance=yend,
            rating_pu=(rating_a / base_a).ravel(),
            base_a=base_a.ravel(),
        ),
        supplies=Supplies(
            set_point_pu=np.array([_set_point_pu(supply) for supply in supplies]),
            held_by_bus={
                int(bus): [node_of_bus[bus] - free] for bus in np.flatnonzero(node_of_bus >= free)
            },
            nodes=held,
            admittance=ybus[free:],
        ),
        junctions=Junctions(nodes, node_of_bus, node_of_end.ravel(), held),
        series=ImpedanceGraph(through, two_ports[4], two_ports[5].real, nodes, free),
        regulators=_regulators(network, dict(zip(bus_ids, node_of_bus, strict=True)), free),
    )


def _set_point_pu(supply: Supply) -> complex:
    return supply.vm_pu * np.exp(1j * np.radians(supply.va_degree))


def _regulators(network: Network, node_of: Mapping[str, int], free: int) -> Regulators:
    """Generators on one node act as one. A supply point needs no help to hold its voltage."""
    merged: dict[int, tuple[Regulator, list[float]]] = {}
    for one in network.regulators:
        node, held = node_of[one.bus_id], node_of[one.held_bus or one.bus_id]
        if not (0 <= node < free and 0 <= held < free):
            continue
        first, row = merged.setdefault(held, (one, [node, held, one.vm_pu, 0, 0]))
        shares_node = any(other[0] == node and key != held for key, (_, other) in merged.items())
        if row[0] != node or not math.isclose(row[2], one.vm_pu, abs_tol=1e-6) or shares_node:
            raise SettlementError(
                f"The voltage control of {one.regulator_id} conflicts with "
                f"{'another on its bus' if first is one else first.regulator_id}.",
                "Let the generators of one bus hold one bus at one voltage, and no others hold it.",
            )
        row[3] += -math.inf if one.min_q_mvar is None else one.min_q_mvar
        row[4] += math.inf if one.max_q_mvar is None else one.max_q_mvar
    table = np.array([row for _, row in merged.values()]).reshape(-1, 5)
    nodes, held_nodes = table[:, :2].T.astype(np.int64)
    return Regulators(nodes, held_nodes, table[:, [2]], table[:, [3]], table[:, [4]])


def _amperes(mva: float, kv: float) -> float:
    return 1000 * mva / (math.sqrt(3) * kv)


def _ratings_a(branch: Branch, nominal_kv: Mapping[str, float]) -> tuple[float, ...]:
    if isinstance(branch, Impedance):
        return tuple(
            _amperes(branch.rating_mva, nominal_kv[end]) for end in (branch.from_bus, branch.to_bus)
        )
    if isinstance(branch, Line):
        return branch.rating_a, branch.rating_a
    mva = branch.rated_mva * branch.rating_factor
    return _amperes(mva, branch.hv_kv), _amperes(mva, branch.lv_kv)


def _two_port(branch: Branch, nominal_kv: Mapping[str, float], switching: Switching) -> TwoPort:
    if isinstance(branch, Line):
        return line_two_port(branch, nominal_kv[branch.from_bus])
    if isinstance(branch, Impedance):
        return impedance_two_port(branch)
    position = switching.tap_position.get(branch.branch_id, branch.tap_position)
    return transformer_two_port(
        branch, nominal_kv[branch.from_bus], nominal_kv[branch.to_bus], position
    )


def _number_nodes(
    row_of_bus: Mapping[str, int],
    ties: list[tuple[int, int]],
    bus_of_end: Indices,
    supplies: list[Supply],
) -> tuple[Indices, list[Supply]]:
    """Each bus's node, and the supply point of each supply node."""
    tied = np.array(ties, dtype=np.int64).reshape(-1, 2).T
    group = components(len(row_of_bus), tied)
    through = bus_of_end[:, (bus_of_end != NO_NODE).all(axis=0)]
    island = components(len(row_of_bus), np.hstack([tied, through]))

    supply_of_group: dict[int, Supply] = {}
    for supply in supplies:
        first = supply_of_group.setdefault(int(group[row_of_bus[supply.bus_id]]), supply)
        if (first.vm_pu, first.va_degree) != (supply.vm_pu, supply.va_degree):
            raise SettlementError(
                f"The supply points at buses {first.bus_id} and {supply.bus_id} are joined "
                "without impedance but hold different voltages.",
                "Give them one voltage, or open the switch between them.",
            )
    if not supply_of_group:
        raise SettlementError("No supply point is on a bus in service.", "Put one in service.")

    energised = np.isin(island, island[[row_of_bus[supply.bus_id] for supply in supplies]])
    free_groups = np.setdiff1d(group[energised], list(supply_of_group))
    ordered = np.concatenate([free_groups, list(supply_of_group)])
    node_of_group = np.full(group.max() + 1, NO_NODE)
    node_of_group[ordered] = np.arange(ordered.size)
    return node_of_group[group], list(supply_of_group.values())


def _admittances(
    node_of_end: Indices, two_ports: Complexes, shunt_pu: Complexes
) -> tuple[Any, Any]:
    """Matrices from node voltages to currents: into the network, and into each branch end."""
    ends = np.arange(node_of_end.size).reshape(node_of_end.shape)
    rows, columns = ends[[0, 0, 1, 1]], node_of_end[[0, 1, 0, 1]]
    at_node = node_of_end[[0, 0, 1, 1]]
    live = (columns != NO_NODE) & (at_node != NO_NODE)
    nodes = shunt_pu.size
    yend = sparse.csr_array((two_ports[live], (rows[live], columns[live])), (ends.size, nodes))
    ybus = sparse.csr_array((two_ports[live], (at_node[live], columns[live])), (nodes, nodes))
    return sparse.csr_array(ybus + sparse.diags_array(shunt_pu)), yend
