"""Compiled sums of each connection's current, projected on the currents of the branches.

Arrays are blocks of intervals, as in kernel.py. numba's cache notices changes to this file alone,
so edit it when WIDTH changes.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from gridsettle.grid.arrays import Complexes, Floats, Indices, Sparse
from gridsettle.grid.compiled import kernel
from gridsettle.grid.compiled.blocks import as_block, as_complex
from gridsettle.grid.compiled.kernel import WIDTH, Array, compiled
from gridsettle.grid.compiled.layout import layout_of, rows_of
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.solve.current_paths import CurrentPaths


class CompiledComponents:
    """The twin of `Components`. Every block has exactly `width` intervals."""

    width = WIDTH

    def __init__(self, paths: CurrentPaths, point_of_connection: Indices, branches: int) -> None:
        self._paths = paths
        self._factor_rows = rows_of(paths.factors)
        self._point_of_connection = point_of_connection
        self._branches = branches

    def through_factors(self, drawn: Complexes) -> Complexes:
        """Return the conductors' currents, given those drawn at the paths' ports."""
        summed = np.zeros((self._paths.rating_pu.size, 2 * WIDTH))
        kernel.multiply(self._factor_rows, as_block(drawn), summed)
        return as_complex(summed)

    def branch_sums(self, mva: Complexes, per_mva: Complexes, against: Complexes) -> Floats:
        """Take a block, and add up its positive and its absolute components, by branch."""
        self._blocks = as_block(mva), as_block(per_mva), as_block(against)
        sums = np.zeros((2, self._branches, WIDTH))
        branch_sums(self._paths.reach, self._point_of_connection, *self._blocks, sums)
        return sums

    def add_amounts(self, prices: Floats, amounts: Floats) -> None:
        """Charge that block's components, by link. `prices` has the shape of the sums."""
        prices = np.ascontiguousarray(prices)
        add_amounts(self._paths.reach, self._point_of_connection, *self._blocks, prices, amounts)


def unit_currents(
    topology: Topology, to_conductors: Sparse, inject: Sparse
) -> Iterator[tuple[Floats, Floats]]:
    """Yield the conductors' real and imaginary currents for the columns of `inject`, in blocks."""
    layout = layout_of(topology)
    assert layout is not None, "an unbalanced network is factorised without pivoting"
    conductor_rows = rows_of(to_conductors[:, layout.order])
    inject = scipy.sparse.csc_array(inject[layout.order])
    units = as_block(np.eye(WIDTH, dtype=complex))
    voltage = np.zeros((topology.nodes + 1, 2 * WIDTH))
    current = np.zeros((to_conductors.shape[0], 2 * WIDTH))
    no_border = units[:0]
    for first in range(0, inject.shape[1], WIDTH):
        own = inject[:, first : first + WIDTH]
        kernel.solve(layout.factors, no_border, rows_of(own), units, voltage)
        kernel.multiply(conductor_rows, voltage, current)
        real, imaginary = np.hsplit(current, 2)
        yield real[:, : own.shape[1]], imaginary[:, : own.shape[1]]


@compiled
def _project(
    reach: Any, pair: int, per_mva: Array, against: Array, mva: Array, component: Array
) -> None:
    """Set the component of one connection, whose row of power is `mva`, on one branch."""
    for t in range(WIDTH):
        component[t] = 0.0
    for entry in range(reach.entries_of_pair[pair], reach.entries_of_pair[pair + 1]):
        factor = reach.factor[entry]
        port = reach.port[entry]
        conductor = reach.conductor[entry]
        for t in range(WIDTH):
            current = complex(per_mva[port, t], per_mva[port, WIDTH + t])
            current *= complex(mva[t], -mva[WIDTH + t])
            direction = complex(against[conductor, t], against[conductor, WIDTH + t])
            component[t] += (factor * current * direction).real


@compiled
def branch_sums(
    reach: Any, point_of_connection: Array, mva: Array, per_mva: Array, against: Array, sums: Array
) -> None:
    """Add up the positive and the absolute components: `sums` is those two by branches by WIDTH.

    `per_mva` is one over each port's conjugate voltage, and `against` the conjugate direction of
    the current in each conductor that counts.
    """
    component = np.zeros(WIDTH)
    for connection in range(point_of_connection.size):
        point = point_of_connection[connection]
        own = mva[connection]
        for pair in range(reach.pairs_of_point[point], reach.pairs_of_point[point + 1]):
            _project(reach, pair, per_mva, against, own, component)
            branch = reach.branch[pair]
            for t in range(WIDTH):
                sums[0, branch, t] += max(component[t], 0.0)
                sums[1, branch, t] += abs(component[t])


@compiled
def add_amounts(
    reach: Any,
    point_of_connection: Array,
    mva: Array,
    per_mva: Array,
    against: Array,
    prices: Array,
    amounts: Array,
) -> None:
    """Charge the components at `prices`, which has the shape of `sums`.

    `amounts` has each connection's branches in turn.
    """
    component = np.zeros(WIDTH)
    place = 0
    for connection in range(point_of_connection.size):
        point = point_of_connection[connection]
        own = mva[connection]
        for pair in range(reach.pairs_of_point[point], reach.pairs_of_point[point + 1]):
            _project(reach, pair, per_mva, against, own, component)
            branch = reach.branch[pair]
            for t in range(WIDTH):
                positive = prices[0, branch, t] * max(component[t], 0.0)
                component[t] = positive + prices[1, branch, t] * abs(component[t])
            amounts[place] += component.sum()
            place += 1
