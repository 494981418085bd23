"""A topology's matrices as the plain arrays that compiled code takes.

Nodes are renumbered in the order of elimination. One more row follows them, which stands for
ground and is always zero.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy

from gridsettle.grid.arrays import NO_NODE, Complexes, Floats, Indices, Sparse
from gridsettle.grid.linear import selection
from gridsettle.grid.model.ports import Ports
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.solve.power_flow import allowed_mismatch_pu

# Row starts, columns and values. Indices are unsigned, so none is checked for wrapping round.
Rows = tuple[Any, Any, Complexes]

# The same as rows, columns and values.
Entries = tuple[Any, Any, Complexes]


def rows_of(matrix: Sparse) -> Rows:
    """Turn a sparse matrix into the arrays that the kernel takes."""
    matrix = scipy.sparse.csr_array(matrix)
    return (
        matrix.indptr.astype(np.uint32),
        matrix.indices.astype(np.uint32),
        matrix.data.astype(complex),
    )


def _by_depth(triangle: Rows, backward: bool) -> Entries:
    """Order a triangle's entries so that those which wait for none of each other are together.

    The processor can then work on several at once.
    """
    starts, columns, values = triangle
    rows = np.repeat(np.arange(starts.size - 1, dtype=np.uint32), np.diff(starts))
    depth = [0] * (int(max(starts.size, columns.max(initial=0))) + 1)
    step = -1 if backward else 1
    for row, column in zip(rows[::step].tolist(), columns[::step].tolist(), strict=True):
        depth[row] = max(depth[row], depth[column] + 1)
    order = np.argsort(np.array(depth)[columns], kind="stable")
    return rows[order], columns[order], values[order]


class Factors(NamedTuple):
    """The interior nodes' part of (1 - lower) diagonal (1 - upper). `lower` has the border too."""

    lower: Rows
    inverse_diagonal: Complexes
    upper: Rows


class Ends(NamedTuple):
    """`by_branch` lists each branch's ends. `at_from` is 1 on a branch's from side, else 0."""

    by_branch: Rows
    branch: Any
    node: Any
    at_from: Floats
    base_a: Floats
    per_rating: Floats


@dataclass(frozen=True, eq=False)
class PortLayout:
    """Some of a topology's ports.

    `nodes` has the phase node and the return node of each. `incidence` is ports by nodes and
    `inject` its transpose. `spread` is ports by points and `mean` its transpose.
    """

    count: int
    nodes: tuple[Any, Any]
    incidence: Rows
    inject: Rows
    spread: Rows
    mean: Rows


@dataclass(frozen=True, eq=False)
class KernelLayout:
    """`place` has each node's row, and last that of ground, where NO_NODE finds it.

    `topology` is a copy, so that the original can be let go.
    """

    topology: Topology
    place: Indices
    factors: Factors
    transposed_factors: Factors

    @cached_property
    def order(self) -> Indices:
        """The node in each row."""
        return np.argsort(self.place[:-1])

    @cached_property
    def flat_factors(self) -> tuple[Entries, Complexes, Entries]:
        """The factors as lists of entries, in the order in which a solve applies them."""
        lower, inverse_diagonal, upper = self.factors
        return _by_depth(lower, backward=False), inverse_diagonal, _by_depth(upper, backward=True)

    def _between_nodes(self, matrix: Sparse) -> Rows:
        return rows_of(matrix[self.order][:, self.order])

    @cached_property
    def identity(self) -> Rows:
        return rows_of(scipy.sparse.eye_array(self.topology.nodes))

    @cached_property
    def ybus(self) -> Rows:
        return self._between_nodes(self.topology.ybus)

    @cached_property
    def drive(self) -> Rows:
        """Free nodes by held nodes: the currents that the held voltages inject."""
        free = self.topology.free
        return rows_of(-self.topology.ybus[self.order[:free]][:, free:])

    @cached_property
    def dissipation(self) -> Rows:
        """Y + Y^H of the network. Its product with the voltages is the conjugate loss gradient."""
        return self._between_nodes(self.topology.ynetwork + self.topology.ynetwork.conj().T)

    @cached_property
    def supply_admittance(self) -> Rows:
        return rows_of(self.topology.supplies.admittance[:, self.order])

    @cached_property
    def end_admittance(self) -> Rows:
        return rows_of(self.topology.ends.admittance[:, self.order])

    @cached_property
    def end_admittance_transposed(self) -> Rows:
        return rows_of(self.topology.ends.admittance[:, self.order].T)

    @cached_property
    def from_terminals(self) -> Rows:
        """Nodes and ground by terminals."""
        terminals = np.append(self.topology.terminal_of_node[self.order], NO_NODE)
        return rows_of(selection(terminals, self.topology.node_of_terminal.size))

    @cached_property
    def to_terminals(self) -> Rows:
        return rows_of(selection(self.place[self.topology.node_of_terminal], self.place.size))

    @cached_property
    def mismatch_weight(self) -> Floats:
        """For each free node, one over the square of the mismatch that it may have."""
        return allowed_mismatch_pu(self.topology)[self.order[: self.topology.free]] ** -2.0

    @cached_property
    def ends(self) -> Ends:
        """The branch ends, with their nodes in the layout's order."""
        ends = self.topology.ends
        return Ends(
            by_branch=rows_of(ends.by_branch),
            branch=ends.branch.astype(np.uint32),
            node=self.place[ends.node].astype(np.uint32),
            at_from=(ends.side == 0).astype(float),
            base_a=ends.base_a,
            per_rating=1 / ends.rating_pu,
        )

    @cached_property
    def all_ports(self) -> PortLayout:
        return self.ports(np.arange(self.topology.ports.phase_node.size))

    def ports(self, wanted: Indices) -> PortLayout:
        """Lay some ports out, in the order of their nodes."""
        ports: Ports = self.topology.ports
        wanted = wanted[np.argsort(self.place[ports.phase_node[wanted]], kind="stable")]
        incidence = ports.incidence[wanted][:, self.order]
        return PortLayout(
            count=wanted.size,
            nodes=(
                self.place[ports.phase_node[wanted]].astype(np.uint32),
                self.place[ports.return_node[wanted]].astype(np.uint32),
            ),
            incidence=rows_of(incidence),
            inject=rows_of(incidence.T),
            spread=rows_of(ports.shares[wanted]),
            mean=rows_of(ports.shares[wanted].T),
        )


