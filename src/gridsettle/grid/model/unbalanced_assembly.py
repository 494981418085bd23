"""Assemble the topology of an unbalanced network in one switching state."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from gridsettle.grid.arrays import NO_NODE, Complexes, Flags, Indices, Sparse
from gridsettle.grid.linear import components, selection
from gridsettle.grid.model.branch_ends import BranchEnds
from gridsettle.grid.model.conductors import Conductors
from gridsettle.grid.model.devices import Control, Devices, PlacedControl
from gridsettle.grid.model.ports import Ports, missing_phases, node_pairs
from gridsettle.grid.model.primitives import (
    PlacedElement,
    at_position,
    is_switched_off_bank,
    model_position,
    open_conductors,
    terminal_span,
    with_open,
)
from gridsettle.grid.model.rows import GridRows
from gridsettle.grid.model.topology import (
    Junctions,
    SeriesConductors,
    Shuntless,
    Supplies,
    Topology,
)
from gridsettle.grid.model.unbalanced import GROUND, NEUTRAL, Element, Source, UnbalancedNetwork

# A conductor that nothing ties to ground has no defined voltage. This share of its own admittance,
# a few rounding errors, gives it one.
LEAK = 1e-14
LEAST_LEAK_PU = 1e-12
# A source whose bus's voltage is measured is made this stiff, so that the bus holds that voltage.
STIFF_PU = 1e7


def opened_by_switch(element: Element, closed: bool | None) -> tuple[int, ...]:
    """Return the rows of an element's open conductors. `closed` is SCADA's word, if it has one."""
    if closed or is_switched_off_bank(element):
        return ()
    if not element.in_service or (closed is False and element.kind != "line"):
        return tuple(range(len(element.admittance_s)))
    modelled = open_conductors(element)
    if closed is None:
        return modelled
    far_end = terminal_span(element, 1)  # the line stays charged from its near end
    return tuple(sorted({*modelled, *range(far_end.start, far_end.stop)}))


@dataclass(frozen=True, eq=False)
class UnbalancedAssembly:
    """The steps from an unbalanced network to its topology.

    `closed` has the switches that differ from the model, and `stiff_buses` the supply buses
    whose voltage is measured.
    """

    network: UnbalancedNetwork
    rows: GridRows
    conductors: Conductors
    closed: Mapping[str, bool]
    stiff_buses: Collection[str] = ()

    def topology(self) -> Topology:
        """Build the topology."""
        to_ends = self._to_conductors(self.conductors)
        ynetwork = self._node_admittance(to_ends, self._node_flags(~self._energised))
        ysources = self._source_admittance()
        supplies = self._supplies(ysources)
        ends = self._ends(to_ends)
        return Topology(
            free=self._free,
            node_of_terminal=self._node_of_terminal,
            energised_terminals=np.pad(self._energised, (0, len(self.rows.source_terminals))),
            ybus=scipy.sparse.csr_array(ynetwork + ysources),
            ynetwork=ynetwork,
            ports=self._ports(),
            ends=ends,
            supplies=supplies,
            junctions=self._junctions(ends, supplies),
            series=self._series(ysources),
            shuntless=self._shuntless(ysources),
            devices=self._devices(),
        )

    @cached_property
    def _opened(self) -> dict[int, tuple[int, ...]]:
        """The open conductors of each element that has any, by the element's place."""
        found = (
            (place, opened_by_switch(element, self.closed.get(element.element_id)))
            for place, element in enumerate(self.network.elements)
        )
        return {place: opened for place, opened in found if opened}

    def _to_conductors(self, conductors: Conductors) -> Sparse:
        """Return the matrix from the nodes' voltages to the currents into the conductors."""
        return conductors.admittance_pu(self._replaced(conductors, series=False)) @ self._at_nodes

    def _replaced(self, conductors: Conductors, series: bool) -> dict[int, Complexes]:
        """Return the admittances, in siemens, of the elements with open conductors."""
        replaced = {}
        for place, opened in self._opened.items():
            element = conductors.elements[place]
            whole = at_position(element, model_position(element))
            replaced[place] = with_open(element.series_admittance_s if series else whole, opened)
        return replaced

    @cached_property
    def _terminal_of_conductor(self) -> Indices:
        """NO_NODE for a conductor that is grounded or open."""
        terminal = self.conductors.terminal.copy()
        for place, opened in self._opened.items():
            terminal[self.conductors.first[place] + np.array(opened)] = NO_NODE
        return terminal

    def _source_terminals(self, source: Source) -> Indices:
        return np.array([self.rows.row_of_terminal[source.bus_id, node] for node in source.nodes])

    def _held_terminals(self, source: Source) -> Indices:
        first = self.rows.source_terminals.index((source.source_id, 0))
        return len(self.rows.bus_terminals) + first + np.arange(len(source.nodes))

    def _reached(self, pairs: Indices) -> Flags:
        """Say which bus terminals the sources reach. Vertices after the terminals are elements."""
        terminals = len(self.rows.bus_terminals)
        joined = pairs[:, (pairs != NO_NODE).all(axis=0)]
        island = components(terminals + len(self.network.elements), joined)[:terminals]
        fed = np.concatenate([self._source_terminals(source) for source in self.network.sources])
        return np.isin(island, island[fed])

    @cached_property
    def _through_elements(self) -> Indices:
        """2 by conductors: each one's terminal, and the vertex of its element."""
        vertex = len(self.rows.bus_terminals) + self.conductors.element
        return np.stack([self._terminal_of_conductor, vertex])

    @cached_property
    def _energised(self) -> Flags:
        """For each bus terminal, whether a source feeds it through conductors and windings.

        A neutral feeds no winding, so it does not keep alive what lies behind an open switch.
        Nor does a capacitor bank feed its own star point, which floats while the bank is off.
        """
        elements = self.network.elements
        is_bank = np.array([element.is_shunt_capacitor for element in elements], bool)
        terminal = np.where(is_bank[self.conductors.element], NO_NODE, self._terminal_of_conductor)
        partner = self.conductors.partner
        is_winding = (partner == np.arange(partner.size)) & (terminal != NO_NODE)
        is_neutral = np.array([node == NEUTRAL for _, node in self.rows.bus_terminals])
        windings = self._through_elements[:, is_winding & ~is_neutral[terminal]]
        return self._reached(np.hstack([np.stack([terminal, terminal[partner]]), windings]))

    @cached_property
    def _solved(self) -> Flags:
        """For each bus terminal, whether it has a voltage: neutrals and coupled conductors too."""
        return self._reached(self._through_elements)

    @property
    def _free(self) -> int:
        return int(self._solved.sum())

    @cached_property
    def _device_places(self) -> dict[int, int]:
        """For the row of each device that is energised, its place among the elements."""
        places = {}
        for row, device_id in enumerate(self.rows.device_ids):
            if (place := self.conductors.place_of_element.get(device_id)) is not None:
                terminals = self._terminal_of_conductor[self.conductors.span(place)]
                if self._energised[terminals[terminals != NO_NODE]].any():
                    places[row] = place
        return places

    @cached_property
    def _node_of_terminal(self) -> Indices:
        on_device = np.isin(self.conductors.element, list(self._device_places.values()))
        border = np.setdiff1d(self._terminal_of_conductor[on_device], [NO_NODE])
        interior = np.setdiff1d(np.flatnonzero(self._solved), border)
        held = [self._held_terminals(source) for source in self.network.sources]
        ordered = np.concatenate([interior, border, *held])
        node = np.full(len(self.rows.bus_terminals) + len(self.rows.source_terminals), NO_NODE)
        node[ordered] = np.arange(ordered.size)
        return node

    @property
    def _nodes(self) -> int:
        return self._free + sum(len(source.nodes) for source in self.network.sources)

    @cached_property
    def _node_of_conductor(self) -> Indices:
        terminal = self._terminal_of_conductor
        return np.where(terminal == NO_NODE, NO_NODE, self._node_of_terminal[terminal])

    @cached_property
    def _at_nodes(self) -> Sparse:
        """Conductors by nodes."""
        return selection(self._node_of_conductor, self._nodes)

    def _node_flags(self, at_terminals: Flags) -> Flags:
        """Turn a flag for each bus terminal into one for each node. Held nodes have none."""
        flags = np.zeros(self._nodes, bool)
        flags[self._node_of_terminal[np.flatnonzero(at_terminals & self._solved)]] = True
        return flags

    def _node_admittance(self, to_conductors: Sparse, leaking: Flags) -> Sparse:
        """Add up the conductors' currents at their nodes."""
        admittance = self._at_nodes.T @ to_conductors
        leak = np.maximum(LEAK * np.abs(admittance.diagonal()), LEAST_LEAK_PU)
        return scipy.sparse.csr_array(admittance + scipy.sparse.diags_array(leak * leaking))

    @cached_property
    def _base_kv(self) -> dict[str, float]:
        """Each bus's nominal voltage to ground."""
        return {bus.bus_id: bus.nominal_kv / math.sqrt(3) for bus in self.network.buses}

    def _source_admittance(self) -> Sparse:
        """Return the admittances between the sources' held nodes and their buses."""
        total = scipy.sparse.csr_array((self._nodes, self._nodes), dtype=complex)
        for source in self.network.sources:
            admittance_pu = source.admittance_s * self._base_kv[source.bus_id] ** 2
            if source.bus_id in self.stiff_buses:
                admittance_pu = np.diag(np.full(len(source.nodes), STIFF_PU, complex))
            at_bus = selection(self._node_of_terminal[self._source_terminals(source)], self._nodes)
            held = selection(self._node_of_terminal[self._held_terminals(source)], self._nodes)
            total += (at_bus - held).T @ scipy.sparse.csr_array(admittance_pu) @ (at_bus - held)
        return total

    def _supplies(self, ysources: Sparse) -> Supplies:
        set_point_pu: list[complex] = []
        held_by_bus: dict[int, list[int]] = defaultdict(list)
        for source in self.network.sources:
            places = range(len(set_point_pu), len(set_point_pu) + len(source.nodes))
            held_by_bus[self.rows.row_of_bus[source.bus_id]] += places
            set_point_pu += list(source.voltage_v / 1000 / self._base_kv[source.bus_id])
        fed = np.concatenate([self._source_terminals(source) for source in self.network.sources])
        nodes = self._node_of_terminal[np.unique(fed)]
        return Supplies(np.array(set_point_pu), dict(held_by_bus), nodes, -ysources[nodes])

    @cached_property
    def _conductor_of_end(self) -> Indices:
        return np.flatnonzero(self.conductors.branch != NO_NODE)

    @cached_property
    def _end_of_conductor(self) -> Indices:
        is_end = self.conductors.branch != NO_NODE
        return np.where(is_end, np.cumsum(is_end) - 1, NO_NODE)

    def _ends(self, to_conductors: Sparse) -> BranchEnds:
        own = self._conductor_of_end
        base_a = 1000 / self.conductors.base_kv[own]
        return BranchEnds(
            branches=len(self.rows.branch_ids),
            branch=self.conductors.branch[own],
            side=self.conductors.side[own],
            node=self._node_of_conductor[own],
            admittance=to_conductors[own],
            rating_pu=self.conductors.rating_a[own] / base_a,
            base_a=base_a,
        )

    def _series(self, ysources: Sparse) -> SeriesConductors:
        replaced_s = self._replaced(self.conductors, series=True)
        primitives = self.conductors.series_admittance_pu(replaced_s)
        to_conductors = primitives @ self._at_nodes
        # Without their capacitance even energised conductors may float.
        ynetwork = self._node_admittance(to_conductors, self._node_flags(self._solved))
        own = self._conductor_of_end
        partner_end = self._end_of_conductor[self.conductors.partner[own]]
        first_end, conductor_of_end = np.unique(
            np.minimum(np.arange(own.size), partner_end), return_inverse=True
        )
        ybus = scipy.sparse.csr_array(ynetwork + ysources)
        return SeriesConductors(ybus, to_conductors[own], first_end, conductor_of_end)

    def _shuntless(self, ysources: Sparse) -> Shuntless:
        bare = self.conductors.without_shunts
        ynetwork = self._node_admittance(self._to_conductors(bare), self._node_flags(self._solved))
        by_row = {row: self._placed(bare, place) for row, place in self._device_places.items()}
        return Shuntless(scipy.sparse.csr_array(ynetwork + ysources), ynetwork, Devices(by_row))

    def _ports(self) -> Ports:
        port_of_pair: dict[tuple[int, int], int] = {}
        entries = []
        for column, (bus_id, phases) in enumerate(self.rows.points):
            pairs = self._energised_pairs(bus_id, phases)
            for pair in pairs:
                port = port_of_pair.setdefault(pair, len(port_of_pair))
                entries.append((port, column, 1 / len(pairs)))
        port, point, share = np.array(entries).reshape(-1, 3).T
        shape = (len(port_of_pair), len(self.rows.points))
        terminals = np.array(list(port_of_pair), np.int64).reshape(-1, 2).T
        nodes = np.where(terminals == NO_NODE, NO_NODE, self._node_of_terminal[terminals])
        shares = scipy.sparse.csr_array((share, (port.astype(int), point.astype(int))), shape)
        return Ports(nodes[0], nodes[1], shares, self._nodes)

    def _energised_pairs(self, bus_id: str, phases: str) -> list[tuple[int, int]]:
        """Return a point's ports as pairs of terminals, or none unless all of them are live."""
        network = self.network
        nodes_of_bus = network.nodes_of_bus if phases else network.connected_nodes_of_bus
        bus_nodes = nodes_of_bus.get(bus_id, ())
        if missing_phases(phases, bus_nodes):
            return []
        terminal = {node: self.rows.row_of_terminal[bus_id, node] for node in bus_nodes}
        pairs = node_pairs(phases, bus_nodes)
        for node in {node for pair in pairs for node in pair} - {GROUND}:
            if not (self._solved if node == NEUTRAL else self._energised)[terminal[node]]:
                return []
        return [(terminal[phase], terminal.get(back, NO_NODE)) for phase, back in pairs]

    def _junctions(self, ends: BranchEnds, supplies: Supplies) -> Junctions:
        row_of_bus = self.rows.row_of_bus
        of_side = np.full(ends.sides * ends.branches, NO_NODE)
        own_bus = self.conductors.bus[self._conductor_of_end]
        of_side[ends.side * ends.branches + ends.branch] = own_bus
        bus_of_node = {
            node: row_of_bus[source.bus_id]
            for source in self.network.sources
            for node in self._node_of_terminal[self._source_terminals(source)]
        }
        return Junctions(
            count=len(row_of_bus),
            of_point=np.array([row_of_bus[point.bus_id] for point in self.rows.points]),
            of_side=of_side,
            of_supply=np.array([bus_of_node[node] for node in supplies.nodes]),
        )

    def _placed(self, conductors: Conductors, place: int) -> PlacedElement:
        own = conductors.span(place)
        return PlacedElement(
            element=conductors.elements[place],
            opened=self._opened.get(place, ()),
            nodes=self._node_of_conductor[own],
            ends=self._end_of_conductor[own],
            base_kv=conductors.base_kv[own],
        )

    def _devices(self) -> Devices:
        conductors = self.conductors
        by_row = {
            row: self._placed(conductors, place) for row, place in self._device_places.items()
        }
        row_of = {
            device.element.element_id: row
            for row, device in by_row.items()
            if device.element.in_service
        }
        network = self.network
        moved: list[tuple[str, Control]] = [
            *((control.transformer_id, control) for control in network.regulator_controls),
            *((control.capacitor_id, control) for control in network.capacitor_controls),
        ]
        controls = []
        for device_id, control in moved:
            if device_id in row_of:
                place = conductors.place_of_element[control.sensor.element_id]
                sensed = self._placed(conductors, place)
                controls.append(PlacedControl(control, row_of[device_id], sensed))
        return Devices(by_row, tuple(controls))
