"""Assemble the topology of a balanced network in one switching state."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import scipy
from numpy.typing import NDArray

from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import NO_NODE, Complexes, Floats, Indices, Sparse
from gridsettle.grid.linear import components, selection
from gridsettle.grid.model.balanced import Branch, Impedance, Line, Network, Supply, Switch
from gridsettle.grid.model.branch_ends import BranchEnds
from gridsettle.grid.model.impedance_graph import ImpedanceGraph
from gridsettle.grid.model.ports import Ports
from gridsettle.grid.model.regulators import Regulators
from gridsettle.grid.model.taps import impedance_on_tap, transformer_on_tap
from gridsettle.grid.model.topology import Junctions, Shuntless, Supplies, Topology, Unmetered
from gridsettle.grid.model.two_ports import (
    OPEN,
    TwoPort,
    impedance_two_port,
    line_two_port,
    transformer_two_port,
)

Kilovolts = TypeVar("Kilovolts", float, Floats)


@dataclass(frozen=True)
class Switching:
    """Switch states and tap positions, by id, that replace those of the network model."""

    closed: Mapping[str, bool] = field(default_factory=dict)
    tap_position: Mapping[str, float] = field(default_factory=dict)

    def is_closed(self, switch: Switch) -> bool:
        return self.closed.get(switch.switch_id, switch.closed)


@dataclass(frozen=True, eq=False)
class _Branches:
    """Each array has a column for every branch, and a row for each end or each field of TwoPort.

    `bus_of_end` is NO_NODE at an end that is open.
    """

    bus_of_end: Indices
    two_ports: Complexes
    base_a: Floats
    rating_a: Floats


def build_topology(
    network: Network,
    switching: Switching | None = None,
    bus_ids: Sequence[str] | None = None,
    branch_ids: Sequence[str] | None = None,
) -> Topology:
    """Build the topology of a network, by default in the state of its model.

    The id lists fix the order of rows. They may name elements that this network lacks.
    """
    switching = switching or Switching()
    bus_ids = bus_ids or [bus.bus_id for bus in network.buses]
    branch_ids = branch_ids or [branch.branch_id for branch in network.branches]
    row_of_bus = {bus_id: row for row, bus_id in enumerate(bus_ids)}
    in_service = {bus.bus_id for bus in network.buses if bus.in_service}
    branches = _branches(network, switching, row_of_bus, branch_ids, in_service)
    ties = [
        (row_of_bus[switch.bus_id], row_of_bus[switch.to_bus])
        for switch in network.switches
        if switch.to_bus in in_service and switch.bus_id in in_service
        if switching.is_closed(switch)
    ]
    supplies = [supply for supply in network.supplies if supply.bus_id in in_service]
    node_of_bus, supplies = _number_nodes(row_of_bus, ties, branches.bus_of_end, supplies)
    nodes = int(node_of_bus.max()) + 1
    free = nodes - len(supplies)
    held = np.arange(free, nodes)

    is_open = branches.bus_of_end == NO_NODE
    node_of_end = np.where(is_open, NO_NODE, node_of_bus[branches.bus_of_end])
    node_of = dict(zip(bus_ids, node_of_bus.tolist(), strict=True))
    shunts = [(shunt.bus_id, complex(shunt.p_mw, -shunt.q_mvar)) for shunt in network.shunts]
    shunt_pu = _at_nodes(node_of, shunts)
    admittances = branches.two_ports[:4]
    series_pu, shift_rad = branches.two_ports[4:6]
    end_shunt_mw = branches.two_ports[6:8].real
    branch_shunt_mw = selection(node_of_end.ravel(), nodes).T @ end_shunt_mw.ravel()
    shunt_mw = shunt_pu.real + branch_shunt_mw
    ytotal, yend = _admittances(node_of_end, admittances, shunt_pu)
    unmetered = _unmetered(network, node_of, branch_ids, node_of_end, admittances)
    ybus = ytotal - unmetered.admittance if unmetered else ytotal
    through = np.where((node_of_end != NO_NODE).all(axis=0), node_of_end, NO_NODE)
    graph = ImpedanceGraph(through, series_pu, shift_rad.real, nodes, free, shunt_mw)
    count = len(branch_ids)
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
            rating_pu=(branches.rating_a / branches.base_a).ravel(),
            base_a=branches.base_a.ravel(),
        ),
        supplies=Supplies(
            set_point_pu=np.array([_set_point_pu(supply) for supply in supplies]),
            held_by_bus={
                int(bus): [node_of_bus[bus] - free] for bus in np.flatnonzero(node_of_bus >= free)
            },
            nodes=held,
            admittance=ytotal[free:],
        ),
        junctions=Junctions(nodes, node_of_bus, node_of_end.ravel(), held),
        series=graph,
        shuntless=_shuntless(graph, branches.two_ports[8].real, unmetered),
        regulators=Regulators.of(network.regulators, node_of, free),
        unmetered=unmetered,
    )


def _branches(
    network: Network,
    switching: Switching,
    row_of_bus: Mapping[str, int],
    branch_ids: Sequence[str],
    in_service: set[str],
) -> _Branches:
    """Tabulate the branches as their switches leave them. `in_service` has the ids of buses."""
    row_of_branch = {branch_id: row for row, branch_id in enumerate(branch_ids)}
    nominal_kv = {bus.bus_id: bus.nominal_kv for bus in network.buses}
    open_ends = {
        (switch.branch_id, switch.bus_id)
        for switch in network.switches
        if switch.to_bus is None and not switching.is_closed(switch)
    }
    branches = network.branches
    rows = np.array([row_of_branch[branch.branch_id] for branch in branches], np.int64)
    ends_kv = [(nominal_kv[branch.from_bus], nominal_kv[branch.to_bus]) for branch in branches]
    ratings_a = _columns([_ratings_a(branch, nominal_kv) for branch in branches], 2, float)

    live_rows = []
    buses = []
    two_ports = []
    for branch in branches:
        at_from = branch.from_bus in in_service
        at_to = branch.to_bus in in_service
        # As in pandapower, a line to a bus out of service stays charged; a transformer does not.
        if not branch.in_service or not (isinstance(branch, Line) or (at_from and at_to)):
            continue
        at_from = at_from and (branch.branch_id, branch.from_bus) not in open_ends
        at_to = at_to and (branch.branch_id, branch.to_bus) not in open_ends
        from_row = row_of_bus[branch.from_bus] if at_from else NO_NODE
        to_row = row_of_bus[branch.to_bus] if at_to else NO_NODE
        position = switching.tap_position.get(branch.branch_id)
        live_rows.append(row_of_branch[branch.branch_id])
        buses.append((from_row, to_row))
        two_ports.append(_two_port(network, branch, nominal_kv, position).connected(at_from, at_to))

    count = len(branch_ids)
    table = _Branches(
        bus_of_end=np.full((2, count), NO_NODE),
        two_ports=np.repeat(np.array(OPEN, complex)[:, None], count, axis=1),
        base_a=np.ones((2, count)),
        rating_a=np.ones((2, count)),
    )
    table.base_a[:, rows] = _amperes(1, _columns(ends_kv, 2, float))
    is_rated = ratings_a.min(axis=0) > 0  # one out of service needs no rating
    table.rating_a[:, rows[is_rated]] = ratings_a[:, is_rated]
    table.bus_of_end[:, live_rows] = _columns(buses, 2, int)
    table.two_ports[:, live_rows] = _columns(two_ports, len(OPEN), complex)
    return table


def _columns(tuples: Sequence[tuple[Any, ...]], size: int, dtype: type) -> NDArray[Any]:
    """Return an array with a column for each tuple of `size` values."""
    return np.fromiter(chain.from_iterable(tuples), dtype).reshape(-1, size).T


def _set_point_pu(supply: Supply) -> complex:
    return supply.vm_pu * np.exp(1j * np.radians(supply.va_degree))


def _at_nodes(node_of: Mapping[str, int], at_buses: Iterable[tuple[str, complex]]) -> Complexes:
    """Add up values at their buses' nodes, without those of de-energised buses."""
    total = np.zeros(max(node_of.values()) + 1, complex)
    for bus_id, value in at_buses:
        if node_of[bus_id] != NO_NODE:
            total[node_of[bus_id]] += value
    return total