_layouts: WeakKeyDictionary[Topology, KernelLayout | None] = WeakKeyDictionary()


def layout_of(topology: Topology) -> KernelLayout | None:
    """Return None where the kernel does not apply: voltage control, wards, or pivoting."""
    if topology not in _layouts:
        applies = topology.free and not (topology.needs_newton or topology.unmetered)
        _layouts[topology] = _lay_out(topology) if applies else None
    return _layouts[topology]


def _lay_out(topology: Topology) -> KernelLayout | None:
    interior = len(topology.admittance.right)
    factors = topology.admittance.interior.factors
    if factors and not np.array_equal(factors.perm_r, factors.perm_c):
        return None
    if factors:
        eliminated, inverse, lower, upper = _triangles(topology, factors)
    else:
        eliminated = np.zeros(0, np.int64)
        inverse = np.zeros(0, complex)
        lower = scipy.sparse.csr_array((topology.free, 0))
        upper = lower.T
    place = np.arange(topology.nodes + 1)
    place[eliminated] = np.arange(interior)
    return KernelLayout(
        topology=topology.without_factors(),
        place=place,
        factors=Factors(rows_of(-lower), inverse, rows_of(-upper)),
        transposed_factors=Factors(rows_of(-upper.T), inverse, rows_of(-lower.T)),
    )


def _triangles(topology: Topology, factors: Any) -> tuple[Indices, Complexes, Sparse, Sparse]:
    """Extend the interior's LU factors over the border.

    Returns the interior nodes in their order of elimination, one over the diagonal, the strictly
    lower factor (free by interior nodes) and the strictly upper one (interior by free nodes).
    """
    interior = factors.shape[0]
    eliminated = np.argsort(factors.perm_c)
    inverse = 1 / factors.U.diagonal()
    scale = scipy.sparse.diags_array(inverse)
    unit_lower = factors.L
    unit_upper = scale @ factors.U
    lower = scipy.sparse.csr_array(scipy.sparse.tril(unit_lower, -1))
    upper = scipy.sparse.csr_array(scipy.sparse.triu(unit_upper, 1))
    if interior < topology.free:
        to_border = topology.ybus[eliminated][:, interior : topology.free]
        from_border = topology.ybus[interior : topology.free][:, eliminated]
        below = scale @ _forward(unit_upper.T, from_border.T)
        lower = scipy.sparse.vstack([lower, below.T], format="csr")
        upper = scipy.sparse.hstack([upper, scale @ _forward(unit_lower, to_border)], format="csr")
    near = _children_first(scipy.sparse.triu(abs(unit_upper) + abs(unit_lower.T), 1))
    with_border = np.concatenate([near, np.arange(interior, topology.free)])
    return eliminated[near], inverse[near], lower[with_border][:, near], upper[near][:, with_border]


def _forward(unit_lower: Sparse, right_side: Sparse) -> Sparse:
    solved = scipy.sparse.linalg.spsolve_triangular(
        scipy.sparse.csc_array(unit_lower), right_side.toarray(), unit_diagonal=True
    )
    return scipy.sparse.csr_array(solved)


def _children_first(later: Sparse) -> Indices:
    """Order the elimination tree so that each subtree is in one piece, which suits the cache.

    `later` has, in each node's row, the later nodes that it is coupled to.
    """
    size = later.shape[0]
    # An entry that cancelled to zero is missing, so the tree is grown with Liu's algorithm.
    parent = [size] * size
    ancestor = [size] * size
    earlier = scipy.sparse.csc_array(later)
    starts = earlier.indptr.tolist()
    coupled = earlier.indices.tolist()
    for node in range(size):
        for below in coupled[starts[node] : starts[node + 1]]:
            while below < node:
                above = ancestor[below]
                ancestor[below] = node
                if above == size:
                    parent[below] = node
                below = above
    tree = scipy.sparse.csr_array((np.ones(size), (parent, np.arange(size))), (size + 1, size + 1))
    return scipy.sparse.csgraph.depth_first_order(tree, size, return_predecessors=False)[:0:-1]
