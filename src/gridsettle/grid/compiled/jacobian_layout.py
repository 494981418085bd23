"""Where the entries of a topology's Jacobian and of its factors lie.

The places are the same in every interval, so they are worked out once. Nodes are renumbered in the
order of elimination, and the held ones stay last.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy

from gridsettle.grid.arrays import Complexes, Indices, Sparse
from gridsettle.grid.compiled.layout import Rows, rows_of
from gridsettle.grid.linear import Factorised
from gridsettle.grid.model.topology import Topology


class Pattern(NamedTuple):
    """A *slot* for each pair of free nodes that the factors couple, row by row.

    `starts` has each row's first slot, and `diagonal` that of the node with itself. `admittance`
    is zero in a slot that only elimination fills.
    """

    starts: Any
    diagonal: Any
    columns: Any
    admittance: Complexes


@dataclass(frozen=True, eq=False)
class JacobianLayout:
    """`order` has the node in each row, and `place` each node's row. `ytotal` has the free rows."""

    order: Indices
    place: Indices
    pattern: Pattern
    ytotal: Rows


_layouts: WeakKeyDictionary[Topology, JacobianLayout] = WeakKeyDictionary()


def jacobian_layout_of(topology: Topology) -> JacobianLayout:
    """Return a topology's layout, which is kept for as long as the topology is."""
    if topology not in _layouts:
        _layouts[topology] = _lay_out(topology)
    return _layouts[topology]


def _lay_out(topology: Topology) -> JacobianLayout:
    free = topology.free
    size = abs(topology.ytotal[:free, :free])
    coupled = scipy.sparse.csr_array((size + size.T) > 0).astype(float)
    # Any matrix of this pattern that needs no pivoting will make SuperLU choose an order.
    dominant = coupled + scipy.sparse.diags_array(coupled.sum(axis=1) + 1)
    eliminated = np.argsort(Factorised.of(dominant).factors.perm_c)
    order = np.concatenate([eliminated, np.arange(free, topology.nodes)])
    ytotal = scipy.sparse.csr_array(topology.ytotal[eliminated][:, order])

    upper = _filled(coupled[eliminated][:, eliminated])
    slots = scipy.sparse.csr_array(upper + upper.T + scipy.sparse.eye_array(free))
    slots.sort_indices()
    rows = np.repeat(np.arange(free), np.diff(slots.indptr))
    pattern = Pattern(
        starts=slots.indptr.astype(np.uint32),
        diagonal=np.flatnonzero(rows == slots.indices).astype(np.uint32),
        columns=slots.indices.astype(np.uint32),
        admittance=np.asarray(ytotal[rows, slots.indices], complex),
    )
    return JacobianLayout(order, np.argsort(order), pattern, rows_of(ytotal))


def _filled(coupled: Sparse) -> Sparse:
    """Return the pattern above the diagonal once a symmetric matrix has been factorised."""
    later = [set(row) for row in scipy.sparse.lil_array(scipy.sparse.triu(coupled, 1)).rows]
    for neighbours in later:
        if neighbours:
            # Eliminating a node couples all its neighbours. The first of them passes that on.
            first = min(neighbours)
            later[first] |= neighbours - {first}
    starts = np.cumsum([0, *map(len, later)])
    columns = np.array([column for neighbours in later for column in neighbours], np.int64)
    return scipy.sparse.csr_array((np.ones(columns.size), columns, starts), coupled.shape)
