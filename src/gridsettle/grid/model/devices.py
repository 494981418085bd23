"""Taps and capacitors that move from interval to interval, within one topology."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gridsettle.grid.arrays import NO_NODE, Floats, Indices
from gridsettle.grid.linear import Varying
from gridsettle.grid.model.primitives import PlacedElement
from gridsettle.grid.model.unbalanced import CapacitorControl, RegulatorControl

Control = RegulatorControl | CapacitorControl


@dataclass(frozen=True, eq=False)
class PlacedControl:
    """A control, the row of the device that it moves, and the element that it measures."""

    settings: Control
    row: int
    sensed: PlacedElement


@dataclass(frozen=True, eq=False)
class Changes:
    """What the devices' positions add to the node admittances and to those of the branch ends."""

    at_nodes: Varying
    at_ends: Varying


@dataclass(frozen=True, eq=False)
class Devices:
    """`by_row` holds the energised devices, by their rows in a matrix of positions."""

    by_row: Mapping[int, PlacedElement] = field(default_factory=dict)
    controls: tuple[PlacedControl, ...] = ()

    @cached_property
    def _entries(self) -> Indices:
        """For each entry of each device's matrix: its row's node and end, and its column's node."""
        entries = [np.zeros((3, 0), np.int64)]
        for device in self.by_row.values():
            row, column = np.indices((device.nodes.size,) * 2).reshape(2, -1)
            entries.append(np.stack([device.nodes[row], device.ends[row], device.nodes[column]]))
        return np.hstack(entries)

    @cached_property
    def _counted(self) -> tuple[Indices, Indices]:
        """The entries that lie between two nodes, and those between a branch end and a node."""
        node, end, column = self._entries != NO_NODE
        return np.flatnonzero(node & column), np.flatnonzero(end & column)

    def changes(self, positions: Floats) -> Changes:
        """Compare `positions`, devices by intervals, with those of the model."""
        node, end, column = self._entries
        values = np.zeros((node.size, positions.shape[1]), complex)
        for interval, standing in enumerate(positions.T.tolist() if self.by_row else []):
            values[:, interval] = np.concatenate(
                [device.change_pu(standing[row]) for row, device in self.by_row.items()]
            )
        at_nodes, at_ends = self._counted
        return Changes(
            Varying(node[at_nodes], column[at_nodes], values[at_nodes]),
            Varying(end[at_ends], column[at_ends], values[at_ends]),
        )
