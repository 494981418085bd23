"""A balanced network as its series impedances alone, with all supply points as one root."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from gridsettle.grid.arrays import NO_NODE, Complexes, Floats, Indices, Sparse
from gridsettle.grid.linear import Factorised

NEGLIGIBLE = 1e-12


class SpanningTree(NamedTuple):
    """For each free node: its parent, the branch to it, and 1 if that branch points outward.

    The parent of a node beside a supply point is the root, which is numbered after the free nodes.
    """

    parent: Indices
    branch: Indices
    sign: Indices


@dataclass(frozen=True, eq=False)
class ImpedanceGraph:
    """`ends` is 2 by branches: the from and the to node, or NO_NODE twice if no power can pass.

    `shunt_mw` is about what the shunts take at each node, those of branches included.
    """

    ends: Indices
    series_pu: Complexes
    shift_rad: Floats
    nodes: int
    free: int
    shunt_mw: Floats

    @cached_property
    def _closed_branches(self) -> Indices:
        return np.flatnonzero(self.ends[0] != NO_NODE)

    @cached_property
    def incidence(self) -> Sparse:
        """Branches by nodes: 1 at the from end and -1 at the to end."""
        closed = self._closed_branches
        signs = np.repeat([1.0, -1.0], closed.size)
        places = (np.tile(closed, 2), self.ends[:, closed].ravel())
        return scipy.sparse.csr_array((signs, places), (self.ends.shape[1], self.nodes))

    def laplacian(self, weight: Any) -> Sparse:
        """Return the node admittance matrix that branches of these admittances would have."""
        return scipy.sparse.csr_array(
            self.incidence.T @ scipy.sparse.diags_array(weight) @ self.incidence
        )

    @cached_property
    def island(self) -> Indices:
        """For each node, the number of the connected part that it lies in."""
        return scipy.sparse.csgraph.connected_components(
            self.laplacian(np.ones(self.ends.shape[1])), directed=False
        )[1]

    @cached_property
    def _tree(self) -> SpanningTree:
        closed = self._closed_branches
        root = self.free
        from_node, to_node = np.minimum(self.ends[:, closed], root)
        graph = scipy.sparse.coo_array(
            (np.ones(closed.size), (from_node, to_node)), (root + 1, root + 1)
        )
        parent = scipy.sparse.csgraph.breadth_first_order(graph, root, directed=False)[1]
        branch, sign = np.zeros((2, root + 1), np.int64)
        for child, toward, direction in ((to_node, from_node, 1), (from_node, to_node, -1)):
            feeds = parent[child] == toward
            branch[child[feeds]] = closed[feeds]
            sign[child[feeds]] = direction
        return SpanningTree(parent[:root], branch[:root], sign[:root])

    def _paths(self, nodes: Indices) -> Sparse:
        """Return the way from the root to each of `nodes` along the tree: branches by those."""
        tree = self._tree
        shape = (self.ends.shape[1], nodes.size)
        column = np.arange(nodes.size)
        nothing = np.zeros(0, np.int64)
        steps = [(nothing, nothing, nothing)]
        while (below_root := nodes < self.free).any():
            nodes = nodes[below_root]
            column = column[below_root]
            steps.append((tree.sign[nodes], tree.branch[nodes], column))
            nodes = tree.parent[nodes]
        values, rows, columns = (np.concatenate(part) for part in zip(*steps, strict=True))
        return scipy.sparse.csc_array((values.astype(complex), (rows, columns)), shape)

    def distribution_factors(self, nodes: Indices) -> Sparse:
        """Return each branch's current, from end to end, per unit withdrawn at each of `nodes`.

        Tree paths carry it all, and loop currents then even out the meshes, so the matrix is
        dense only on branches that lie in a loop.
        """
        paths = self._paths(nodes)
        links = np.setdiff1d(self._closed_branches, self._tree.branch)
        if not links.size:
            return paths
        closing = scipy.sparse.csc_array(
            (np.ones(links.size), (links, np.arange(links.size))), (paths.shape[0], links.size)
        )
        loops = scipy.sparse.csr_array(
            closing + self._paths(self.ends[0, links]) - self._paths(self.ends[1, links])
        )
        drops = loops.T @ scipy.sparse.diags_array(self.series_pu)
        circulating = Factorised.of(drops @ loops).solve((drops @ paths).toarray())
        circulating[np.abs(circulating) < NEGLIGIBLE] = 0
        factors = scipy.sparse.csc_array(paths - loops @ scipy.sparse.csr_array(circulating))
        factors.data[np.abs(factors.data) < NEGLIGIBLE] = 0
        factors.eliminate_zeros()
        return factors

    @cached_property
    def _stiffness(self) -> Floats:
        """Each branch's MW per radian, near enough for a first guess."""
        return 1 / np.abs(self.series_pu)

    @cached_property
    def _stiffness_factors(self) -> Factorised:
        return Factorised.of(self.laplacian(self._stiffness)[: self.free, : self.free])

    def angles(self, supply_rad: Floats, injection_mw: Floats) -> Floats:
        """Solve a DC power flow with phase shifts, which may be as large as 330 degrees.

        `injection_mw` is free nodes by intervals, and the result all nodes by intervals.
        """
        along_tree = self._shifts_along_tree(supply_rad)
        twist_rad = np.angle(np.exp(1j * (self.incidence @ along_tree - self.shift_rad)))
        pushed_mw = (self.incidence.T @ (self._stiffness * twist_rad))[: self.free, None]
        moved = np.zeros((self.nodes, injection_mw.shape[1]))
        net_mw = (injection_mw - pushed_mw).astype(complex)
        moved[: self.free] = self._stiffness_factors.solve(net_mw).real
        return along_tree[:, None] + moved

    def _shifts_along_tree(self, supply_rad: Floats) -> Floats:
        """Return each node's angle if only the transformers on its path from the root turned it."""
        tree = self._tree
        angle = np.zeros(self.nodes)
        angle[self.free :] = supply_rad
        angle[: self.free] = -tree.sign * self.shift_rad[tree.branch]
        upstream_end = self.ends[(1 - tree.sign) // 2, tree.branch]
        above = np.where(tree.parent == self.free, upstream_end, tree.parent)
        # Pointer jumping: each round doubles the stretch of the path that a node has summed.
        while (unfinished := np.flatnonzero(above < self.free)).size:
            angle[unfinished] += angle[above[unfinished]]
            above[unfinished] = above[above[unfinished]]
        angle[: self.free] += angle[above]
        return angle

    def between(self, held_nodes: Indices, held_pu: Floats, supply_pu: Floats) -> Floats:
        """Interpolate a voltage for each free node between those that are held, as a column."""
        level = np.zeros((self.nodes, 1), complex)
        level[held_nodes] = held_pu
        level[self.free :] = supply_pu
        others = np.setdiff1d(np.arange(self.free), held_nodes)
        rows = self.laplacian(self._stiffness)[others]
        level[others] = Factorised.of(rows[:, others]).solve(-(rows @ level))
        return level[: self.free].real
