"""The distinct switching states of a run of intervals, each built once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gridsettle.grid.arrays import Floats, Indices
from gridsettle.grid.model.assembly import Switching, build_topology
from gridsettle.grid.model.balanced import Network, Transformer
from gridsettle.grid.model.conductors import Conductors
from gridsettle.grid.model.rows import AnyNetwork, GridRows
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.model.unbalanced import UnbalancedNetwork
from gridsettle.grid.model.unbalanced_assembly import UnbalancedAssembly, opened_by_switch


class State(NamedTuple):
    """A network's place in the month's list, and what differs from that model.

    Only a balanced network has `taps` here. An unbalanced one moves them within a topology, and
    has `stiff_buses`: the supply buses whose voltage is measured.
    """

    network: int
    closed: tuple[tuple[str, bool], ...] = ()
    taps: tuple[tuple[str, float], ...] = ()
    stiff_buses: tuple[str, ...] = ()


@dataclass
class StateTable:
    """Finds the states of a month's networks, and builds their topologies."""

    networks: Sequence[AnyNetwork]
    rows: GridRows
    _topologies: dict[State, Topology] = field(default_factory=dict)
    _conductors: dict[int, Conductors] = field(default_factory=dict)

    def states(
        self,
        network_index: Indices,
        closed: Mapping[str, Floats],
        tap_position: Mapping[str, Floats],
        supply_vm_pu: Mapping[str, Floats],
    ) -> tuple[list[State], Indices]:
        """Return the states in order of first use, and each interval's place among them.

        Each mapping has a value for every interval, by an element's id. NaN leaves the model's own.
        """
        others = (
            tap_position.values() if self.rows.is_balanced else map(np.isnan, supply_vm_pu.values())
        )
        columns = np.vstack([network_index, *closed.values(), *others]).astype(float)
        _, first, inverse = np.unique(
            np.nan_to_num(columns, nan=np.inf), axis=1, return_index=True, return_inverse=True
        )
        numbers: dict[State, int] = {}
        number_of = np.zeros(first.size, np.int64)
        for distinct in np.argsort(first):
            at = first[distinct]
            index = int(network_index[at])
            network = self.networks[index]
            switches = _known_at(at, closed)
            if isinstance(network, Network):
                state = _balanced_state(index, network, switches, _known_at(at, tap_position))
            else:
                state = _unbalanced_state(index, network, switches, _known_at(at, supply_vm_pu))
            number_of[distinct] = numbers.setdefault(state, len(numbers))
        return list(numbers), number_of[inverse.ravel()]

    def topology(self, state: State) -> Topology:
        """Return a state's topology, which is built when it is first asked for."""
        if state not in self._topologies:
            self._topologies[state] = self._build(state)
        return self._topologies[state]

    def _build(self, state: State) -> Topology:
        network = self.networks[state.network]
        if isinstance(network, Network):
            switching = Switching(dict(state.closed), dict(state.taps))
            return build_topology(network, switching, self.rows.bus_ids, self.rows.branch_ids)
        if state.network not in self._conductors:
            self._conductors[state.network] = Conductors.of(network, self.rows)
        conductors = self._conductors[state.network]
        return UnbalancedAssembly(
            network, self.rows, conductors, dict(state.closed), state.stiff_buses
        ).topology()


def _known_at(interval: int, series: Mapping[str, Floats]) -> dict[str, float]:
    return {
        name: float(values[interval])
        for name, values in series.items()
        if not np.isnan(values[interval])
    }


def _balanced_state(
    index: int, network: Network, closed: Mapping[str, float], taps: Mapping[str, float]
) -> State:
    switched = (
        (switch.switch_id, not switch.closed)
        for switch in network.switches
        if closed.get(switch.switch_id, switch.closed) != switch.closed
    )
    moved = (
        (branch_id, taps[branch_id])
        for branch_id, branch in network.tap_changers.items()
        if branch_id in taps
        if not (isinstance(branch, Transformer) and taps[branch_id] == branch.tap_position)
    )
    return State(index, tuple(switched), tuple(moved))


def _unbalanced_state(
    index: int,
    network: UnbalancedNetwork,
    closed: Mapping[str, float],
    supply_vm_pu: Mapping[str, float],
) -> State:
    switched = []
    for element_id, value in sorted(closed.items()):
        element = network.element_of.get(element_id)
        if element is None or element.is_shunt_capacitor:  # its switch sets its position
            continue
        if opened_by_switch(element, bool(value)) != opened_by_switch(element, None):
            switched.append((element_id, bool(value)))
    stiff = (supply.bus_id for supply in network.supplies if supply.bus_id in supply_vm_pu)
    return State(index, tuple(switched), stiff_buses=tuple(stiff))