def _unmetered(
    network: Network,
    node_of: Mapping[str, int],
    branch_ids: Sequence[str],
    node_of_end: Indices,
    two_ports: Complexes,
) -> Unmetered | None:
    """Gather the demand that no meter covers, or return None if the model has none."""
    shunts = [shunt for shunt in network.shunts if shunt.is_demand and shunt.p_mw]
    external_ids = [branch.branch_id for branch in network.impedances if branch.is_external]
    if not (network.wards or shunts or external_ids):
        return None
    wards = [(ward.bus_id, complex(ward.p_mw, ward.q_mvar)) for ward in network.wards]
    shunt_mw = _at_nodes(node_of, [(shunt.bus_id, shunt.p_mw) for shunt in shunts])
    external = np.flatnonzero(np.isin(branch_ids, external_ids))
    whole, _ = _admittances(node_of_end[:, external], two_ports[:, external], shunt_mw)
    # The Hermitian part of an admittance takes all of its active power.
    admittance = scipy.sparse.csr_array((whole + whole.conj().T) / 2)
    return Unmetered(_at_nodes(node_of, wards), shunt_mw.real, external, admittance)


def _shuntless(graph: ImpedanceGraph, ratio: Floats, unmetered: Unmetered | None) -> Shuntless:
    """Join the nodes by each closed branch's ideal transformer and series impedance."""
    turns = ratio * np.exp(1j * graph.shift_rad)
    two_ports = np.array([1 / ratio**2, -1 / turns.conj(), -1 / turns, np.ones_like(turns)])
    two_ports /= graph.series_pu
    no_shunts = np.zeros(graph.nodes, complex)
    ybus, _ = _admittances(graph.ends, two_ports, no_shunts)
    if unmetered is None:
        return Shuntless(ybus, ybus)
    two_ports[:, unmetered.external_branches] = 0
    ynetwork, _ = _admittances(graph.ends, two_ports, no_shunts)
    return Shuntless(ybus, ynetwork)


