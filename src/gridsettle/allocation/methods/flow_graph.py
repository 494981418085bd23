"""Proportional sharing on the active power flows of several intervals at once.

Nodes and branches are numbered through all intervals, so one sparse system serves them all.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from gridsettle.grid.arrays import Flags, Floats, Indices, divide_or_zero

NOISE_MW = 1e-9
MAX_HOPS = 300
NEGLIGIBLE = 1e-15
# Makes a loop that nothing drains solvable. What enters it is never passed on.
LEAK = 1e-13
BITS_PER_WORD = 64
# Bounds the memory of a dense solve.
COLUMNS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class FlowGraph:
    """Flows as the side that pays sees them: a branch's cost travels to where its power ends.

    For the load side, `end_mw` is the power into each branch end and `connection_mw` is demand. For
    the generator side both are turned round. `other_mw` is the supply points' part at each node.
    The ends come side by side, and a branch has more than two `sides` if a transformer has.
    """

    node_of_end: Indices
    end_mw: Floats
    node_of_connection: Indices
    connection_mw: Floats
    other_mw: Floats
    sides: int = 2
    carries_on: Flags | bool = True

    @classmethod
    def of(
        cls,
        node_of_end: Indices,
        end_mw: Floats,
        node_of_connection: Indices,
        connection_mw: Floats,
        other_mw: Floats,
        sides: int = 2,
    ) -> "FlowGraph":
        """Build the graph from nodes that are numbered within one interval, and signed powers.

        The powers are branch ends, connections and nodes, each by intervals.
        """
        count = end_mw.shape[1]
        interval = np.arange(count)
        ends = np.maximum(node_of_end, 0)[:, None] * count + interval
        connections = np.maximum(node_of_connection, 0)[:, None] * count + interval
        quiet = np.where(np.abs(end_mw) > NOISE_MW, end_mw, 0)
        other = np.where(other_mw > NOISE_MW, other_mw, 0).ravel()
        return cls(ends, quiet, connections, np.maximum(connection_mw, 0), other, sides)

    @property
    def _size(self) -> tuple[int, int]:
        """The numbers of nodes and of branches, through all intervals."""
        return self.other_mw.size, self.end_mw.size // self.sides

    def _at_ends(self, weight: Floats) -> Any:
        """Return a weight for each branch end as a matrix of nodes by branches."""
        ends = np.flatnonzero(weight)
        nodes = self.node_of_end.ravel()[ends]
        branches = ends % self._size[1]
        return scipy.sparse.csr_array((weight.ravel()[ends], (nodes, branches)), self._size)

    @cached_property
    def _leaving_mw(self) -> Floats:
        """The power that each branch end takes from its node and passes on."""
        return np.maximum(self.end_mw, 0) * self.carries_on

    @cached_property
    def _per_mw(self) -> Floats:
        """The reciprocal of all that leaves each node."""
        total = self.other_mw.copy()
        for nodes, mw in (
            (self.node_of_end, self._leaving_mw),
            (self.node_of_connection, self.connection_mw),
        ):
            total += np.bincount(nodes.ravel(), mw.ravel(), total.size)
        return np.divide(1, total, out=np.zeros_like(total), where=total > 0)

    @cached_property
    def _delivery(self) -> Any:
        """Nodes by branches: where each branch's power arrives."""
        arriving = np.maximum(-self.end_mw, 0)
        total = np.tile(sum(np.split(arriving, self.sides)), (self.sides, 1))
        return self._at_ends(divide_or_zero(arriving, total))

    @cached_property
    def _hop(self) -> Any:
        """Nodes by nodes: what the second passes on to the first."""
        passed = self._at_ends(self._leaving_mw * self._per_mw[self.node_of_end])
        return scipy.sparse.csr_array(self._delivery @ passed.T)

    def amounts(self, branch_cost: Floats) -> Floats:
        """Return what each connection pays of `branch_cost`, which is branches by intervals."""
        reaching = _propagate(self._hop, self._delivery @ branch_cost.ravel())
        return ((reaching * self._per_mw)[self.node_of_connection] * self.connection_mw).sum(axis=1)

    def node_shares(self, connections: Indices) -> Any:
        """Return the share of what passes each node (rows) that ends at each of `connections`."""
        nodes = self.node_of_connection[connections]
        taken = self.connection_mw[connections] * self._per_mw[nodes]
        column, interval = np.nonzero(taken)
        ending = scipy.sparse.csr_array(
            (taken[column, interval], (nodes[column, interval], column)),
            (self._size[0], connections.size),
        )
        return _propagate(scipy.sparse.csr_array(self._hop.T), ending)

    def by_branch(self, branch_cost: Floats, connections: Indices) -> Any:
        """Return what some connections pay for each branch: branches by `connections`."""
        branch = np.arange(branch_cost.size)
        shape = (len(branch_cost), branch_cost.size)
        summing = scipy.sparse.csr_array(
            (branch_cost.ravel(), (branch // branch_cost.shape[1], branch)), shape
        )
        return (summing @ self._delivery.T) @ self.node_shares(connections)

    def _generators_reaching(self, fed: Indices, feeding: Indices) -> Any:
        """Return the generating buses that reach each node, as nodes by words of bits."""
        count = self.end_mw.shape[1]
        generating = np.union1d(
            self.node_of_connection[self.connection_mw > 0], np.flatnonzero(self.other_mw)
        )
        # One bit for each generating bus. Intervals are not connected, so they share the bits.
        bit = np.unique(generating // count, return_inverse=True)[1]
        reach = np.zeros((self._size[0], bit.max(initial=0) // BITS_PER_WORD + 1), np.uint64)
        reach[generating, bit // BITS_PER_WORD] = np.uint64(1) << (bit % BITS_PER_WORD).astype(
            np.uint64
        )
        changed = np.ones(self._size[0], bool)
        while (news := np.flatnonzero(changed[feeding])).size:
            news = news[(reach[feeding[news]] & ~reach[fed[news]]).any(axis=1)]
            np.bitwise_or.at(reach, fed[news], reach[feeding[news]])
            changed = np.zeros_like(changed)
            changed[fed[news]] = True
        return reach

    def in_commons(self) -> "FlowGraph":
        """Return the generator side with each common as one node (Rodriguez 4.4).

        A common is a set of adjoining buses that the same generators reach.
        """
        fed, feeding = self._hop.T.nonzero()
        reach = self._generators_reaching(fed, feeding)
        alike = (reach[fed] == reach[feeding]).all(axis=1)
        joined = scipy.sparse.coo_array(
            (np.ones(alike.sum()), (fed[alike], feeding[alike])), self._hop.shape
        )
        common = scipy.sparse.csgraph.connected_components(joined, directed=False)[1]
        ends = common[self.node_of_end]
        first, second, *further = np.split(ends, self.sides)
        is_link = first != second
        for side, side_mw in zip(further, np.split(self.end_mw, self.sides)[2:], strict=True):
            is_link |= (side != first) & (side_mw != 0)
        return FlowGraph(
            ends,
            self.end_mw,
            common[self.node_of_connection],
            self.connection_mw,
            np.bincount(common, self.other_mw).astype(float),
            self.sides,
            np.tile(is_link, (self.sides, 1)),
        )


def _propagate(hop: Any, start: Any) -> Any:
    """Return (1 - hop)^-1 start, for a vector or a sparse matrix.

    Without loops the series ends after the longest path. What still circles then is solved for.
    """
    terms = [start]
    term = start
    small = NEGLIGIBLE * abs(start).max() if start.size else 0
    for _ in range(MAX_HOPS):
        term = hop @ term
        if not term.size or abs(term).max() <= small:
            break
        terms.append(term)
        # Pairs are added as they come, so no term is copied more than a few times.
        while len(terms) > 1 and terms[-1].size * 2 >= terms[-2].size:
            terms.append(terms.pop() + terms.pop())
    else:
        terms.append(_circling(hop, hop @ term))
    return sum(terms[1:], terms[0])


def _circling(hop: Any, rest: Any) -> Any:
    """Return (1 - hop)^-1 rest by factorising, for what a loop keeps passing on."""
    factors = scipy.sparse.linalg.splu(
        scipy.sparse.csc_array(scipy.sparse.eye_array(hop.shape[0]) * (1 + LEAK) - hop)
    )
    if not scipy.sparse.issparse(rest):
        return factors.solve(rest)
    rest = scipy.sparse.csc_array(rest)
    chunks = (
        rest[:, first : first + COLUMNS_AT_ONCE].toarray()
        for first in range(0, rest.shape[1], COLUMNS_AT_ONCE)
    )
    return scipy.sparse.hstack([scipy.sparse.csr_array(factors.solve(chunk)) for chunk in chunks])
