"""What each row of a month's matrices stands for, through every model that holds in it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsettle.grid.arrays import NO_NODE, Indices
from gridsettle.grid.model.balanced import Network
from gridsettle.grid.model.ports import EVERY_PHASE, Point
from gridsettle.grid.model.unbalanced import NEUTRAL, PHASES, UnbalancedNetwork

AnyNetwork = Network | UnbalancedNetwork


@dataclass(frozen=True)
class GridRows:
    """The first `points` are the buses themselves, in order, each with all of its phases.

    `bus_terminals` and then `source_terminals` are the rows of an unbalanced network's voltages:
    the id of a bus or a source, and a node's number. A balanced network's rows are its buses.
    `device_ids` are the taps and capacitors of an unbalanced network that may move.
    """

    bus_ids: list[str]
    branch_ids: list[str]
    points: list[Point]
    bus_terminals: list[tuple[str, int]]
    source_terminals: list[tuple[str, int]]
    device_ids: list[str]

    @classmethod
    def of(
        cls,
        networks: Sequence[AnyNetwork],
        metered: Iterable[Point] = (),
        measured_devices: Iterable[str] = (),
    ) -> "GridRows":
        """List the rows of networks that are all balanced or all unbalanced.

        `measured_devices` are the ids of elements whose position SCADA gives.
        """
        bus_ids = sorted({bus.bus_id for network in networks for bus in network.buses})
        branch_ids = {branch.branch_id for network in networks for branch in network.branches}
        unbalanced = [network for network in networks if isinstance(network, UnbalancedNetwork)]
        known = set(bus_ids) if unbalanced else set()
        on_phases = {
            point for point in metered if point.phases != EVERY_PHASE and point.bus_id in known
        }
        bus_terminals = {
            (bus_id, node)
            for network in unbalanced
            for bus_id, nodes in network.nodes_of_bus.items()
            for node in nodes
        }
        source_terminals = {
            (source.source_id, place)
            for network in unbalanced
            for source in network.sources
            for place in range(len(source.nodes))
        }
        measured = set(measured_devices)
        device_ids = {name for network in unbalanced for name in _devices(network, measured)}
        return cls(
            bus_ids=bus_ids,
            branch_ids=sorted(branch_ids),
            points=[*map(Point, bus_ids), *sorted(on_phases)],
            bus_terminals=sorted(bus_terminals),
            source_terminals=sorted(source_terminals),
            device_ids=sorted(device_ids),
        )

    @property
    def is_balanced(self) -> bool:
        return not self.bus_terminals

    @cached_property
    def row_of_bus(self) -> dict[str, int]:
        return {bus_id: row for row, bus_id in enumerate(self.bus_ids)}

    @cached_property
    def row_of_branch(self) -> dict[str, int]:
        return {branch_id: row for row, branch_id in enumerate(self.branch_ids)}

    @cached_property
    def row_of_point(self) -> dict[Point, int]:
        return {point: row for row, point in enumerate(self.points)}

    @cached_property
    def row_of_terminal(self) -> dict[tuple[str, int], int]:
        """The rows of the buses' terminals. The sources' follow them."""
        return {terminal: row for row, terminal in enumerate(self.bus_terminals)}

    @cached_property
    def phase_terminals(self) -> Indices:
        """The rows of the three phases and the neutral, by buses. NO_NODE is one that is absent."""
        return np.array(
            [
                [self.row_of_terminal.get((bus_id, node), NO_NODE) for bus_id in self.bus_ids]
                for node in (*PHASES, NEUTRAL)
            ]
        )


def _devices(network: UnbalancedNetwork, measured: set[str]) -> set[str]:
    """Return the ids of the elements that a control or SCADA may move."""
    movable = {element.element_id for element in network.elements if element.is_movable}
    return {
        *(control.transformer_id for control in network.regulator_controls),
        *(control.capacitor_id for control in network.capacitor_controls),
        *(measured & movable),
    }