def _amperes(mva: float, kv: Kilovolts) -> Kilovolts:
    """Return the line current of a three-phase power."""
    return 1000 * mva / (math.sqrt(3) * kv)


def _ratings_a(branch: Branch, nominal_kv: Mapping[str, float]) -> tuple[float, ...]:
    """Return the rated current at the from end and at the to end."""
    if isinstance(branch, Impedance):
        return tuple(
            _amperes(branch.rating_mva, nominal_kv[end]) for end in (branch.from_bus, branch.to_bus)
        )
    if isinstance(branch, Line):
        return branch.rating_a, branch.rating_a
    mva = branch.rated_mva * branch.rating_factor
    return _amperes(mva, branch.hv_kv), _amperes(mva, branch.lv_kv)


def _two_port(
    network: Network, branch: Branch, nominal_kv: Mapping[str, float], position: float | None
) -> TwoPort:
    """Return a branch's two-port on a tap position, or as the model has it if that is None."""
    if isinstance(branch, Line):
        return line_two_port(branch, nominal_kv[branch.from_bus])
    if isinstance(branch, Impedance):
        return impedance_two_port(impedance_on_tap(network, branch, position))
    tapped, tap = transformer_on_tap(network, branch, position)
    return transformer_two_port(tapped, nominal_kv[branch.from_bus], nominal_kv[branch.to_bus], tap)


def _number_nodes(
    row_of_bus: Mapping[str, int],
    ties: list[tuple[int, int]],
    bus_of_end: Indices,
    supplies: list[Supply],
) -> tuple[Indices, list[Supply]]:
    """Return each bus's node, and the supply point of each held node.

    `ties` are the pairs of buses that closed switches join.
    """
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
) -> tuple[Sparse, Sparse]:
    """Return the matrices from node voltages to the currents into the nodes and the branch ends.

    `two_ports` has a row for each of ff, ft, tf and tt.
    """
    current_side = [0, 0, 1, 1]
    voltage_side = [0, 1, 0, 1]
    end = np.arange(node_of_end.size).reshape(node_of_end.shape)[current_side]
    row = node_of_end[current_side]
    column = node_of_end[voltage_side]
    live = (row != NO_NODE) & (column != NO_NODE)
    nodes = shunt_pu.size
    yend = scipy.sparse.csr_array(
        (two_ports[live], (end[live], column[live])), (node_of_end.size, nodes)
    )
    ybus = scipy.sparse.csr_array((two_ports[live], (row[live], column[live])), (nodes, nodes))
    return scipy.sparse.csr_array(ybus + scipy.sparse.diags_array(shunt_pu)), yend
