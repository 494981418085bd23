"""The distinct switching states of a run of intervals, each built once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from gridsettle.grid.arrays import Floats, Indices
from gridsettle.grid.model.assembly import Switching, build_topology
from gridsettle.grid.model.balanced import Network
from gridsettle.grid.model.topology import Topology

State = tuple[int, tuple[tuple[str, bool], ...], tuple[tuple[str, float], ...]]


@dataclass
class StateTable:
    """A state is a network's place in `networks`, and the switches and taps that differ from it."""

    networks: Sequence[Network]
    bus_ids: list[str]
    branch_ids: list[str]
    _topologies: dict[State, Topology] = field(default_factory=dict)

    def states(
        self,
        network_index: Indices,
        closed: Mapping[str, Floats],
        tap_position: Mapping[str, Floats],
    ) -> tuple[list[State], Indices]:
        """The states in order of first use, and each interval's. NaN leaves the model's own."""
        columns = np.vstack([network_index, *closed.values(), *tap_position.values()]).astype(float)
        _, first, inverse = np.unique(
            np.nan_to_num(columns, nan=np.inf), axis=1, return_index=True, return_inverse=True
        )
        numbers: dict[State, int] = {}
        number_of = np.zeros(first.size, np.int64)
        for distinct in np.argsort(first):
            at = first[distinct]
            network = self.networks[network_index[at]]
            switches = (
                (one.switch_id, not one.closed)
                for one in network.switches
                if one.switch_id in closed and closed[one.switch_id][at] == (not one.closed)
            )
            taps = (
                (one.branch_id, float(position))
                for one in network.transformers
                if one.branch_id in tap_position
                and abs((position := tap_position[one.branch_id][at]) - one.tap_position) > 0
            )
            state = int(network_index[at]), tuple(switches), tuple(taps)
            number_of[distinct] = numbers.setdefault(state, len(numbers))
        return list(numbers), number_of[inverse.ravel()]

    def topology(self, state: State) -> Topology:
        if state not in self._topologies:
            index, closed, taps = state
            self._topologies[state] = build_topology(
                self.networks[index],
                Switching(dict(closed), dict(taps)),
                self.bus_ids,
                self.branch_ids,
            )
        return self._topologies[state]
