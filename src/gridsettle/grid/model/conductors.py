"""Every conductor of an unbalanced network in one flat table, made once for all its topologies."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from gridsettle.grid.arrays import NO_NODE, Complexes, Floats, Indices, Sparse
from gridsettle.grid.model.primitives import at_position, model_position
from gridsettle.grid.model.rows import GridRows
from gridsettle.grid.model.shuntless import without_shunts
from gridsettle.grid.model.unbalanced import GROUND, Element, UnbalancedNetwork


@dataclass(frozen=True, eq=False)
class Conductors:
    """A row for each conductor at each terminal, element after element.

    `first` has each element's first row, and then the number of rows. `terminal` is a row of the
    stored voltages, or NO_NODE for ground. `branch` is NO_NODE for a shunt element. `partner` is
    the row at the other end of a series conductor, and for a transformer its own row.
    `base_kv` is the nominal voltage to ground.
    """

    elements: tuple[Element, ...]
    first: Indices
    element: Indices
    terminal: Indices
    bus: Indices
    branch: Indices
    side: Indices
    partner: Indices
    base_kv: Floats
    rating_a: Floats

    @classmethod
    def of(cls, network: UnbalancedNetwork, rows: GridRows) -> "Conductors":
        """List the conductors of a network's elements."""
        nominal_kv = {bus.bus_id: bus.nominal_kv for bus in network.buses}
        integers: list[tuple[int, ...]] = []
        figures: list[tuple[float, float]] = []
        first = [0]
        for number, element in enumerate(network.elements):
            branch = rows.row_of_branch[element.element_id] if element.is_branch else NO_NODE
            width = len(element.terminals[0].nodes)
            in_series = element.kind != "transformer" and len(element.terminals) == 2
            for place, (terminal, side) in enumerate(
                zip(element.terminals, _sides(element), strict=True)
            ):
                bus_id = terminal.bus_id if any(terminal.nodes) else element.from_bus
                across = (width if place == 0 else -width) if in_series else 0
                for node in terminal.nodes:
                    row = NO_NODE if node == GROUND else rows.row_of_terminal[bus_id, node]
                    partner = len(integers) + across
                    integers.append((number, row, rows.row_of_bus[bus_id], branch, side, partner))
                    figures.append((nominal_kv[bus_id] / math.sqrt(3), terminal.rating_a))
            first.append(len(integers))
        columns = np.array(integers, np.int64).reshape(-1, 6).T
        base_kv, rating_a = np.array(figures).reshape(-1, 2).T
        return cls(
            elements=network.elements,
            first=np.array(first),
            element=columns[0],
            terminal=columns[1],
            bus=columns[2],
            branch=columns[3],
            side=columns[4],
            partner=columns[5],
            base_kv=base_kv,
            rating_a=rating_a,
        )

    def span(self, element: int) -> slice:
        """Return the rows of the element with that place in `elements`."""
        return slice(self.first[element], self.first[element + 1])

    @cached_property
    def place_of_element(self) -> dict[str, int]:
        return {element.element_id: place for place, element in enumerate(self.elements)}

    @cached_property
    def without_shunts(self) -> "Conductors":
        """The same conductors, of elements that have only series impedances and turns ratios."""
        return replace(self, elements=tuple(map(without_shunts, self.elements)))

    @cached_property
    def _modelled_pu(self) -> Sparse:
        return self._block_diagonal(
            at_position(element, model_position(element)) for element in self.elements
        )

    @cached_property
    def _series_pu(self) -> Sparse:
        return self._block_diagonal(element.series_admittance_s for element in self.elements)

    def admittance_pu(self, replaced_s: Mapping[int, Complexes]) -> Sparse:
        """Return all elements' matrices along one diagonal, with some replaced by their places."""
        return self._replace(self._modelled_pu, replaced_s)

    def series_admittance_pu(self, replaced_s: Mapping[int, Complexes]) -> Sparse:
        """Return the same for the series admittances."""
        return self._replace(self._series_pu, replaced_s)

    def _block_diagonal(self, blocks_s: Iterable[Complexes]) -> Sparse:
        """Put the blocks along a diagonal, per unit. Their zeros are kept, to hold the places."""
        values = np.concatenate([np.zeros(0, complex), *(block.ravel() for block in blocks_s)])
        widths = np.diff(self.first)[self.element]
        starts = np.concatenate([[0], np.cumsum(widths)])
        row = np.repeat(np.arange(widths.size), widths)
        column = np.arange(values.size) - starts[row] + self.first[self.element[row]]
        values *= self.base_kv[row] * self.base_kv[column]
        return scipy.sparse.csr_array((values, column, starts), (widths.size, widths.size))

    def _replace(self, matrix: Sparse, replaced_s: Mapping[int, Complexes]) -> Sparse:
        matrix = matrix.copy()
        for place, block_s in replaced_s.items():
            own = self.span(place)
            block_pu = block_s * np.outer(self.base_kv[own], self.base_kv[own])
            matrix.data[matrix.indptr[own.start] : matrix.indptr[own.stop]] = block_pu.ravel()
        return matrix


def _sides(element: Element) -> list[int]:
    """Number each terminal's side. The halves of a centre-tapped winding share a bus and a side."""
    others = list(dict.fromkeys(terminal.bus_id for terminal in element.terminals[1:]))
    return [0, *(1 + others.index(terminal.bus_id) for terminal in element.terminals[1:])]
